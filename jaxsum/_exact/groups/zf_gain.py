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
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.elementary import logarithm
from jaxsum._backend.fusion import stored
from jaxsum._exact.common.polynomials import chebyshev_basis, chebyshev_points, gauss_legendre
from jaxsum._model.choices import Model
from jaxsum._model.power import PowerRule, power_rule

_NODES_AN_INTERVAL = 10
_NODES_IN_T = 64
_DEPTHS_BEYOND = np.arange(0.5, 20, 0.5)


class Group(NamedTuple):
    """All of a model that β / n depends on, so that models which differ otherwise share a table."""

    antennas: int
    max_users: int
    power: PowerRule
    """In the uplink nobody shares power, and β stands wherever β / n is written."""

    @classmethod
    def of(cls, model: Model) -> "Group":
        """That of a model."""
        return cls(model.antennas, model.max_users, power_rule(model))


def positions(max_users: int) -> tuple[np.ndarray, np.ndarray]:
    """Every place i, with every size n ≥ i of the set. Both count from 1."""
    place, size = np.triu_indices(max_users)
    return place + 1, size + 1


def zf_moments(s: np.ndarray, depths: np.ndarray, group: Group) -> tuple[np.ndarray, np.ndarray]:
    """E[(β / n)^s] at α = 1, `[positions, s]`, and its excess over that at these rising `depths`.

    The excess, `[thresholds, positions, s]`, comes from the integrals beyond each threshold. So it
    keeps its digits however near to 1 that is.
    """
    antennas, max_users, power = group
    ends = np.append(depths, depths[-1] + _DEPTHS_BEYOND)
    nodes, weights = gauss_legendre(_NODES_AN_INTERVAL)
    widths = np.diff(ends, prepend=0)[:, None]
    v = ends[:, None] - widths * nodes
    kept = np.exp(-v[..., None] * s)
    spoilt = _later_user_moments(v, s, max_users)

    def mean(values: np.ndarray, j: int) -> tuple[np.ndarray, np.ndarray]:
        mass = widths * weights * (-np.expm1(-v)) ** (j - 2) * np.exp(-(antennas - j + 1) * v)
        whole = np.einsum("dv,dvs->s", mass, values) / mass.sum()
        excess = np.einsum("dv,dvs->ds", mass, values - whole)
        below = mass.sum(1).cumsum()[: len(depths), None]
        inside, beyond = excess.cumsum(0), -excess[::-1].cumsum(0)[::-1][1:]
        is_early = below < mass.sum() / 2
        return whole, np.where(is_early, inside[: len(depths)], beyond[: len(depths)]) / below

    own = {j: mean(kept, j) for j in range(2, max_users + 1)}
    own[1] = np.ones_like(s), np.zeros_like(kept[: len(depths), 0])
    later = {j: mean(spoilt.get(j, kept), j) for j in range(2, max_users + 1)}
    products: list[tuple[np.ndarray, np.ndarray]] = []
    for place, size in zip(*positions(max_users), strict=True):
        if size == place:
            products.append(own[place])
        else:
            (whole, excess), (factor, more) = products[-1], later[size]
            products.append((whole * factor, excess * (factor + more) + whole * more))
    wholes, excesses = zip(*products, strict=True)
    shares = power.power_share(positions(max_users)[1][:, None]) ** s
    return np.stack(wholes) * shares, np.stack(excesses, 1) * shares


def _later_user_moments(v: np.ndarray, s: np.ndarray, max_users: int) -> dict[int, np.ndarray]:
    """For each j from 3, the mean over t_j of (1 + t_j·y / (1 − y))^−s, as `[*v, s]`."""
    nodes, weights = gauss_legendre(_NODES_IN_T)
    w = v[..., None] * nodes  # The logarithm of the bracket.
    odds = np.expm1(v)[..., None]
    t, dt = np.expm1(w) / odds, v[..., None] * weights * np.exp(w) / odds
    j = np.arange(3, max_users + 1)[:, None]
    mass = (j - 2) * (1 - t[..., None, :]) ** (j - 3) * dt[..., None, :]
    means = np.stack([x @ _decays(y, s).view(float) for x, y in zip(mass, w, strict=True)])
    return dict(enumerate(np.moveaxis(means.view(complex), -2, 0), start=3))


def _decays(x: np.ndarray, s: np.ndarray) -> np.ndarray:
    """exp(−x·s), `[*x, s]`. The s are mostly evenly spaced, so products spare most exponentials."""
    steps = np.diff(s, prepend=0)
    _, distinct, kind = np.unique(steps.round(9), return_index=True, return_inverse=True)
    return np.exp(-x[..., None] * steps[distinct]).take(kind, -1).cumprod(-1)


@dataclasses.dataclass(frozen=True, eq=False)
class Warp:
    """Series in α, whose variable is linear in the logarithm of the depth −log(1 − α²).

    That variable is very steep at α = 1, and would blow a fit's error up into a false slope. So a
    series starts with the value at α = 1, and its other terms carry a factor that vanishes there.
    """

    least_slack: float
    """Added to 1 − α², which keeps the depth and its derivatives finite at α = 1."""
    shallow: float
    """Depths below this are alike."""
    knee: float
    """The factor is slack / (slack + `knee`). A slope's error is a value's, over about this."""

    @property
    def _reach(self) -> float:
        return math.log1p(math.log1p(1 / self.least_slack) / self.shallow)

    def basis(self, slack: Array, count: int) -> Array:
        """`[count, B]`, the series' terms at the thresholds with 1 − α² = `slack`."""
        depth = -logarithm((slack + self.least_slack) * (1 / (1 + self.least_slack)))
        position = logarithm(1 + depth * (1 / self.shallow)) * (2 / self._reach) - 1
        terms = chebyshev_basis(stored(position), count - 1) * (slack / (slack + self.knee))[None]
        return jnp.concatenate([jnp.ones_like(terms[:1]), terms])

    def series_of_moments(self, s: np.ndarray, thresholds: int, group: Group) -> np.ndarray:
        """`[thresholds + 1, positions, s]`, the series of E[(β / n)^s]."""
        points, to_series = chebyshev_points(thresholds)
        depths = self.shallow * np.expm1((points + 1) * (self._reach / 2))
        whole, excess = zf_moments(s, depths, group)
        excess *= (1 + self.knee * np.exp(depths))[:, None, None]
        return np.concatenate([whole[None], np.tensordot(to_series, excess, 1)])


@dataclasses.dataclass(frozen=True, eq=False)
class RateTable:
    """The levels b_j and their weights, for one number of antennas and of users served."""

    levels: np.ndarray
    """`[J]`, the levels b_j of β / n."""
    series: np.ndarray
    """`[positions, J, D]`, the Chebyshev coefficients of the c_j."""
    warp: Warp


@functools.cache
def make_rate_table(group: Group, dtype: Any) -> RateTable:
    """The table whose errors are a few hundredths of the promise."""
    single = dtype == jnp.float32
    tolerance, thresholds, knee = (1e-5, 64, 1e-3) if single else (1e-8, 128, 1e-5)
    warp = Warp(tolerance / 100, 4 / group.antennas, knee)
    s, weights = _lines(tolerance)
    moments = warp.series_of_moments(s, thresholds, group)
    weights = np.where(s.real == 1, weights / abs(moments[0, :, len(s) // 2]).min(), weights)
    targets = _as_real(moments * weights)
    sizes = np.linalg.norm(targets, axis=-1).max(1)
    targets = targets[: 1 + np.flatnonzero(sizes > tolerance / 2)[-1]]

    candidates = np.exp(-np.arange(0, 8 - math.log(warp.least_slack), 0.05))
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
