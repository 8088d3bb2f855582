"""Gradient ascent in a bracket, with Barzilai and Borwein's step size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.families.base import Curve
from jaxsum._search.axis import Axis
from jaxsum._search.peaks import Bracket, Point, choose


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
        best = choose(rate >= climb.best.rate, Point(odds, rate), climb.best)
        return _Climb(onward, low, high, best, slope)

    low, start, high = bracket
    nothing = Point((low.odds + high.odds) / 2, 0 * start.rate)
    # With no slope before it, the first step is NaN, and becomes a cut.
    climb = _Climb(start.odds, low.odds, high.odds, nothing, start.rate * jnp.nan)
    best: Point = lax.fori_loop(0, axis.sections + 4, ascend, climb).best
    return best
