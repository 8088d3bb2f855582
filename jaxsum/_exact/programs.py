"""The exact kernels over whole batches: what the public functions compile."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._backend.batching import Sharing, map_rows
from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._exact.dispatch import LEAST_LOOKED_UP, kernels_for, looks_up
from jaxsum._exact.kernels import Gradients, Kernels, RateTerms, UserRates
from jaxsum._model.arguments import CORE_RANKS, PER_USER, TABLES, Scenarios, with_nan_mask
from jaxsum._model.choices import Model

_RANK_OF = dict(zip(Scenarios._fields, CORE_RANKS, strict=True))


class ChunkWork(NamedTuple):
    """What is done with each chunk of scenarios."""

    kernel: Callable[[Scenarios], Any]
    memory: MemoryEstimate


def masked(kernel: Callable[[Scenarios], Any], memory: MemoryEstimate) -> ChunkWork:
    """The work of a kernel that must not see bad scenarios. Those get NaN."""
    return ChunkWork(functools.partial(with_nan_mask, kernel), memory)


def map_scenarios(
    work_for: Callable[[Kernels], ChunkWork],
    scenarios: Scenarios,
    model: Model,
    result: Any,
    rule: Callable[[Scenarios, Scenarios], Any] | None = None,
    may_look_up: bool = True,
) -> Any:
    """`map_rows` over scenarios, with the work for the model's kernels.

    How large the batch is, and what its rows share, is known only once `vmap` has had its turn. So
    the kernels for a large batch are offered beside the general ones.
    """
    sharing, (kernel, memory) = None, work_for(kernels_for(scenarios, model))
    if may_look_up and looks_up(model, scenarios.gains.dtype):
        given = [name for name, value in scenarios._asdict().items() if value is not None]
        tables = tuple(place for place, name in enumerate(given) if name in TABLES)
        work = work_for(kernels_for(scenarios, model, is_large=True))
        sharing = Sharing(tables, *work, LEAST_LOOKED_UP)
    return map_rows(kernel, scenarios, CORE_RANKS, result, memory, rule=rule, sharing=sharing)


def sum_rate(scenarios: Scenarios, model: Model) -> Array:
    """Each scenario's sum rate in bit/s/Hz, `[...]`."""

    def with_tangent(scenarios: Scenarios, change: Scenarios) -> tuple[Array, Array]:
        # A scenario has one rate, so its whole gradient comes with it in one pass.
        rate, slopes = sum_rate_and_gradients(scenarios, model, moving(change))
        return rate, directional(slopes, change)

    def work_for(kernels: Kernels) -> ChunkWork:
        return masked(kernels.sum_rate, kernels.memory_of_sum)

    rates: Array = map_scenarios(work_for, scenarios, model, scenarios.each(), with_tangent)
    return rates


def sum_rate_and_gradients(
    scenarios: Scenarios, model: Model, wanted: tuple[str, ...]
) -> Gradients:
    """Each scenario's sum rate, and its derivatives in that scenario's own `wanted` arguments."""

    def work_for(kernels: Kernels) -> ChunkWork:
        kernel = functools.partial(kernels.gradients, wanted=wanted)
        return ChunkWork(kernel, kernels.memory_of_sum.differentiated())

    slopes = {
        name: scenarios.each(*getattr(scenarios, name).shape[-1:] * _RANK_OF[name])
        for name in wanted
    }
    result, is_shared = (scenarios.each(), slopes), set(wanted).isdisjoint(TABLES)
    found: Gradients = map_scenarios(work_for, scenarios, model, result, may_look_up=is_shared)
    return found


def moving(change: Scenarios) -> tuple[str, ...]:
    """The names of the arguments that have a tangent."""
    return tuple(name for name, value in change._asdict().items() if value is not None)


def directional(slopes: dict[str, Array], change: Scenarios) -> Array:
    """The change in each scenario's result, given its slopes in the arguments that move."""
    parts = [(slopes[name] * getattr(change, name), _RANK_OF[name]) for name in moving(change)]
    return functools.reduce(jnp.add, (x.sum(-1) if rank else x for x, rank in parts))


def rate_terms(scenarios: Scenarios, model: Model) -> RateTerms:
    """Each scenario's R_S, R_M1, R_M2 and λ, `[...]`."""

    def work_for(kernels: Kernels) -> ChunkWork:
        return masked(kernels.rate_terms, kernels.memory_of_sum)

    result = RateTerms._make([scenarios.each()] * 4)
    return RateTerms._make(map_scenarios(work_for, scenarios, model, result))


def user_rates(scenarios: Scenarios, model: Model) -> UserRates:
    """Each user's rate in bit/s/Hz and its chance of being served, both `[..., K]`."""

    def work_for(kernels: Kernels) -> ChunkWork:
        return masked(kernels.user_rates, kernels.memory_by_user)

    result = UserRates._make([scenarios.each(scenarios.users)] * 2)
    return UserRates._make(map_scenarios(work_for, scenarios, model, result))


def rates_by_crowd(scenarios: Scenarios, alpha: Array, model: Model) -> Array:
    """`[A, K, S]`: at the thresholds `[A]`, the first user's rate among 1 to K, in S scenarios.

    It is for a model that `looks_up`, whose rates do not depend on the other users' gains.
    """
    kernels, count = kernels_for(scenarios, model, is_large=True), len(scenarios.gains)

    def of_all(chunk: tuple[Any, ...]) -> Array:
        """One row holds all scenarios, as they share one table."""
        alpha, *arrays = jax.tree.map(lambda x: x[..., 0], chunk)
        given = jax.tree.map(lambda x: x[..., None], Scenarios(*arrays))
        by_scenario = given._replace(gains=arrays[0].T, snr_db=jnp.repeat(given.snr_db, count))
        return kernels.rates_by_crowd(by_scenario, alpha)[..., None]

    arrays, result = (alpha, *scenarios), scenarios.each(len(alpha), scenarios.users, count)
    alone = MemoryEstimate(1 << 40, 1 << 40)
    found: Array = map_rows(of_all, arrays, (1, 2, *CORE_RANKS[1:]), result, alone)
    return found


def coverage(scenarios: Scenarios, model: Model) -> Array:
    """Each user's chance to be served above each level, `[..., K, T]`."""

    def work_for(kernels: Kernels) -> ChunkWork:
        return masked(kernels.coverage, kernels.memory_by_user)

    assert scenarios.sinr_db is not None
    result = scenarios.each(scenarios.users, levels := scenarios.sinr_db.shape[-1])
    if not levels:
        return jnp.zeros(scenarios.shape + result.shape, result.dtype)
    chances: Array = map_scenarios(work_for, scenarios, model, result, may_look_up=False)
    return chances


def sum_rate_grid(scenarios: Scenarios, model: Model) -> Array:
    """`[..., S, A]`, from what is `[..., 1, 1, K]` by user, alpha `[A]` and snr_db `[S, 1]`."""
    if 0 in scenarios.shape:
        return sum_rate(scenarios, model)
    given = {name: getattr(scenarios, name) for name in PER_USER}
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
    axes = Sharing((1, 2), grid.kernel, shared)
    return map_rows(grid.kernel, arrays, ranks, result, apart, sharing=axes)


def _grid_by_broadcasting(chunk: Scenarios, model: Model) -> Array:
    spread = jax.tree.map(lambda x: x.T[:, None, None], chunk)
    spread = spread._replace(alpha=spread.alpha[:, 0], snr_db=spread.snr_db[:, 0].swapaxes(1, 2))
    return jnp.moveaxis(sum_rate(spread, model), 0, -1)
