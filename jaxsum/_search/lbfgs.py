"""Many small, independent maximisations in step, with Optax's L-BFGS directions.

Each trip evaluates every problem once. A problem whose step fails shortens it on the next trip,
so none waits for another's line search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._model.elementary import is_single

_MOST_TRIPS = 400


class _Climb(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    step: Array
    memory: Any
    stalls: Array
    """Steps in a row that promised next to nothing."""


def maximise(
    value_and_gradient: Callable[[Array], tuple[Array, Array]],
    longest_step: Array,
    active: Array,
) -> tuple[Array, Array]:
    """Climb from the origin, in `[N, B]`. Return the points reached and their values.

    No coordinate moves by more than its `longest_step` at once. Problems that are not `active`
    get the value −inf.
    """
    import optax

    lbfgs = optax.scale_by_lbfgs(memory_size=12)
    tolerance = 1e-7 if is_single(longest_step) else 2e-10
    origin = jnp.zeros_like(longest_step[:, 0])
    blank = lbfgs.init(origin)

    def advance(climb: _Climb, value: Array, gradient: Array, longest: Array) -> _Climb:
        point = climb.point + climb.step
        descent, memory = lbfgs.update(-gradient, climb.memory, point)
        # Where the curvature had the wrong sign, forget it and go uphill.
        uphill = jnp.sum(descent * gradient) < 0
        step = jnp.where(uphill, -descent, gradient)
        step /= jnp.maximum(1, jnp.max(abs(step) / longest))
        memory = _select(uphill, memory, blank)
        taken = _Climb(point, value, gradient, step, memory, climb.stalls)
        improved = (value >= climb.value) & jnp.isfinite(gradient).all()
        onward = _select(improved, taken, climb._replace(step=climb.step / 4))
        small = ~(jnp.sum(onward.step * onward.gradient) > tolerance)
        onward = onward._replace(stalls=jnp.where(small, climb.stalls + 1, 0))
        return _select(climb.stalls < 2, onward, climb)

    def start(active: Array) -> _Climb:
        lowest = jnp.full((), -jnp.inf, origin.dtype)
        return _Climb(origin, lowest, origin, origin, blank, jnp.where(active, 0, 2))

    def trip(state: tuple[Array, _Climb]) -> tuple[Array, _Climb]:
        count, climbs = state
        value, gradient = value_and_gradient((climbs.point + climbs.step).T)
        return count + 1, jax.vmap(advance)(climbs, value, gradient.T, longest_step.T)

    def unfinished(state: tuple[Array, _Climb]) -> Array:
        return (state[0] < _MOST_TRIPS) & (state[1].stalls < 2).any()

    climbs = lax.while_loop(unfinished, trip, (jnp.asarray(0), jax.vmap(start)(active)))[1]
    return climbs.point.T, climbs.value


def _select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, otherwise)
