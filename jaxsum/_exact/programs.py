"""The exact kernels over whole batches: what the public functions compile."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._backend.batching import Sharing, map_rows
from jaxsum._backend.layout import MemoryEstimate
from jaxsum._exact.dispatch import kernels_for
from jaxsum._exact.kernels import RateTerms, UserRates
from jaxsum._model.arguments import CORE_RANKS, PER_USER, Scenarios, with_nan_mask
from jaxsum._model.choices import Model

T = TypeVar("T")

_RANK_OF = dict(zip(Scenarios._fields, CORE_RANKS, strict=True))


def map_scenarios(
    kernel: Callable[[Scenarios], T],
    scenarios: Scenarios,
    result: Any,
    memory: MemoryEstimate,
    rule: Callable[[Scenarios, Scenarios], tuple[T, T]] | None = None,
) -> T:
    """`map_rows` over scenarios, of which the bad ones get NaN."""
    each = functools.partial(with_nan_mask, kernel)
    return map_rows(each, scenarios, CORE_RANKS, result, memory, rule=rule)


def sum_rate(scenarios: Scenarios, model: Model) -> Array:
    """Each scenario's sum rate in bit/s/Hz, `[...]`."""

    def with_tangent(scenarios: Scenarios, change: Scenarios) -> tuple[Array, Array]:
        # A scenario has one rate, so its whole gradient comes with it in one pass.
        rate, slopes = sum_rate_and_gradients(scenarios, model, moving(change))
        return rate, directional(slopes, change)

    kernels = kernels_for(scenarios, model)
    return map_scenarios(
        kernels.sum_rate, scenarios, scenarios.each(), kernels.memory_of_sum, with_tangent
    )


def sum_rate_and_gradients(
    scenarios: Scenarios, model: Model, wanted: tuple[str, ...]
) -> tuple[Array, dict[str, Array]]:
    """Each scenario's sum rate, and its derivatives in that scenario's own `wanted` arguments."""
    kernels = kernels_for(scenarios, model)
    slopes = {x: scenarios.each(*getattr(scenarios, x).shape[-1:] * _RANK_OF[x]) for x in wanted}
    kernel, result = functools.partial(kernels.gradients, wanted=wanted), (scenarios.each(), slopes)
    return map_rows(kernel, scenarios, CORE_RANKS, result, kernels.memory_of_sum.differentiated())


def moving(change: Scenarios) -> tuple[str, ...]:
    """The names of the arguments that have a tangent."""
    return tuple(name for name, x in change._asdict().items() if x is not None)


def directional(slopes: dict[str, Array], change: Scenarios) -> Array:
    """The change in each scenario's result, given its slopes in the arguments that move."""
    parts = [(slopes[name] * getattr(change, name), _RANK_OF[name]) for name in moving(change)]
    return functools.reduce(jnp.add, (x.sum(-1) if rank else x for x, rank in parts))


def rate_terms(scenarios: Scenarios, model: Model) -> RateTerms:
    """Each scenario's R_S, R_M1, R_M2 and λ, `[...]`."""
    kernels, result = kernels_for(scenarios, model), RateTerms._make([scenarios.each()] * 4)
    return map_scenarios(kernels.rate_terms, scenarios, result, kernels.memory_of_sum)


def user_rates(scenarios: Scenarios, model: Model) -> UserRates:
    """Each user's rate in bit/s/Hz and its chance of being served, both `[..., K]`."""
    kernels = kernels_for(scenarios, model)
    result = UserRates._make([scenarios.each(scenarios.users)] * 2)
    return map_scenarios(kernels.user_rates, scenarios, result, kernels.memory_by_user)


def coverage(scenarios: Scenarios, model: Model) -> Array:
    """Each user's chance to be served above each level, `[..., K, T]`."""
    kernels = kernels_for(scenarios, model)
    result = scenarios.each(scenarios.users, kernels.sizes.levels)
    if not kernels.sizes.levels:
        return jnp.zeros(scenarios.shape + result.shape, result.dtype)
    return map_scenarios(kernels.coverage, scenarios, result, kernels.memory_by_user)


def sum_rate_grid(scenarios: Scenarios, model: Model) -> Array:
    """`[..., S, A]`, from what is `[..., 1, 1, K]` by user, alpha `[A]` and snr_db `[S, 1]`."""
    if 0 in scenarios.shape:
        return sum_rate(scenarios, model)
    given = {x: getattr(scenarios, x) for x in PER_USER}
    by_user = jax.tree.map(lambda x: x.reshape(*x.shape[:-3], x.shape[-1]), given)
    arrays = scenarios._replace(snr_db=scenarios.snr_db[:, 0], **by_user)
    alphas, snrs, ranks = len(arrays.alpha), len(arrays.snr_db), [1] * len(arrays)
    result, grid = scenarios.each(snrs, alphas), kernels_for(scenarios, model).grid(alphas, snrs)
    if grid is None:
        # The map inside has its own budget, so this one takes little.
        held = 16 * result.size * (scenarios.users + 1)
        kernel = functools.partial(_grid_by_broadcasting, model=model)
        return map_rows(kernel, arrays, ranks, result, MemoryEstimate(held // 16, held))
    shared, apart = map(grid.memory, (True, False))
    return map_rows(grid.kernel, arrays, ranks, result, shared, sharing=Sharing((1, 2), apart))


def _grid_by_broadcasting(chunk: Scenarios, model: Model) -> Array:
    spread = jax.tree.map(lambda x: x.T[:, None, None], chunk)
    spread = spread._replace(alpha=spread.alpha[:, 0], snr_db=spread.snr_db[:, 0].swapaxes(1, 2))
    return jnp.moveaxis(sum_rate(spread, model), 0, -1)
