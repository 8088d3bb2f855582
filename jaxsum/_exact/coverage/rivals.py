"""Each user's density by rank, as a polynomial in the number of rivals above it, at roots of −1.

With U_j the chance that user j is above, the polynomial is Π (1 − U_j + U_j·x) over the others. Its
logarithm is a sum, from which each user drops out by subtraction. U_j is 0 or 1 except on a short
window of the ranking metric, where that user's own density lies too. So the work does not grow
with the spread of the weights. Arrays here begin with the batch, as matrix products follow.

The coefficient of x^m is P(m | z) in equation (9) of docs/model.md.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.elementary import arctangent, exponential, logarithm, phasor
from jaxsum._backend.fusion import repeated, stored
from jaxsum._backend.planar import Planar
from jaxsum._backend.shifts import shifted_by_zero
from jaxsum._exact.common.fading import Scales, density, fading_to_reach, survival
from jaxsum._exact.common.quadrature import Rule

_ROOTS_A_BLOCK = (5, 4, 6)  # Whichever wastes the fewest.


def _count_roots(users: int) -> tuple[int, int]:
    """How many roots lie above the real axis, and how many go in a block."""
    half = -(-users // 2)
    each = half if half <= max(_ROOTS_A_BLOCK) else min(_ROOTS_A_BLOCK, key=lambda x: -half % x)
    return half + -half % each, each


def root_table(users: int, dtype: np.dtype) -> np.ndarray:
    """`[blocks, J, 3 + 2K]`, for the upper half of the roots exp(iθ) of x^n = −1.

    n is even and at least K. So no root is −1, at which the factor of a user with U = ½ vanishes.
    A row has θ in steps of π / n, θ / 2, its tangent, and the weights of each coefficient.
    """
    count, each = _count_roots(users)
    steps = 2 * np.arange(count)[:, None] + 1
    half = steps * (math.pi / (4 * count))
    weights = np.exp(2j * half * np.arange(users)) / count
    columns = [steps, half, np.tan(half), weights.real, weights.imag]
    return np.hstack(columns).reshape(count // each, each, -1).astype(dtype)


def window_length(rule: Rule) -> int:
    """W, the nodes that hold all of one user's fading, in whole vectors."""
    return 8 * math.ceil((math.log(rule.highest_fading / rule.lowest_fading) / rule.step + 1) / 8)


class Windows(NamedTuple):
    """Each user at its own W nodes, `[B, K, W]`."""

    first: Array
    """`[B, K]`, the index of the user's first node among those of the rule."""
    mass: Array
    """The probability of the user's fading that each node stands for."""
    shift: Array
    """Zeros that carry a derivative: how many steps these fadings move as the user's weight does.

    The nodes stay where they are, so a larger weight reaches each with a smaller fading.
    """
    above: Array
    """U, the chance that the user is above."""
    is_above: Array
    """1 below the user's median, and else 0."""
    ahead: Array
    """How many of the others have their medians above."""


def lay_windows(scales: Scales, present: Array, rule: Rule, antennas: int) -> tuple[Windows, Array]:
    """The users' windows and their first fadings, `[B, K]`, from their weights, `[K, B]`."""
    scales, present = Scales(*(stored(x.T)[..., None] for x in scales)), present.T[..., None]
    dtype, nodes = scales.log.dtype, np.arange(window_length(rule))[None, None]
    place = jnp.log(rule.lowest_fading / lax.stop_gradient(scales.inverse)) / rule.step
    place = stored(jnp.clip(jnp.floor(place), 0, len(rule.levels) - 1))
    first = place[..., 0].astype(jnp.int32)
    lowest = stored(jnp.asarray(rule.levels, dtype)[first])[..., None]
    z = stored(fading_to_reach(lowest * np.exp(rule.step * nodes).astype(dtype), scales, antennas))
    mass = stored(jnp.where(present, rule.step * z * density(z, antennas), 0))
    above = stored(jnp.where(present, survival(z, antennas), 0))
    shift = jnp.broadcast_to((lax.stop_gradient(scales.log) - scales.log) / rule.step, z.shape)

    median = round(math.log((antennas - 1 / 3) / rule.lowest_fading) / rule.step)
    is_above, is_median = ((present & x).astype(dtype) for x in (nodes < median, nodes == median))
    medians = _of_the_others(is_median[:, :, None], first, rule)[:, :, 0]
    within = jnp.matmul(medians, np.tri(nodes.size, k=-1, dtype=dtype), precision="highest")
    beyond = present.mT & (place.mT + median >= place + nodes.size)
    ahead = stored(within + beyond.astype(dtype).sum(-1, keepdims=True))
    return Windows(first, mass, shift, above, is_above, ahead), lax.stop_gradient(z[..., 0])


def _of_the_others(values: Array, first: Array, rule: Rule) -> Array:
    """For `[B, K, J, W]`, the sum of the other users' values at the same node."""
    into = lax.ScatterDimensionNumbers((1, 2), (), (1,))
    out_of = lax.GatherDimensionNumbers((1, 2), (), (1,))
    roots, length = values.shape[2:]

    def in_one_cell(values: Array, first: Array) -> Array:
        total = jnp.zeros((roots, len(rule.levels) + length), values.dtype)
        total = lax.scatter_add(total, first, values, into, mode="promise_in_bounds")
        return lax.gather(total, first, out_of, (roots, length), mode="promise_in_bounds")

    return jax.vmap(in_one_cell)(values, first[..., None]) - values


def mass_at_roots(windows: Windows, roots: Array, rule: Rule) -> tuple[Planar, Planar]:
    """`[B, K, J, W]`, Σ_m P(this fading, and m rivals above)·x^m, at a block of `root_table`.

    Also `[J, K]`: the term of x^m is the sum over all roots of the products of like parts.
    """
    steps, half, tangent = (x[None, None, :, None] for x in roots.T[:3])
    mass, shift, above = (repeated(x, 2, len(roots)) for x in windows[1:4])
    # 1 − U + U·x = x^½·cos(θ/2)·(1 + i·(2U − 1)·tan(θ/2)).
    log_size = logarithm(1 - (4 * above * (1 - above)) * (tangent**2 / (1 + tangent**2))) / 2
    # Whole powers of x are counted apart, or their angles would swamp the last digits.
    angle = arctangent((2 * above - 1) * tangent) - (2 * windows.is_above[:, :, None] - 1) * half
    log_size, angle = (_of_the_others(x, windows.first, rule) for x in (log_size, angle))
    whole, circle = steps * windows.ahead[:, :, None], 4 * _count_roots(above.shape[1])[0]
    whole -= circle * jnp.floor(whole * (1 / circle) + 0.5)
    rivals = _polar(jnp.maximum(log_size, -40), whole * (1 / circle) + angle * (0.5 / math.pi))
    # Moving the samples, and not the phase of their transform, spares a gradient that transform.
    found = (rivals * mass).each(lambda x: shifted_by_zero(x, shift))
    return found, Planar(*jnp.split(roots[:, 3:], 2, 1))


@jax.custom_jvp
def _polar(log_size: Array, turns: Array) -> Planar:
    return Planar(*phasor(turns)) * exponential(log_size, 1.0)


@_polar.defjvp
def _polar_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Planar, Planar]:
    value = _polar(*primals).each(stored)
    return value, value * Planar(tangents[0], 2 * math.pi * tangents[1])
