"""3GPP's UMa channels on a panel, generated with Sionna, and how well the exact model fits them."""

import numpy as np

import jaxsum

CARRIER_HZ, SNR_DB = 3.5e9, 135.0
ARRAYS = {(1, 2): 4, (1, 4): 6, (1, 8): 12, (2, 4): 8, (2, 8): 16, (4, 8): 16}
"""Rows and columns of cross-polarised pairs, and the most users served."""
_ALPHAS = np.arange(4, 41) / 40


def uma_channels(drops: int = 8, draws: int = 128, users: int = 20, seed: int = 1) -> np.ndarray:
    """`[drops, draws, users, 64]`. Antenna 32·p + 4·c + r is polarisation p, column c and row r."""
    import sionna.phy
    from sionna.phy.channel import gen_single_sector_topology
    from sionna.phy.channel.tr38901 import PanelArray, UMa

    sionna.phy.config.seed = seed
    panel = PanelArray(4, 8, "dual", "cross", "38.901", CARRIER_HZ)
    handset = PanelArray(1, 1, "single", "V", "omni", CARRIER_HZ)
    found = []
    for _ in range(drops):
        model = UMa(CARRIER_HZ, "low", handset, panel, "downlink")
        model.set_topology(*gen_single_sector_topology(1, users, "uma"))
        # Each call draws new rays for the same places, path losses and angular spreads.
        found.append([model(1, 1.0)[0].sum(-2).reshape(users, 64).numpy() for _ in range(draws)])
    return np.array(found)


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
