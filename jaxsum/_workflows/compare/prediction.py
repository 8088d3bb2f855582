"""What the exact model predicts for given channels, once their dimensions are measured."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsum._exact import api as exact
from jaxsum._model.choices import MOST_SERVED_EXACTLY, MOST_USERS_OF_A_GROUP, Model
from jaxsum._simulation.dimensions import effective_dimensions

ALPHAS = np.arange(101) / 100
_MOST_DROPS = 1024


class Prediction(NamedTuple):
    """The exact mean sum rate over the drops, under one scheme."""

    max_users: int
    """The most users served, which the exact rates may have to hold below the scheduler's."""
    rates: np.ndarray
    """`[SNRs, ALPHAS]`."""


def measure_dimensions(channels: np.ndarray) -> float | None:
    """`effective_dimensions` over all draws `[draws, K, M]`, or None if none has two users."""
    has_a_pair = (channels.any(-1).sum(-1) > 1).any()
    return float(effective_dimensions(channels)) if has_a_pair else None


def predict(
    gains: np.ndarray, snr_db: Sequence[float], scheme: str, model: Model, dimensions: int
) -> Prediction | None:
    """The prediction for a scheduler's `model`, from `[drops, K]`. None where no rate is exact."""
    served = min(model.max_users, MOST_SERVED_EXACTLY)
    if min(served, dimensions) > 2 and (
        model.admit != "span" or gains.shape[1] > MOST_USERS_OF_A_GROUP
    ):
        return None
    gains = gains[:: -(-len(gains) // _MOST_DROPS)]
    scale = gains.max()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the strongest user")  # The channels have warned.
        rates = exact.sum_rate_grid(
            np.where(gains > 0, np.maximum(gains / scale, 1e-20), 0),
            ALPHAS,
            np.add(snr_db, 10 * np.log10(scale)),
            scheme=scheme,
            antennas=model.antennas,
            dimensions=dimensions,
            max_users=served,
            admit=model.admit,
        )
    return Prediction(served, np.asarray(rates).mean(0, dtype=float))
