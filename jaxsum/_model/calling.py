"""The way from a public function to its compiled program."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxsum._backend.devices import platform_of
from jaxsum._model.arguments import Scenarios, standardise
from jaxsum._model.checks import check_scenarios, check_values, is_invalid
from jaxsum._model.choices import Model, check_group_size

T = TypeVar("T")

_SHORT_CALL = 1 << 16
_FIELDS = len(Scenarios._fields)


def checked_call(program: Callable[..., T], scenarios: Scenarios, *static: Hashable) -> T:
    """Run `program(scenarios, *static)` compiled, and raise for bad concrete values.

    The device spots flagged values, so only one flag travels to the host. A long call on a CPU
    works it out first, and does not wait for the program. On a GPU the host has to steer the
    program's loop over the nodes anyway, so the flag comes with the result.
    """
    if any(isinstance(value, Tracer) for value in scenarios):
        result: T = compiled(program, static)(*scenarios)
        check_scenarios(scenarios)
        return result
    is_short = math.prod(getattr(x, "size", 1) for x in scenarios) <= _SHORT_CALL
    if is_short or platform_of(scenarios) != "cpu":
        result, flagged = compiled_with_check(program, static)(*scenarios)
    else:
        sent: Any = [
            jnp.asarray(value) if isinstance(value, np.ndarray) else value for value in scenarios
        ]
        flagged = is_invalid(**Scenarios(*sent).of_cells)
        result = compiled(program, static)(*sent)
    if isinstance(flagged, Tracer) or flagged:
        check_values(**scenarios.of_cells)
    return result


@functools.cache
def compiled(program: Callable[..., T], static: tuple[Hashable, ...]) -> Callable[..., T]:
    """`program` under `jit`. It takes the fields of `Scenarios`, and then any other arrays."""

    def run(*arrays: Any) -> T:
        scenarios = standardise(Scenarios(*arrays[:_FIELDS]))
        for model in (argument for argument in static if isinstance(argument, Model)):
            check_group_size(scenarios.users, model, scenarios.layers)
            scenarios = with_array_gain(scenarios, model.array_gain)
        return program(scenarios, *arrays[_FIELDS:], *static)

    run.__name__ = program.__name__
    return jax.jit(run)


@functools.cache
def compiled_with_check(
    program: Callable[..., T], static: tuple[Hashable, ...]
) -> Callable[..., tuple[T, Array]]:
    """`compiled`, and whether its arguments look wrong."""

    def run(*arrays: Any) -> tuple[T, Array]:
        return compiled(program, static)(*arrays), is_invalid(**Scenarios(*arrays).of_cells)

    run.__name__ = program.__name__
    return jax.jit(run)


def with_array_gain(scenarios: Scenarios, array_gain: float) -> Scenarios:
    """The scenarios with the gains g·M / D, which keep each user's mean power in D dimensions."""
    return scenarios if array_gain == 1 else scenarios._replace(gains=scenarios.gains * array_gain)
