"""The exact kernels over whole batches: what the public functions compile."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._exact.families import family_of
from jaxsum._exact.kernels.rates import RateTerms, UserRates
from jaxsum._machine.batching import Sharing, map_rows
from jaxsum._machine.layout import Footprint
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import CORE_RANKS, PER_USER, Scenarios
from jaxsum._model.screening import screened

T = TypeVar("T")

_RANK_OF = dict(zip(Scenarios._fields, CORE_RANKS, strict=True))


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

    family = family_of(scenarios, model)
    return map_screened(
        family.sum_rate, scenarios, scenarios.each(), family.whole_cell, with_tangent
    )


def sum_rate_and_slopes(
    scenarios: Scenarios, model: Model, wanted: tuple[str, ...]
) -> tuple[Array, dict[str, Array]]:
    """Each scenario's sum rate, and its derivatives in that scenario's own `wanted` arguments."""
    family = family_of(scenarios, model)
    slopes = {x: scenarios.each(*getattr(scenarios, x).shape[-1:] * _RANK_OF[x]) for x in wanted}
    kernel, result = functools.partial(family.slopes, wanted=wanted), (scenarios.each(), slopes)
    return map_rows(kernel, scenarios, CORE_RANKS, result, family.whole_cell.differentiated())


def moving(change: Scenarios) -> tuple[str, ...]:
    """The names of the arguments that have a tangent."""
    return tuple(name for name, x in change._asdict().items() if x is not None)


def directional(slopes: dict[str, Array], change: Scenarios) -> Array:
    """The change in each scenario's result, given its slopes in the arguments that move."""
    parts = [(slopes[name] * getattr(change, name), _RANK_OF[name]) for name in moving(change)]
    return functools.reduce(jnp.add, (x.sum(-1) if rank else x for x, rank in parts))


def rate_terms(scenarios: Scenarios, model: Model) -> RateTerms:
    """Four times `[...]`."""
    family, result = family_of(scenarios, model), RateTerms._make([scenarios.each()] * 4)
    return map_screened(family.rate_terms, scenarios, result, family.whole_cell)


def user_rates(scenarios: Scenarios, model: Model) -> UserRates:
    """Twice `[..., K]`."""
    family = family_of(scenarios, model)
    result = UserRates._make([scenarios.each(scenarios.users)] * 2)
    return map_screened(family.user_rates, scenarios, result, family.by_user)


def coverage(scenarios: Scenarios, model: Model) -> Array:
    """`[..., K, T]`."""
    family = family_of(scenarios, model)
    result = scenarios.each(scenarios.users, family.sizes.levels)
    if not family.sizes.levels:
        return jnp.zeros(scenarios.shape + result.shape, result.dtype)
    return map_screened(family.coverage, scenarios, result, family.by_user)


def sum_rate_grid(scenarios: Scenarios, model: Model) -> Array:
    """`[..., S, A]`, from what is `[..., 1, 1, K]` by user, alpha `[A]` and snr_db `[S, 1]`."""
    if 0 in scenarios.shape:
        return sum_rate(scenarios, model)
    given = {x: getattr(scenarios, x) for x in PER_USER}
    by_user = jax.tree.map(lambda x: x.reshape(*x.shape[:-3], x.shape[-1]), given)
    arrays = scenarios._replace(snr_db=scenarios.snr_db[:, 0], **by_user)
    alphas, snrs, ranks = len(arrays.alpha), len(arrays.snr_db), [1] * len(arrays)
    result, grid = scenarios.each(snrs, alphas), family_of(scenarios, model).grid(alphas, snrs)
    if grid is None:
        # The map inside has its own budget, so this one takes little.
        held = 16 * result.size * (scenarios.users + 1)
        kernel = functools.partial(_grid_by_broadcasting, model=model)
        return map_rows(kernel, arrays, ranks, result, Footprint(held // 16, held))
    shared, apart = map(grid.footprint, (True, False))
    return map_rows(grid.kernel, arrays, ranks, result, shared, sharing=Sharing((1, 2), apart))


def _grid_by_broadcasting(chunk: Scenarios, model: Model) -> Array:
    spread = jax.tree.map(lambda x: x.T[:, None, None], chunk)
    spread = spread._replace(alpha=spread.alpha[:, 0], snr_db=spread.snr_db[:, 0].swapaxes(1, 2))
    return jnp.moveaxis(sum_rate(spread, model), 0, -1)
