"""Many small, independent maximisations in step, with Optax's L-BFGS directions.

Each iteration evaluates a few unfinished problems once. One whose step fails shortens it on its
next iteration, and one that is done hands its lane on, so none waits for another.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.elementary import is_single
from jaxsum._backend.folds import select

_MOST_EVALUATIONS = 500


class Evaluation(NamedTuple):
    """What is known at a point."""

    value: Array
    gradient: Array
    scale: Array
    """Each coordinate's natural step: about 1 / √curvature."""


class _Climb(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    step: Array
    memory: Any
    stalls: Array
    """Steps in a row that promised next to nothing."""
    evaluations: Array

    @property
    def unfinished(self) -> Array:
        return (self.stalls < 2) & (self.evaluations < _MOST_EVALUATIONS)


def maximise(
    evaluate: Callable[[Array, Array], Evaluation],
    start: Array,
    longest_step: Array,
    active: Array,
    lanes: int,
) -> tuple[Array, Array]:
    """Climb from `start`, `[N, B]`. Return the points reached and their values.

    `evaluate(points, index)` evaluates the `lanes` problems at `index`. No coordinate moves by more
    than its `longest_step` at once. Problems that are not `active` get the value −inf.
    """
    import optax

    lbfgs = optax.scale_by_lbfgs(memory_size=10)
    tolerance = 1e-7 if is_single(start) else 1e-8
    blank = lbfgs.init(start[:, 0])
    blank = blank._replace(weights_memory=np.zeros(blank.weights_memory.shape, start.dtype))

    def advance(climb: _Climb, found: Evaluation, longest: Array) -> _Climb:
        point, (value, gradient, scale) = climb.point + climb.step, found
        descent, memory = lbfgs.update(
            -gradient * scale, _in_units(climb.memory, scale), point / scale
        )
        # Where the curvature had the wrong sign, forget it, and press on faster.
        before, after = jnp.sum(climb.step * climb.gradient), jnp.sum(climb.step * gradient)
        uphill = (jnp.sum(descent * gradient * scale) < 0) & (after <= before)
        step = jnp.where(
            uphill, -descent * scale, gradient * scale**2 + jnp.where(after > 0, 3 * climb.step, 0)
        )
        step /= jnp.maximum(1, jnp.max(abs(step) / longest))
        memory = select(uphill, _in_units(memory, 1 / scale), blank)
        taken = _Climb(point, value, gradient, step, memory, climb.stalls, climb.evaluations)
        improved = (value >= climb.value) & jnp.isfinite(gradient).all()
        onward = select(improved, taken, climb._replace(step=climb.step / 4))
        # A step that left the slope as it was crossed a plateau, and is no sign of a peak.
        on_plateau = improved & (after > 0.9 * before) & (before > 1e-4 * tolerance)
        small = ~(jnp.sum(onward.step * onward.gradient) > tolerance) & ~on_plateau
        onward = onward._replace(
            stalls=jnp.where(small, climb.stalls + 1, 0), evaluations=climb.evaluations + 1
        )
        chosen: _Climb = select(climb.unfinished, onward, climb)
        return chosen

    def begin(point: Array, active: Array) -> _Climb:
        zero, lowest = jnp.zeros_like(point), jnp.full_like(point[0], -jnp.inf)
        return _Climb(point, lowest, zero, zero, blank, jnp.where(active, 0, 2), jnp.asarray(0))

    def iteration(climbs: _Climb) -> _Climb:
        index = jnp.argsort(~climbs.unfinished)[:lanes]
        some = jax.tree.map(lambda x: x[index], climbs)
        found = evaluate((some.point + some.step).T, index)
        some = jax.vmap(advance, (0, -1, -1))(some, found, longest_step[:, index])
        updated: _Climb = jax.tree.map(lambda x, y: x.at[index].set(y), climbs, some)
        return updated

    climbs = lax.while_loop(
        lambda state: state.unfinished.any(), iteration, jax.vmap(begin)(start.T, active)
    )
    return climbs.point.T, climbs.value


def _in_units(memory: Any, scale: Array) -> Any:
    """The remembered steps and gradients in rescaled coordinates, so that the scale may change."""
    return memory._replace(
        params=memory.params / scale,
        updates=memory.updates * scale,
        diff_params_memory=memory.diff_params_memory / scale[None],
        diff_updates_memory=memory.diff_updates_memory * scale[None],
    )
