"""The mean rate in each seat of a group, as a few plain logarithms, for every threshold.

    E log(1 + x·β / n) = Σ_j c_j(α) · log(1 + x·b_j)   for all x

The levels b_j serve every seat and every α. Both sides are the same Mellin integral of their
moments, E[(β / n)^s] and Σ c_j·b_j^s. Matching those on Re s = 0 bounds the error at large x, and
on Re s = 1 the relative error at small x. Each c_j is a Chebyshev series in a function of α.
"""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._exact.formulas import losses
from jaxsum._machine.elementary import logarithm


@dataclasses.dataclass(frozen=True, eq=False)
class Warp:
    """From α to [−1, 1], in the logarithm of the depth −log(1 − α²)."""

    least_slack: float
    """Added to 1 − α², which keeps the depth and its derivatives finite at α = 1."""
    shallow: float
    """Depths below this are alike."""

    @property
    def _reach(self) -> float:
        return math.log1p(math.log1p(1 / self.least_slack) / self.shallow)

    def position(self, slack: Array) -> Array:
        """Of the threshold with 1 − α² = `slack`."""
        depth = -logarithm((slack + self.least_slack) * (1 / (1 + self.least_slack)))
        return logarithm(1 + depth * (1 / self.shallow)) * (2 / self._reach) - 1

    def depth(self, position: np.ndarray) -> np.ndarray:
        """The inverse, but for `least_slack`."""
        return np.asarray(self.shallow * np.expm1((position + 1) * (self._reach / 2)))


@dataclasses.dataclass(frozen=True, eq=False)
class LossTable:
    """That of one number of antennas and of users served."""

    levels: np.ndarray
    """`[J]`, the b_j."""
    series: np.ndarray
    """`[seats, J, D]`, the Chebyshev coefficients of the c_j."""
    warp: Warp


@functools.cache
def make_loss_table(antennas: int, max_users: int, dtype: Any) -> LossTable:
    """With errors of a few hundredths of the promise."""
    single = dtype == jnp.float32
    tolerance, thresholds = (1e-5, 64) if single else (1e-8, 128)
    warp = Warp(tolerance / 100, 4 / antennas)
    points, to_series = chebyshev_points(thresholds)
    s, weights = _lines(tolerance)
    moments = losses.moments(s, warp.depth(points), antennas, max_users)
    weights = np.where(s.real == 1, weights / abs(moments[..., len(s) // 2]).min(), weights)
    targets = np.tensordot(to_series, _as_real(moments * weights), 1)
    sizes = np.linalg.norm(targets, axis=-1).max(1)
    targets = targets[: 1 + np.flatnonzero(sizes > tolerance / 2)[-1]]

    candidates = np.exp(-np.arange(0, 4 - math.log(tolerance), 0.05))
    shapes = _as_real(candidates[:, None] ** s * weights)
    chosen = _fewest(shapes, targets.reshape(-1, shapes.shape[1]), tolerance)
    fitted = np.linalg.lstsq(shapes[chosen].T, targets.reshape(-1, shapes.shape[1]).T, rcond=0)[0]
    return LossTable(
        candidates[chosen], fitted.reshape(-1, *targets.shape[:2]).transpose(2, 0, 1), warp
    )


def chebyshev_points(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Rising points of [−1, 1], and the matrix from the values there to a series."""
    angles = np.pi * (np.arange(count, 0, -1) - 0.5) / count
    to_series = np.cos(np.arange(count)[:, None] * angles) * (2 / count)
    to_series[0] /= 2
    return np.cos(angles), to_series


def _lines(tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Points of the lines Re s = 0 and 1, and the size of the kernel π / (s·sin πs) there."""
    height = np.arange(0.06, 0.5 - math.log(tolerance) / math.pi, 0.12)
    s = np.concatenate([1j * height, 1 + 1j * height])
    return s, 0.3 / abs(s * np.sin(np.pi * s))


def _as_real(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag], -1)


def _fewest(shapes: np.ndarray, targets: np.ndarray, tolerance: float) -> list[int]:
    """Rows of `shapes` whose span holds every target, each chosen for how much it adds."""
    chosen: list[int] = []
    sizes = np.linalg.norm(shapes, axis=1)
    targets = np.asarray(np.linalg.qr(targets, mode="r"))
    while np.linalg.norm(targets, 2) > tolerance:
        left = np.linalg.norm(shapes, axis=1)
        # A shape that is nearly in the span would need large weights that cancel.
        gain = np.linalg.norm(targets @ shapes.T, axis=0) / (left + 0.1 * tolerance * sizes)
        gain[chosen] = 0
        chosen.append(int(gain.argmax()))
        unit = shapes[chosen[-1]] / left[chosen[-1]]
        for _ in range(2):  # The second pass removes the rounding.
            shapes, targets = (x - np.outer(x @ unit, unit) for x in (shapes, targets))
    return sorted(chosen)
