"""What the exact model predicts for given channels, once their dimensions are measured."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsum._backend.devices import Devices, pinned_settings
from jaxsum._exact import api as exact
from jaxsum._model.choices import MAX_ANTENNAS, MOST_SERVED_EXACTLY, MOST_USERS_OF_A_GROUP, Model
from jaxsum._simulation.dimensions import effective_dimensions, measure_fit

ALPHAS = np.arange(101) / 100
_MOST_DROPS = 1024


class Prediction(NamedTuple):
    """The exact mean sum rate over the drops, under one scheme."""

    max_users: int
    """The most users served, which the exact rates may have to hold below the scheduler's."""
    rates: np.ndarray
    """`[SNRs, ALPHAS]`, the exact sum rate at each SNR and threshold."""


class Measured(NamedTuple):
    """`fit_channels`, over all drops."""

    dimensions: float | None
    """The channels' dimensions D. None if no draw has two users."""
    layer_gains: tuple[float, ...] | None
    """The layers' gains. None for users with one antenna."""


def measure(channels: np.ndarray, layers: int) -> Measured:
    """Fit the model to channels `[drops, draws, K, N, M]`, of any magnitude."""
    if not (channels.any((-2, -1)).sum(-1) > 1).any():
        return Measured(None, None)
    peak = np.maximum(abs(channels).max((1, 3, 4), keepdims=True).astype(float), 1e-300)
    unit = (channels / peak).astype(np.complex64)
    if channels.shape[3] == 1:
        return Measured(float(effective_dimensions(np.concatenate(unit)[:, :, 0])), None)
    dimensions, gains = map(np.asarray, measure_fit(unit, layers))
    gains = np.maximum(np.nanmean(gains, 0), 1e-6)
    return Measured(float(1 / np.nanmean(1 / dimensions)), tuple(gains.tolist()))


def predict(
    devices: Devices,
    gains: np.ndarray,
    snr_db: Sequence[float],
    scheme: str,
    model: Model,
    measured: Measured,
) -> Prediction | None:
    """The prediction for a scheduler's `model`, from `[drops, K]`. None where no rate is exact."""
    if measured.dimensions is None:
        return None
    dimensions, layers = (
        min(round(measured.dimensions), MAX_ANTENNAS),
        len(measured.layer_gains or [1]),
    )
    served = min(model.max_users, MOST_SERVED_EXACTLY)
    if min(served, dimensions) > 2 and (
        model.admit != "span" or gains.shape[1] * layers > MOST_USERS_OF_A_GROUP
    ):
        return None
    gains = gains[:: -(-len(gains) // _MOST_DROPS)]
    scale = gains.max()
    gains = np.where(gains > 0, np.maximum(gains / scale, 1e-20), 0)
    shared = np.add(snr_db, 10 * np.log10(scale)), measured.layer_gains

    def rows_at(drop: np.ndarray) -> list[np.ndarray | None]:
        repeated = (
            None if values is None else np.tile(values, (len(drop), 1)) for values in shared
        )
        return [gains[drop], *repeated]

    size = {"antennas": model.antennas, "dimensions": dimensions, "max_users": served}
    keywords = tuple({"scheme": scheme, "admit": model.admit, **size}.items())
    devices = devices.for_all_of(gains.size * layers * len(snr_db))
    with pinned_settings("float32"):
        rates = devices.run(_on_the_grid, keywords, rows_at, len(gains), tile=len(gains))
    return Prediction(served, rates.mean(0, dtype=float))


def _on_the_grid(rows: list[Any], *keywords: tuple[str, Any]) -> Array:
    gains, snr_db, layer_gains = rows
    factors = None if layer_gains is None else layer_gains[0]
    return exact.sum_rate_grid(gains, ALPHAS, snr_db[0], layer_gains=factors, **dict(keywords))
