"""The transform E[(β / n)^iω] in each seat of a group, as a Chebyshev series in a function of α."""

import functools

import numpy as np

from jaxsum._exact.formulas import losses
from jaxsum._exact.formulas.band import Band
from jaxsum._exact.formulas.loss_table import Warp, chebyshev_points


@functools.cache
def make_loss_spectra(band: Band, antennas: int, max_users: int) -> tuple[np.ndarray, Warp]:
    """`[seats, 2F, D]`, the real parts and then the imaginary ones."""
    tolerance, thresholds = (1e-5, 96) if band.negligible > 1e-8 else (1e-7, 192)
    warp = Warp(tolerance / 100, 4 / antennas)
    points, to_series = chebyshev_points(thresholds)
    s = 2j * np.pi * band.cycles
    series = np.tensordot(to_series, losses.moments(s, warp.depth(points), antennas, max_users), 1)
    # The fading's own transform falls at least this fast, and an error here meets it.
    felt = abs(band.weights) * band.negligible ** ((abs(s) / band.width) ** 2)
    sizes = (abs(series) @ felt).max(1)
    series = series[: 1 + np.flatnonzero(sizes > tolerance)[-1]].transpose(1, 2, 0)
    return np.concatenate([series.real, series.imag], 1), warp
