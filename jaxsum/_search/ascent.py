"""Gradient ascent in a bracket, with Optax."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._exact.families.base import Curve
from jaxsum._machine.elementary import is_single
from jaxsum._search.axis import Axis
from jaxsum._search.peaks import Bracket, Point, choose


def gradient_ascent(curve: Curve, axis: Axis, bracket: Bracket) -> Point:
    """The peak in each scenario's bracket.

    Rprop steps by the gradient's sign and keeps a step size for each scenario, so one setting
    suits rates of any size, and no scenario waits for another.
    """
    import optax

    low, start, high = bracket
    width = high.odds - low.odds
    shrink, grow = np.array([0.5, 1.1], width.dtype)  # Python numbers would become float64.
    optimiser = optax.rprop(0.125, eta_minus=shrink, eta_plus=grow, min_step_size=0.0)

    def ascend(_: Array, carry: tuple[Array, Point, Any]) -> tuple[Array, Point, Any]:
        odds, best, state = carry
        rate, slope = curve.with_slope_at(axis.alpha_at(odds))
        update, state = optimiser.update(-jnp.sign(slope), state)
        onward = jnp.clip(odds + width * update, low.odds, high.odds)
        return onward, choose(rate >= best.rate, Point(odds, rate), best), state

    steps = 30 if is_single(width) else 100
    carry = start.odds, start, optimiser.init(start.odds)
    best: Point = lax.fori_loop(0, steps, ascend, carry)[1]
    return best
