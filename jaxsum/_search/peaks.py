"""Find every peak of the rate in α that could be the highest, and keep the best."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._exact.families import Curve
from jaxsum._search.axis import Axis


class Point(NamedTuple):
    """A place on the curve of each scenario."""

    odds: Array
    rate: Array


class Bracket(NamedTuple):
    """Three points in order, the middle one highest."""

    low: Point
    best: Point
    high: Point


Refine = Callable[[Curve, Axis, Bracket], Point]
"""Climbs to the peak in a bracket."""


def choose(condition: Array, chosen: Point, otherwise: Point) -> Point:
    """`where`, for points."""
    return Point(*(jnp.where(condition, x, y) for x, y in zip(chosen, otherwise, strict=True)))


def highest_peak(curve: Curve, axis: Axis, refine: Refine, like: Array) -> Point:
    """The global maximum of each scenario's curve. Its odds are infinite at an end."""
    odds, margin = jnp.asarray(axis.scan, like.dtype), axis.margin
    rates = curve.across(axis.alpha_at(odds).at[0].set(0).at[-1].set(1))
    ends = [Point(jnp.full_like(like, x), rates[i]) for x, i in ((-jnp.inf, 0), (jnp.inf, -1))]
    best_end = choose(ends[1].rate > margin * ends[0].rate, ends[1], ends[0])

    # A peak rises above its highest scanned point by less than half the drop to a neighbour, or
    # else hides between two points of a shoulder, before a steep fall.
    left, middle, right = rates[:-2], rates[1:-1], rates[2:]
    beyond = rates[np.minimum(np.arange(len(middle)) + 3, len(rates) - 1)]
    ceiling = middle + jnp.maximum((middle - jnp.minimum(left, right)) / 2, (right - beyond) / 4)
    ceilings = jnp.where((middle >= left) & (middle >= right), ceiling, 0)

    def promising(state: tuple[Point, Array]) -> Array:
        best, ceilings = state
        return ceilings.max(0) > margin * best.rate

    def climb_next(state: tuple[Point, Array]) -> tuple[Point, Array]:
        best, ceilings = state
        index = ceilings.argmax(0)
        points = (
            Point(odds[index + i], jnp.take_along_axis(rates, index[None] + i, 0)[0])
            for i in range(3)
        )
        peak = refine(curve, axis, Bracket(*points))
        better = promising(state) & (peak.rate > margin * best.rate)
        done = jnp.arange(len(ceilings))[:, None] == index[None]
        return choose(better, peak, best), jnp.where(done, 0, ceilings)

    return lax.while_loop(lambda state: promising(state).any(), climb_next, (best_end, ceilings))[0]
