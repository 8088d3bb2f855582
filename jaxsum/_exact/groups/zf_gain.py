"""The ZF gain β of a user in a group, and a table of the mean rate that it leaves, in NumPy.

In place i of a set of n, a user has the SINR snr·g·z·β / n, where by (8) of docs/model.md

    β = (1 − y_i) · Π 1 / (1 + t_j·y_j / (1 − y_j))   over j from i + 1 to n.

y_j is Beta(j − 1, M − j + 1) given y_j ≤ a, with y_1 = 0, and t_j is Beta(1, j − 2), with t_2 = 1.
The factors are independent, so their moments multiply. Alignments are held as depths,
v = −log(1 − y), in which every integrand is smooth up to y = 1. The table gives

    E log(1 + x·β / n) = Σ_j c_j(α) · log(1 + x·b_j)   for all x,

with levels b_j that serve every position (i, n) and every α. Both sides are the same Mellin
integral of their moments. Matching those on Re s = 0 bounds the error at large x, and on Re s = 1
the relative error at small x. Each c_j is a Chebyshev series in a function of α.
"""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.elementary import logarithm
from jaxsum._exact.common.polynomials import chebyshev_points, gauss_legendre
from jaxsum._model.power import power_share

_NODES_AN_INTERVAL = 10
_NODES_IN_T = 64


def positions(max_users: int) -> tuple[np.ndarray, np.ndarray]:
    """Every place i, with every size n ≥ i of the set. Both count from 1."""
    place, size = np.triu_indices(max_users)
    return place + 1, size + 1


def zf_moments(s: np.ndarray, depths: np.ndarray, antennas: int, max_users: int) -> np.ndarray:
    """E[(β / n)^s] as `[thresholds, positions, s]`, at thresholds of these rising `depths`."""
    nodes, weights = gauss_legendre(_NODES_AN_INTERVAL)
    widths = np.diff(depths, prepend=0)[:, None]
    v = depths[:, None] - widths * nodes
    kept = np.exp(-v[..., None] * s)
    spoilt = _later_user_moments(v, s, max_users)

    def mean(values: np.ndarray, j: int) -> np.ndarray:
        mass = widths * weights * (-np.expm1(-v)) ** (j - 2) * np.exp(-(antennas - j + 1) * v)
        below = np.einsum("dv,dvs->ds", mass, values).cumsum(0)
        return np.asarray(below / mass.sum(1).cumsum()[:, None])

    own = {j: mean(kept, j) for j in range(2, max_users + 1)} | {1: np.ones_like(kept[:, 0])}
    later = {j: mean(spoilt.get(j, kept), j) for j in range(2, max_users + 1)}
    products: list[np.ndarray] = []
    for place, size in zip(*positions(max_users), strict=True):
        products.append(own[place] if size == place else products[-1] * later[size])
    return np.stack(products, 1) * power_share(positions(max_users)[1][:, None]) ** s


def _later_user_moments(v: np.ndarray, s: np.ndarray, max_users: int) -> dict[int, np.ndarray]:
    """For each j from 3, the mean over t_j of (1 + t_j·y / (1 − y))^−s, as `[*v, s]`."""
    nodes, weights = gauss_legendre(_NODES_IN_T)
    w = v[..., None] * nodes  # The logarithm of the bracket.
    odds = np.expm1(v)[..., None]
    t, dt = np.expm1(w) / odds, v[..., None] * weights * np.exp(w) / odds
    j = np.arange(3, max_users + 1)[:, None]
    mass = (j - 2) * (1 - t[..., None, :]) ** (j - 3) * dt[..., None, :]
    means = np.stack([x @ np.exp(-y[..., None] * s) for x, y in zip(mass, w, strict=True)])
    return dict(enumerate(np.moveaxis(means, -2, 0), start=3))


@dataclasses.dataclass(frozen=True, eq=False)
class Warp:
    """The map from α to the series' variable in [−1, 1].

    It is linear in the logarithm of the depth −log(1 − α²).
    """

    least_slack: float
    """Added to 1 − α², which keeps the depth and its derivatives finite at α = 1."""
    shallow: float
    """Depths below this are alike."""

    @property
    def _reach(self) -> float:
        return math.log1p(math.log1p(1 / self.least_slack) / self.shallow)

    def position(self, slack: Array) -> Array:
        """Where in [−1, 1] the threshold with 1 − α² = `slack` lies."""
        depth = -logarithm((slack + self.least_slack) * (1 / (1 + self.least_slack)))
        return logarithm(1 + depth * (1 / self.shallow)) * (2 / self._reach) - 1

    def depth(self, position: np.ndarray) -> np.ndarray:
        """The inverse, but for `least_slack`."""
        return np.asarray(self.shallow * np.expm1((position + 1) * (self._reach / 2)))


@dataclasses.dataclass(frozen=True, eq=False)
class RateTable:
    """The levels b_j and their weights, for one number of antennas and of users served."""

    levels: np.ndarray
    """`[J]`, the levels b_j of β / n."""
    series: np.ndarray
    """`[positions, J, D]`, the Chebyshev coefficients of the c_j."""
    warp: Warp


@functools.cache
def make_rate_table(antennas: int, max_users: int, dtype: Any) -> RateTable:
    """The table whose errors are a few hundredths of the promise."""
    single = dtype == jnp.float32
    tolerance, thresholds = (1e-5, 64) if single else (1e-8, 128)
    warp = Warp(tolerance / 100, 4 / antennas)
    points, to_series = chebyshev_points(thresholds)
    s, weights = _lines(tolerance)
    moments = zf_moments(s, warp.depth(points), antennas, max_users)
    weights = np.where(s.real == 1, weights / abs(moments[..., len(s) // 2]).min(), weights)
    targets = np.tensordot(to_series, _as_real(moments * weights), 1)
    sizes = np.linalg.norm(targets, axis=-1).max(1)
    targets = targets[: 1 + np.flatnonzero(sizes > tolerance / 2)[-1]]

    candidates = np.exp(-np.arange(0, 4 - math.log(tolerance), 0.05))
    shapes = _as_real(candidates[:, None] ** s * weights)
    chosen = _fewest(shapes, targets.reshape(-1, shapes.shape[1]), tolerance)
    fitted = np.linalg.lstsq(shapes[chosen].T, targets.reshape(-1, shapes.shape[1]).T, rcond=0)[0]
    return RateTable(
        candidates[chosen], fitted.reshape(-1, *targets.shape[:2]).transpose(2, 0, 1), warp
    )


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
