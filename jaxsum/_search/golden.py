"""Golden-section search in a bracket, finished by cubics through its last four points."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.families.base import Curve
from jaxsum._search.axis import Axis
from jaxsum._search.peaks import Bracket, Point, choose

_SECTION = (3 - math.sqrt(5)) / 2


def golden_section(curve: Curve, axis: Axis, bracket: Bracket) -> Point:
    """The peak in each scenario's bracket."""
    sections, cubics = axis.sections, 2

    def narrow(step: Array, state: tuple[Bracket, Point]) -> tuple[Bracket, Point]:
        bracket, dropped = state
        odds = jnp.where(step < sections, _section(bracket), _summit(bracket, dropped))
        return _insert(Point(odds, curve.at(axis.alpha_at(odds))), bracket)

    narrowed: Bracket = lax.fori_loop(0, sections + cubics, narrow, (bracket, bracket.low))[0]
    return narrowed.best


def _section(bracket: Bracket) -> Array:
    """The golden cut of the bracket's longer side."""
    low, best, high = (point.odds for point in bracket)
    return best + _SECTION * (jnp.where(high - best > best - low, high, low) - best)


def _summit(bracket: Bracket, dropped: Point) -> Array:
    """The top of the cubic through the bracket and the point last dropped from it."""
    best = bracket.best
    left, right, far = (x.odds - best.odds for x in (bracket.low, bracket.high, dropped))
    to_left, to_right, to_far = (
        (x.rate - best.rate) / (x.odds - best.odds) for x in (bracket.low, bracket.high, dropped)
    )
    # Newton's divided differences, multiplied out into slope·x + bend·x² + twist·x³.
    second = (to_right - to_left) / (right - left)
    twist = ((to_far - to_right) / (far - right) - second) / (far - left)
    slope, bend = to_left - left * (second - right * twist), second - (left + right) * twist
    step = slope / (jnp.sqrt(bend**2 - 3 * slope * twist) - bend)
    # Too near the best point, rounding alone would say on which side the peak lies.
    step = jnp.copysign(jnp.maximum(abs(step), 12 * math.sqrt(jnp.finfo(step.dtype).eps)), step)
    # Points that rounding has merged give NaN.
    return jnp.where((step > left) & (step < right), best.odds + step, _section(bracket))


def _insert(new: Point, bracket: Bracket) -> tuple[Bracket, Point]:
    """The best of the four points with its neighbours, and the point left over."""
    low, best, high = bracket
    on_right = new.odds > best.odds
    first, second = choose(on_right, best, new), choose(on_right, new, best)
    keep_first = (new.rate > best.rate) != on_right
    narrower = Bracket(
        choose(keep_first, low, first),
        choose(keep_first, first, second),
        choose(keep_first, second, high),
    )
    return narrower, choose(keep_first, high, low)
