"""The exact kernels over whole batches: what the public functions compile."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._exact import kernels
from jaxsum._model.batching import Scenarios, map_scenarios
from jaxsum._model.choices import Model
from jaxsum._model.screening import screened


def _chunk(scenarios: Scenarios, model: Model) -> int:
    return kernels.chunk_size(scenarios.users, by_user=model.scheme == "weighted")


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def sum_rate(scenarios: Scenarios, model: Model) -> Array:
    """`[...]`."""
    kernel = functools.partial(screened, functools.partial(kernels.sum_rate, model=model))
    return map_scenarios(kernel, scenarios, _chunk(scenarios, model))


@sum_rate.defjvp
def _sum_rate_jvp(
    model: Model, primals: tuple[Scenarios], tangents: tuple[Scenarios]
) -> tuple[Array, Array]:
    # A scenario has one rate, so its whole gradient comes with it and no tape need be kept.
    rate, slopes = sum_rate_and_slopes(*primals, model)
    return rate, directional(slopes, *tangents)


def sum_rate_and_slopes(scenarios: Scenarios, model: Model) -> tuple[Array, Scenarios]:
    """Each scenario's sum rate, and its derivatives in that scenario's own arguments."""
    kernel = functools.partial(kernels.sum_rate_and_slopes, model=model)
    return map_scenarios(kernel, scenarios, _chunk(scenarios, model))


def directional(slopes: Scenarios, change: Scenarios) -> Array:
    """The change in each scenario's result, given its slopes in every argument."""
    gains, alpha, snr_db, weights = jax.tree.map(
        lambda slope, step: slope * jnp.broadcast_to(step, slope.shape), slopes, change
    )
    per_user = gains if weights is None else gains + weights
    total: Array = per_user.sum(-1) + alpha + snr_db
    return total


def rate_terms(scenarios: Scenarios, model: Model) -> kernels.RateTerms:
    """Four times `[...]`."""
    kernel = functools.partial(screened, functools.partial(kernels.rate_terms, model=model))
    return map_scenarios(kernel, scenarios, _chunk(scenarios, model))


def user_rates(scenarios: Scenarios, model: Model) -> kernels.UserRates:
    """Twice `[..., K]`."""
    kernel = functools.partial(screened, functools.partial(kernels.user_rates, model=model))
    return map_scenarios(kernel, scenarios, kernels.chunk_size(scenarios.users, by_user=True))
