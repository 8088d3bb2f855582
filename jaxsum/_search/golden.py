"""Golden-section search in a bracket, finished by parabolas through its three points."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.curve import Curve
from jaxsum._model.elementary import is_single
from jaxsum._search.peaks import Bracket, Point, alpha_at, choose

_SECTION = (3 - math.sqrt(5)) / 2


def golden_section(curve: Curve, bracket: Bracket) -> Point:
    """The peak in each scenario's bracket."""
    sections, parabolas = (5, 2) if is_single(bracket.best.rate) else (14, 2)

    def narrow(step: Array, bracket: Bracket) -> Bracket:
        odds = jnp.where(step < sections, _section(bracket), _vertex(bracket))
        return _insert(Point(odds, curve.at(alpha_at(odds, curve.model.antennas))), bracket)

    narrowed: Bracket = lax.fori_loop(0, sections + parabolas, narrow, bracket)
    return narrowed.best


def _section(bracket: Bracket) -> Array:
    """The golden cut of the bracket's longer side."""
    low, best, high = (point.odds for point in bracket)
    return best + _SECTION * (jnp.where(high - best > best - low, high, low) - best)


def _vertex(bracket: Bracket) -> Array:
    """The top of the parabola through the bracket, which always lies inside it."""
    low, best, high = bracket
    left, right = best.odds - low.odds, high.odds - best.odds
    to_right, to_left = right * (best.rate - low.rate), left * (best.rate - high.rate)
    pull = to_right + to_left
    return best.odds + (right * to_right - left * to_left) / jnp.where(pull > 0, 2 * pull, 1)


def _insert(new: Point, bracket: Bracket) -> Bracket:
    """The best of the four points, and its neighbours."""
    low, best, high = bracket
    on_right = new.odds > best.odds
    first, second = choose(on_right, best, new), choose(on_right, new, best)
    keep_first = (new.rate > best.rate) != on_right
    return Bracket(
        choose(keep_first, low, first),
        choose(keep_first, first, second),
        choose(keep_first, second, high),
    )
