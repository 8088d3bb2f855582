"""3GPP's UMa channels on a panel, generated with Sionna, and how well the exact model fits them."""

import os
from collections.abc import Iterator

import numpy as np

import jaxsum
from benchmarks.peers.sionna import uma_channels

_SNR_DB = 135.0
ARRAYS = {(1, 2): 4, (1, 4): 6, (1, 8): 12, (2, 4): 8, (2, 8): 16, (4, 8): 16}
"""Rows and columns of cross-polarised pairs, and the most users served."""
_ALPHAS = np.arange(4, 41) / 40


def subarray(channels: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """The channels of a corner of the panel."""
    corner = channels.reshape(*channels.shape[:-1], 2, 8, 4)[..., :columns, :rows]
    return corner.reshape(*channels.shape[:-1], -1)


def errors(channels: np.ndarray, served: int, scheme: str, snr_db: float) -> np.ndarray:
    """One drop's error of the exact rate and loss at its α: without `dimensions`, and with."""
    gains, antennas = np.square(abs(channels), dtype=float).mean((0, 2)), channels.shape[-1]
    model = {"scheme": scheme, "max_users": served, "admit": "span"}
    fitted = round(float(jaxsum.effective_dimensions(channels)))
    exact = np.array(
        [
            jaxsum.sum_rate_grid(
                gains, _ALPHAS, [snr_db], antennas=antennas, dimensions=x, **model
            )[0]
            for x in (None, fitted)
        ]
    )
    sent = jaxsum.schedule(channels, _ALPHAS[:, None], snr_db, gains=gains, **model)
    true = np.asarray(sent.rates).sum(-1).mean(-1)
    at_exact = true[exact.argmax(1)]
    return np.column_stack([exact.max(1) / at_exact - 1, 1 - at_exact / true.max()]).ravel()


def arrays() -> Iterator[list[str]]:
    """TR 38.901 UMa at 135 dB, 8 drops of 20 users, or the .npz file that CHANNELS names."""
    path = os.environ.get("CHANNELS")
    panel = uma_channels() if path is None else np.load(path)["channels"]
    yield [
        "rows × columns × polarisations",
        "most served",
        "D",
        "scheme",
        "rate is off by",
        "α loses",
        "with D: off by",
        "α loses",
    ]
    for (rows, columns), served in ARRAYS.items():
        drops = subarray(panel, rows, columns)
        fitted = np.asarray(jaxsum.effective_dimensions(drops))
        spread = f"{np.median(fitted):.0f} ({fitted.min():.0f} to {fitted.max():.0f})"
        for scheme in ("mus", "cus"):
            means = np.mean([errors(x, served, scheme, _SNR_DB) for x in drops], 0)
            shown = [f"{x:{form}}" for x, form in zip(means, ["+.1%", ".1%"] * 2, strict=True)]
            yield [f"{rows} × {columns} × 2", str(served), spread, f"`{scheme}`", *shown]
