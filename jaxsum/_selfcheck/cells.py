"""Seeded scenarios, in numbers that float32 holds exactly, so that both precisions see the same."""

import numpy as np

from jaxsum._model.choices import CELL_KM, MEAN_SNR_RANGE_DB, PATH_LOSS_EXPONENT

Cells = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Gains `[N, K]`, α `[N]` and SNRs in dB `[N]`."""

_STRONGEST_DB = -90
_WIDEST_SPREAD_DB = 140


def over_the_range(count: int, users: int) -> Cells:
    """From all over the promised range, its corners included. Some users are absent."""
    random = np.random.default_rng(0)
    spread = _WIDEST_SPREAD_DB * random.choice([0, 0.1, 0.3, 0.6, 1], (count, 1))
    below = random.uniform(size=(count, users))
    below[:, -1], below[:, 0] = 1, 0
    present = np.arange(users) < random.integers(1, 2 * users, (count, 1))
    gains = present * 10 ** ((_STRONGEST_DB - spread * below) / 10)
    alpha = np.minimum(random.choice([0, 1e-3, 0.1, 1, 1.5], count) * random.uniform(size=count), 1)
    low, high = MEAN_SNR_RANGE_DB
    snr_db = np.clip(random.uniform(low - 10, high + 10, count), low, high) - _STRONGEST_DB
    return gains.astype("float32"), alpha.astype("float32"), snr_db.astype("float32")


def ordinary(count: int, users: int) -> Cells:
    """Like the paper's, at 0 to 30 dB: the benchmarks' standard workload."""
    random = np.random.default_rng(0)
    gains = random.uniform(*CELL_KM, (count, users)) ** -PATH_LOSS_EXPONENT
    alpha, snr_db = random.uniform(0, 1, count), random.uniform(0, 30, count)
    return gains.astype("float32"), alpha.astype("float32"), snr_db.astype("float32")
