"""Climb to the peak in a bracket of α: by golden sections and cubics, or by gradient ascent."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.folds import select
from jaxsum._exact.kernels import Curve
from jaxsum._search.axis import Axis
from jaxsum._search.peaks import Bracket, Point

_SECTION = (3 - math.sqrt(5)) / 2


def golden_section(curve: Curve, axis: Axis, bracket: Bracket) -> Point:
    """The peak in each scenario's bracket."""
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
    left, right, far = (x.odds - best.odds for x in (bracket.low, bracket.high, dropped))
    to_left, to_right, to_far = (
        (x.rate - best.rate) / (x.odds - best.odds) for x in (bracket.low, bracket.high, dropped)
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
    """The peak in each scenario's bracket.

    In one dimension, that step is the secant's on the slope. Each slope's sign also narrows the
    bracket, which is cut wherever a step would leave it.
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
