"""Find every peak of the rate in α that could be the highest, and keep the best.

The rate may have several peaks, so it is first scanned at fixed points of the axis of `axis.py`,
whose coordinate is called `odds` here. A scanned point above both neighbours brackets a peak, and
its neighbours bound how high that peak can be. Brackets are climbed in the order of those ceilings,
until none can beat the best so far. See "The best α" in docs/model.md.

A climb is either a golden-section search that ends in cubic interpolation, or the secant method on
the slope. Each takes a fixed number of steps, so a whole batch climbs together.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.folds import select
from jaxsum._exact.kernels import Curve
from jaxsum._search.axis import Axis

_HALVINGS = 7
_SECTION = (3 - math.sqrt(5)) / 2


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


def golden_section(curve: Curve, axis: Axis, bracket: Bracket) -> Point:
    """The peak in each scenario's bracket, by golden sections and then two cubic steps."""
    sections, cubics = axis.sections, 2

    def narrow(step: Array, state: tuple[Bracket, Point]) -> tuple[Bracket, Point]:
        bracket, dropped = state
        odds = jnp.where(step < sections, _section(bracket), _cubic_peak(bracket, dropped))
        return _insert(Point(odds, curve.at(axis.alpha_at(odds))), bracket)

    narrowed: Bracket = lax.fori_loop(0, sections + cubics, narrow, (bracket, bracket.low))[0]
    return narrowed.best


def _section(bracket: Bracket) -> Array:
    """The golden cut of the bracket's longer side."""
    low, best, high = (point.odds for point in bracket)
    return best + _SECTION * (jnp.where(high - best > best - low, high, low) - best)


def _cubic_peak(bracket: Bracket, dropped: Point) -> Array:
    """The top of the cubic through the bracket and the point last dropped from it."""
    best = bracket.best
    left, right, far = (point.odds - best.odds for point in (bracket.low, bracket.high, dropped))
    to_left, to_right, to_far = (
        (point.rate - best.rate) / (point.odds - best.odds)
        for point in (bracket.low, bracket.high, dropped)
    )
    # Newton's divided differences, multiplied out into slope·x + curvature·x² + cubic·x³.
    second = (to_right - to_left) / (right - left)
    cubic = ((to_far - to_right) / (far - right) - second) / (far - left)
    slope, curvature = to_left - left * (second - right * cubic), second - (left + right) * cubic
    step = slope / (jnp.sqrt(curvature**2 - 3 * slope * cubic) - curvature)
    # Too near the best point, rounding alone would say on which side the peak lies.
    step = jnp.copysign(jnp.maximum(abs(step), 12 * math.sqrt(jnp.finfo(step.dtype).eps)), step)
    # Points that rounding has merged give NaN.
    return jnp.where((step > left) & (step < right), best.odds + step, _section(bracket))


def _insert(new: Point, bracket: Bracket) -> tuple[Bracket, Point]:
    """The best of the four points with its neighbours, and the point left over."""
    low, best, high = bracket
    on_right = new.odds > best.odds
    first, second = select(on_right, best, new), select(on_right, new, best)
    keep_first = (new.rate > best.rate) != on_right
    narrower = Bracket(
        select(keep_first, low, first),
        select(keep_first, first, second),
        select(keep_first, second, high),
    )
    return narrower, select(keep_first, high, low)


class _Climb(NamedTuple):
    odds: Array
    low: Array
    high: Array
    best: Point
    last_slope: Array


def gradient_ascent(curve: Curve, axis: Axis, bracket: Bracket) -> Point:
    """The peak in each scenario's bracket, by the secant method on the slope.

    Each slope's sign also narrows the bracket, which is cut wherever a step would leave it.
    """

    def ascend(_: Array, climb: _Climb) -> _Climb:
        odds = climb.odds
        alpha, stretch = jax.jvp(axis.alpha_at, (odds,), (jnp.ones_like(odds),))
        rate, slope = curve.with_slope_at(alpha)
        slope, rises = slope * stretch, slope > 0
        low, high = jnp.where(rises, odds, climb.low), jnp.where(rises, climb.high, odds)
        last_odds = jnp.where(climb.last_slope > 0, climb.low, climb.high)
        onward = odds + slope * ((odds - last_odds) / (climb.last_slope - slope))
        cut = odds + 0.4 * (jnp.where(rises, high, low) - odds)
        onward = jnp.where((onward > low) & (onward < high), onward, cut)
        best = select(rate >= climb.best.rate, Point(odds, rate), climb.best)
        return _Climb(onward, low, high, best, slope)

    low, start, high = bracket
    nothing = Point((low.odds + high.odds) / 2, 0 * start.rate)
    # With no slope before it, the first step is NaN, and becomes a cut.
    climb = _Climb(start.odds, low.odds, high.odds, nothing, start.rate * jnp.nan)
    best: Point = lax.fori_loop(0, axis.sections + 4, ascend, climb).best
    return best
