"""Find every peak of the rate in α that could be the highest, and keep the best."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.folds import select
from jaxsum._exact.kernels import Curve
from jaxsum._search.axis import Axis

_HALVINGS = 7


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


def highest_peak(curve: Curve, axis: Axis, refine: Refine, like: Array) -> Point:
    """The global maximum of each scenario's curve. Its odds are infinite at an end."""
    odds, margin = jnp.asarray(axis.scan, like.dtype), axis.margin
    rates = curve.across(axis.alpha_at(odds).at[0].set(0).at[-1].set(1))
    ends = [Point(jnp.full_like(like, x), rates[i]) for x, i in ((-jnp.inf, 0), (jnp.inf, -1))]
    best_end = select(ends[1].rate > margin * ends[0].rate, ends[1], ends[0])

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
        return select(better, peak, best), jnp.where(done, 0, ceilings)

    top = lax.while_loop(lambda state: promising(state).any(), climb_next, (best_end, ceilings))[0]
    return top if axis.flat_top is None else _edge_of_the_top(curve, axis, rates, top)


def _edge_of_the_top(curve: Curve, axis: Axis, rates: Array, top: Point) -> Point:
    """Where the curve first comes level with `top`, if that is a whole step of the scan before."""
    odds, level = jnp.asarray(axis.scan, rates.dtype), top.rate / (axis.flat_top or 1)
    is_level = rates >= level[None]
    first = is_level.argmax(0)
    is_flat = is_level.any(0) & (odds.take(first + 1, mode="clip") <= top.odds)

    def halve(_: Array, state: tuple[Array, Point]) -> tuple[Array, Point]:
        below, above = state
        middle = (below + above.odds) / 2
        tried = Point(middle, curve.at(axis.alpha_at(middle)))
        is_level = tried.rate >= level
        return jnp.where(is_level, below, middle), select(is_level, tried, above)

    above = Point(odds[first], jnp.take_along_axis(rates, first[None], 0)[0])
    halvings = jnp.where((is_flat & (first > 0)).any(), _HALVINGS, 0)
    edge = lax.fori_loop(0, halvings, halve, (odds[jnp.maximum(first - 1, 0)], above))[1]
    edge = select(first == 0, Point(jnp.full_like(level, -jnp.inf), rates[0]), edge)
    return select(is_flat, edge, top)
