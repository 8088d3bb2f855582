"""The largest errors of groups over the promised range, and how many peaks they have in α."""

import jax
import numpy as np
from scipy.signal import find_peaks

import jaxsum

import group_oracle
from cases import hard_cells

# Users, antennas, users served, cells, and the schemes tried.
_SIZES = (
    (3, 3, 3, 12, ("rus", "mus", "cus", "weighted")),
    (20, 8, 6, 10, ("mus", "weighted")),
    (20, 20, 16, 6, ("mus", "cus")),
    (24, 64, 16, 6, ("mus", "weighted")),
    (256, 16, 16, 1, ("mus",)),
)


def errors(users: int, antennas: int, served: int, count: int, scheme: str) -> list[float]:
    gains, alpha, snr_db = hard_cells(count, users, seed=users + antennas)
    alpha = np.linspace(0.8, 0.05, count, dtype="float32")
    alpha[1:3] = (1, 0)[: count - 1]
    weights = gains ** np.float32(0.25) if scheme == "weighted" else [None] * count
    model = {"scheme": scheme, "antennas": antennas, "max_users": served}
    truth = [
        group_oracle.user_rates(*cell, weights=own, **model)[0].sum()
        for *cell, own in zip(gains, alpha, snr_db, weights, strict=True)
    ]
    found = []
    for dtype in ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            given = {"weights": weights.astype(dtype)} if scheme == "weighted" else {}
            arrays = (x.astype(dtype) for x in (gains, alpha, snr_db))
            rates = np.asarray(jaxsum.sum_rate(*arrays, admit="span", **model, **given))
        found.append(abs(rates / truth - 1).max())
    return found


def peaks(users: int, antennas: int, served: int, scheme: str) -> tuple[list[int], float]:
    """The cells with 1, 2, ... peaks among 2,001 thresholds, and the most that the search loses."""
    gains, _, snr_db = hard_cells(400, users)
    snr_db = (90 + np.linspace(-20, 60, len(gains))).astype("float32")
    model = {"scheme": scheme, "antennas": antennas, "max_users": served, "admit": "span"}
    best = jaxsum.optimal_alpha(gains, snr_db, **model).rate
    received = gains * 10 ** (snr_db[:, None] / 10)
    rates = np.asarray(jaxsum.sum_rate_grid(received, np.linspace(0, 1, 2001), [0], **model))[:, 0]
    tilted = np.pad(rates / rates.max(1, keepdims=True) + 1e-12 * np.arange(2001), ((0, 0), (1, 1)))
    counts = [len(find_peaks(x, prominence=1e-4)[0]) for x in tilted]  # The tilt breaks ties.
    return np.bincount(counts)[1:].tolist(), float((1 - best / rates.max(1)).max())


def main() -> None:
    print("| users | antennas | served | cells | float32 | float64 |\n|---|---|---|---|---|---|")
    for *size, schemes in _SIZES:
        single, double = np.max([errors(*size, scheme) for scheme in schemes], 0)
        print("|", " | ".join(map(str, size)), f"| {single:.1e} | {double:.1e} |", flush=True)
    print("\n| users | antennas | served | scheme | cells with 1, 2, … peaks | rate lost |")
    print("|---|---|---|---|---|---|")
    for case in ((10, 4, 4, "mus"), (20, 8, 6, "cus"), (20, 16, 16, "mus"), (40, 64, 16, "mus")):
        counts, lost = peaks(*case)
        print("|", " | ".join(map(str, case)), f"| {counts} | {lost:.1e} |", flush=True)
