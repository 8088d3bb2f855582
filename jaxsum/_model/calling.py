"""The way from a public function to its compiled program."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
from jax import Array
from jax.core import Tracer
from jax.typing import ArrayLike

from jaxsum._model.batching import Scenarios
from jaxsum._model.checks import as_numbers, check_values, looks_wrong, standardise

T = TypeVar("T")
Numbers: TypeAlias = ArrayLike | Sequence[Any]
"""An array, a number, or nested lists of numbers."""


def as_scenarios(gains: Any, alpha: Any, snr_db: Any, weights: Any) -> Scenarios:
    """A caller's numeric arguments, ready for `jit`."""
    return Scenarios(
        as_numbers("gains", gains),
        as_numbers("alpha", alpha),
        as_numbers("snr_db", snr_db),
        None if weights is None else as_numbers("weights", weights),
    )


def checked_call(
    program: Callable[..., T], scenarios: Scenarios, *static: Hashable, extra: tuple[Any, ...] = ()
) -> T:
    """Run `program(scenarios, *extra, *static)` compiled, and raise for bad concrete values.

    The program itself spots suspect values, so good input never travels back to the host.
    """
    result, suspect = _compiled(program, static)(*scenarios, *extra)
    if isinstance(suspect, Tracer) or suspect:
        check_values(*scenarios)
    return result


@functools.cache
def _compiled(
    program: Callable[..., T], static: tuple[Hashable, ...]
) -> Callable[..., tuple[T, Array]]:
    def run(*arrays: Any) -> tuple[T, Array]:
        scenarios = standardise(Scenarios(*arrays[:4]))
        return program(scenarios, *arrays[4:], *static), looks_wrong(scenarios)

    run.__name__ = program.__name__
    return jax.jit(run)
