"""The way from a public function to its compiled program."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.typing import ArrayLike

from jaxsum._machine.devices import platform_of
from jaxsum._model.checks import check_values, standardise
from jaxsum._model.choices import Model, check_group_size
from jaxsum._model.intake import as_gains, as_numbers, as_weights
from jaxsum._model.links import as_table
from jaxsum._model.scenarios import Scenarios
from jaxsum._model.suspicion import check_scenarios, looks_wrong

T = TypeVar("T")
Numbers: TypeAlias = ArrayLike | Sequence[Any]
"""An array, a number, or nested lists of numbers."""

_BRIEF_CALL = 1 << 16
_FIELDS = len(Scenarios._fields)


def as_scenarios(
    gains: Any, alpha: Any, snr_db: Any, weights: Any, csi_error: Any = 0.0, link: Any = None
) -> Scenarios:
    """A caller's numeric arguments, ready for `jit`."""
    return Scenarios(
        as_gains(gains),
        as_numbers("alpha", alpha),
        as_numbers("snr_db", snr_db),
        None if weights is None else as_weights(weights),
        as_csi_error(csi_error),
        *(() if link is None else as_table(link)),
    )


def as_csi_error(csi_error: Any) -> Any:
    """None for a plain 0, so that perfect knowledge keeps its own, faster program."""
    csi_error = as_numbers("csi_error", csi_error)
    return None if type(csi_error) is float and csi_error == 0 else csi_error


def checked_call(program: Callable[..., T], scenarios: Scenarios, *static: Hashable) -> T:
    """Run `program(scenarios, *static)` compiled, and raise for bad concrete values.

    The device spots suspect values, so only one flag travels to the host. A long call on a CPU
    works it out first, and does not wait for the program. On a GPU the host has to steer the
    program's loop over the nodes anyway, so the flag comes with the result.
    """
    if any(isinstance(x, Tracer) for x in scenarios):
        result: T = compiled(program, static)(*scenarios)
        check_scenarios(scenarios)
        return result
    is_brief = math.prod(getattr(x, "size", 1) for x in scenarios) <= _BRIEF_CALL
    if is_brief or platform_of(scenarios) != "cpu":
        result, suspect = compiled_with_check(program, static)(*scenarios)
    else:
        sent: Any = [jnp.asarray(x) if isinstance(x, np.ndarray) else x for x in scenarios]
        suspect = looks_wrong(*Scenarios(*sent).of_cells)
        result = compiled(program, static)(*sent)
    if isinstance(suspect, Tracer) or suspect:
        check_values(*scenarios.of_cells)
    return result


@functools.cache
def compiled(program: Callable[..., T], static: tuple[Hashable, ...]) -> Callable[..., T]:
    """`program` under `jit`. It takes the fields of `Scenarios`, and then any other arrays."""

    def run(*arrays: Any) -> T:
        scenarios = standardise(Scenarios(*arrays[:_FIELDS]))
        for model in (x for x in static if isinstance(x, Model)):
            check_group_size(scenarios.users, model)
        return program(scenarios, *arrays[_FIELDS:], *static)

    run.__name__ = program.__name__
    return jax.jit(run)


@functools.cache
def compiled_with_check(
    program: Callable[..., T], static: tuple[Hashable, ...]
) -> Callable[..., tuple[T, Array]]:
    """`compiled`, and whether its arguments look wrong."""

    def run(*arrays: Any) -> tuple[T, Array]:
        return compiled(program, static)(*arrays), looks_wrong(*Scenarios(*arrays).of_cells)

    run.__name__ = program.__name__
    return jax.jit(run)
