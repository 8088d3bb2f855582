"""The exact kernels over whole batches: what the public functions compile."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxsum._exact.families import family_of
from jaxsum._exact.kernels import rates
from jaxsum._machine.batching import Sharing, map_rows
from jaxsum._machine.layout import Footprint
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import CORE_RANKS, Scenarios
from jaxsum._model.screening import screened

T = TypeVar("T")


def map_screened(
    kernel: Callable[[Scenarios], T],
    scenarios: Scenarios,
    result: Any,
    footprint: Footprint,
    rule: Callable[[Scenarios, Scenarios], tuple[T, T]] | None = None,
) -> T:
    """`map_rows` over scenarios, of which the bad ones get NaN."""
    each = functools.partial(screened, kernel)
    return map_rows(each, scenarios, CORE_RANKS, result, footprint, rule=rule)


def sum_rate(scenarios: Scenarios, model: Model) -> Array:
    """`[...]`."""

    def with_tangent(scenarios: Scenarios, change: Scenarios) -> tuple[Array, Array]:
        # A scenario has one rate, so its whole gradient comes with it in one pass.
        rate, slopes = sum_rate_and_slopes(scenarios, model, moving(change))
        return rate, directional(slopes, change)

    kernel = functools.partial(family_of(model).sum_rate, model=model)
    footprint = family_of(model).footprints.whole_cell(scenarios.users, model)
    return map_screened(kernel, scenarios, scenarios.each(), footprint, with_tangent)


def sum_rate_and_slopes(
    scenarios: Scenarios, model: Model, wanted: tuple[str, ...]
) -> tuple[Array, dict[str, Array]]:
    """Each scenario's sum rate, and its derivatives in that scenario's own `wanted` arguments."""
    kernel = functools.partial(family_of(model).sum_rate_and_slopes, model=model, wanted=wanted)
    ranks = dict(zip(Scenarios._fields, CORE_RANKS, strict=True))
    slopes = {name: scenarios.each(*[scenarios.users] * ranks[name]) for name in wanted}
    footprint = family_of(model).footprints.whole_cell(scenarios.users, model).differentiated()
    return map_rows(kernel, scenarios, CORE_RANKS, (scenarios.each(), slopes), footprint)


def moving(change: Scenarios) -> tuple[str, ...]:
    """The names of the arguments that have a tangent."""
    return tuple(name for name, x in change._asdict().items() if x is not None)


def directional(slopes: dict[str, Array], change: Scenarios) -> Array:
    """The change in each scenario's result, given its slopes in the arguments that move."""
    steps = zip(Scenarios._fields, change, CORE_RANKS, strict=True)
    parts = [(slopes[name] * x, rank) for name, x, rank in steps if x is not None]
    return functools.reduce(jnp.add, (x.sum(-1) if rank else x for x, rank in parts))


def rate_terms(scenarios: Scenarios, model: Model) -> rates.RateTerms:
    """Four times `[...]`."""
    result = rates.RateTerms._make([scenarios.each()] * 4)
    footprint = family_of(model).footprints.whole_cell(scenarios.users, model)
    return map_screened(
        functools.partial(rates.rate_terms, model=model), scenarios, result, footprint
    )


def user_rates(scenarios: Scenarios, model: Model) -> rates.UserRates:
    """Twice `[..., K]`."""
    result = rates.UserRates._make([scenarios.each(scenarios.users)] * 2)
    footprint = family_of(model).footprints.by_user(scenarios.users, model)
    return map_screened(
        functools.partial(family_of(model).user_rates, model=model), scenarios, result, footprint
    )


def sum_rate_grid(scenarios: Scenarios, model: Model) -> Array:
    """`[..., S, A]`, from gains and weights `[..., 1, 1, K]`, alpha `[A]` and snr_db `[S, 1]`."""
    gains, alpha, snr_db, weights = scenarios
    if 0 in scenarios.shape:
        return sum_rate(scenarios, model)
    if weights is not None:
        weights = weights.reshape(*weights.shape[:-3], scenarios.users)
    arrays = gains[..., 0, 0, :], alpha, snr_db[:, 0], weights
    sizes = scenarios.users, len(alpha), len(snr_db)
    result = scenarios.each(len(snr_db), len(alpha))
    if weights is not None and not model.serves_groups:
        # These pairs share no work. The map inside has its own budget, so this one takes little.
        held = 16 * result.size * (scenarios.users + 1)
        kernel = functools.partial(_grid_by_broadcasting, model=model)
        return map_rows(kernel, arrays, (1, 1, 1, 1), result, Footprint(held // 16, held))
    shared, apart = (
        family_of(model).footprints.grid(*sizes, model, shared=x) for x in (True, False)
    )
    kernel = functools.partial(family_of(model).grid, model=model)
    return map_rows(kernel, arrays, (1, 1, 1, 1), result, shared, sharing=Sharing((1, 2), apart))


def _grid_by_broadcasting(chunk: tuple[Array, ...], model: Model) -> Array:
    gains, alpha, snr_db, weights = (x.T for x in chunk)
    spread = gains[:, None, None], alpha[:, None], snr_db[..., None], weights[:, None, None]
    return jnp.moveaxis(sum_rate(Scenarios(*spread), model), 0, -1)
