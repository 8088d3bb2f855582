"""A rate as a sum over moments, in NumPy: with y = z·β / n, it is Re Σ_f v_f(s)·E[y^p_f; served].

For a link table the powers p are imaginary, and the sum is Gil-Pelaez's series, equation (11) of
docs/model.md. For Shannon's rate it is Mellin's integral along Re p = 1/2:

    log(1 + s·y) = (1 / π) · Re ∫ (s·y)^p · π / (p·sin πp) d(Im p),   from 0 upwards.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxsum._exact.coverage.transform import make_band
from jaxsum._exact.splines.table import SPARE_KNOTS, Knots, quintic_spline
from jaxsum._model.choices import Model
from jaxsum._model.units import BITS_PER_NAT, MOST_MEAN_SNR

Link = tuple[tuple[float, ...], tuple[float, ...]]
"""A link table's thresholds in dB, and its rates."""

_REACH = math.log(MOST_MEAN_SNR)
_WIDEST_WINDOW = 21.0  # That of log y, where as many are served as there are dimensions.


class Transform(NamedTuple):
    """F powers p, of which the first is 0, and their weights v."""

    powers: np.ndarray
    splines: np.ndarray
    """`[S, F]`, complex: those of v in log s."""
    knots: Knots

    @classmethod
    def of(cls, model: Model, rivals: int, link: Link | None) -> "Transform":
        """That of a link table or of Shannon's rate, for cells of up to so many layers."""
        return _of_shannon() if link is None else _of_a_link(model, rivals, link)

    def rate_splines(self, moments: np.ndarray) -> np.ndarray:
        """`[..., S, N]`, from N sets of moments, `[..., N, F]`."""
        dtype = self.splines.real.dtype
        parts = np.ascontiguousarray(moments.conj(), self.splines.dtype).view(dtype)
        return np.asarray(self.splines.view(dtype) @ parts.swapaxes(-1, -2))


def _of_shannon() -> Transform:
    """The terms cancel by up to 7 digits at either end of the range, so these are float64."""
    knots, log_snr = _knots_between(-_REACH, _REACH, 192)
    spacing = 0.064  # The sum repeats after 2π / spacing in log s, where nothing is left of it.
    powers = 0.5 + 1j * np.arange(spacing / 2, 11, spacing)
    weights = BITS_PER_NAT * spacing / (powers * np.sin(np.pi * powers))
    values = np.pad(weights * np.exp(np.outer(log_snr, powers)), ((0, 0), (1, 0)))
    return Transform(np.append(0, powers), _splines_through(values, np.complex128), knots)


def _of_a_link(model: Model, rivals: int, link: Link) -> Transform:
    band, steps = make_band(rivals, model, np.dtype("float32")), np.diff(link[1], prepend=0)
    levels = np.clip(np.multiply(link[0], math.log(10) / 10), -2 * _REACH, 2 * _REACH)
    # More rivals sharpen the steps. More dimensions do too, but narrow the window as much.
    step = 0.06 * (64 / max(rivals, 16)) ** 0.3
    count = 32 * math.ceil((np.ptp(levels) + _WIDEST_WINDOW) / (32 * step)) + 2 * SPARE_KNOTS
    knots, log_snr = _knots_between(levels[0] - band.high, levels[-1] - band.low, count)
    needed, powers = levels[None] - log_snr[:, None], 2j * np.pi * band.cycles
    within = steps * ((needed > band.low) & (needed < band.high))
    of_levels = within @ np.exp(-np.outer(levels, powers))
    values = band.weights * np.exp(np.outer(log_snr, powers)) * of_levels
    values[:, 0] += (needed <= band.low) @ steps
    splines = _splines_through(values, np.complex64)
    splines[log_snr < levels[0] - band.high + 3.5 * knots.step] = 0  # No threshold is reached.
    return Transform(powers, splines, knots)


def _knots_between(low: float, high: float, count: int) -> tuple[Knots, np.ndarray]:
    """Knots that float32 holds exactly, and their values. The spare ones lie outside the range."""
    step = np.float32((high - low) / (count - 1 - 2 * SPARE_KNOTS))
    first = np.float32(low - SPARE_KNOTS * step)
    return Knots(first, step), float(first) + float(step) * np.arange(count)


def _splines_through(values: np.ndarray, dtype: Any) -> np.ndarray:
    index = np.arange(len(values))
    at_knots = quintic_spline(np.arange(float(len(values))))[abs(index[:, None] - index)]
    parts = np.linalg.solve(at_knots, values.view(float))
    return np.ascontiguousarray(parts).view(complex).astype(dtype)
