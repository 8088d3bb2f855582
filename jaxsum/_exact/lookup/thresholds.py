"""The thresholds at which the table is worked out, and the interpolation between them.

The range of a = α² is cut into pieces, each about as wide as the sharpest admission test there.
On a piece, a rate is the polynomial through its values at the Chebyshev–Lobatto points. Pieces
share their ends, so the rate is continuous, and α = 0 and α = 1 need no interpolation.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._exact.groups.chain import sharpness_of_tests
from jaxsum._model.choices import Model

_DEGREE = 8
_POINTS = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_SLOPES = 1 / (_POINTS[None] - _POINTS[:, None] + np.diag(np.full(len(_POINTS), np.inf)))
_NEGLIGIBLE_FAILURES = 1e-4


@functools.cache
def piece_ends(users: int, model: Model) -> np.ndarray:
    """The α at which pieces meet, from 0 to 1, for cells of up to so many users."""
    antennas, last = model.antennas, model.max_users - 1

    def chance_to_fail(a: float) -> float:
        """The chance to fail the strictest test: fewer than `last` hits in M − 1 trials."""
        return sum(
            math.comb(antennas - 1, hits) * a**hits * (1 - a) ** (antennas - 1 - hits)
            for hits in range(last)
        )

    points_a_piece = 3.5 * min(1, 16 / users) ** 0.17  # The error stays below 2e-5.
    bounds = [0.0, min(3 / (users * antennas), 0.3)]
    while chance_to_fail(bounds[-1]) > _NEGLIGIBLE_FAILURES:
        odds = math.log(bounds[-1] / (1 - bounds[-1]))
        odds += points_a_piece / sharpness_of_tests(odds, users, model)
        bounds.append(1 / (1 + math.exp(-odds)))
    # What is left falls as a high power of 1 − a, which one more cut resolves.
    bounds.append(1 - (1 - bounds[-1]) * math.exp(-4 / (antennas - last)))
    # In float32 the last cuts may fall on α = 1 itself, and would leave a piece of no width.
    return np.unique(np.sqrt([*bounds, 1]).astype(np.float32)).astype(float)


def tabulated_bounds(ends: np.ndarray) -> np.ndarray:
    """`[A]`, the rising values of a = α² that the table holds."""
    within = ends[:-1, None] ** 2 + np.diff(ends**2)[:, None] * _POINTS[:-1]
    return np.append(within, 1)


def interpolation(alpha: Array, ends: Any) -> tuple[Array, Array]:
    """For thresholds `[B]`: the places in `tabulated_bounds` and their weights, both `[9, B]`."""
    ends = ends.astype(alpha.dtype)
    piece = (alpha[None] >= ends[1:-1, None]).sum(0, dtype=jnp.int32)
    low, high = (jnp.asarray(x)[piece] for x in (ends[:-1], ends[1:]))
    within = (alpha - low) * (alpha + low) / ((high - low) * (high + low))
    # Lagrange's weights, as one kernel. Each point's own factor is 1.
    factors = (
        slopes.astype(alpha.dtype)[:, None] * (within - point)[None] + (slopes == 0)[:, None]
        for point, slopes in zip(_POINTS.tolist(), _SLOPES, strict=True)
    )
    places = _DEGREE * piece[None] + np.arange(_DEGREE + 1, dtype=np.int32)[:, None]
    return places, functools.reduce(jnp.multiply, factors)


def interpolation_matrix(alpha: Array, ends: Any, count: int) -> Array:
    """`[B, A]`: the same weights, among all `count` of the table's thresholds."""
    places, weights = interpolation(alpha, ends)
    matrix = jnp.zeros((len(alpha), count), alpha.dtype)
    return matrix.at[np.arange(len(alpha))[None], places].set(weights)


class TabulatedCurve(NamedTuple):
    """The sum rate in bit/s/Hz, interpolated between its values at the table's thresholds."""

    ends: Any
    rates: Array
    """`[A, B]`."""

    def at(self, alpha: Array) -> Array:
        places, weights = interpolation(alpha, self.ends)
        return (jnp.take_along_axis(self.rates, places, 0, mode="clip") * weights).sum(0)

    def with_slope_at(self, alpha: Array) -> tuple[Array, Array]:
        return jax.jvp(self.at, (alpha,), (jnp.ones_like(alpha),))

    def across(self, alpha: Array) -> Array:
        matrix = interpolation_matrix(alpha, self.ends, len(self.rates))
        return jnp.matmul(matrix, self.rates, precision="highest")

    def in_bits(self, rate: Array) -> Array:
        return jnp.maximum(rate, 0)
