"""The best threshold of whole batches, and its implicit derivative."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._exact import kernels, programs
from jaxsum._exact.curve import Curve
from jaxsum._model.batching import Scenarios, map_scenarios
from jaxsum._model.choices import Model
from jaxsum._model.screening import screened
from jaxsum._search.ascent import gradient_ascent
from jaxsum._search.golden import golden_section
from jaxsum._search.peaks import alpha_at, highest_peak


class Optimum(NamedTuple):
    """The best threshold, `[...]`."""

    alpha: Array
    """The α in [0, 1] with the highest sum rate. 0 where α makes no difference."""
    rate: Array
    """That sum rate, in bit/s/Hz."""


def best_in_chunk(scenarios: Scenarios, model: Model, method: str = "golden") -> Optimum:
    """The optimum of batch-last scenarios, whatever their `alpha`."""
    refine = golden_section if method == "golden" else gradient_ascent
    curve = Curve(scenarios, model)
    odds, rate = highest_peak(curve, refine, scenarios.snr_db)
    return Optimum(alpha_at(odds, model.antennas), rate)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def optimum(scenarios: Scenarios, model: Model, method: str) -> Optimum:
    """The optimum of a batch, whatever its `alpha`."""
    kernel = functools.partial(best_in_chunk, model=model, method=method)
    chunk = kernels.chunk_size(scenarios.users, by_user=model.scheme == "weighted")
    return map_scenarios(functools.partial(screened, kernel), scenarios, chunk)


@optimum.defjvp
def _optimum_jvp(
    model: Model, method: str, primals: tuple[Scenarios], tangents: tuple[Scenarios]
) -> tuple[Optimum, Optimum]:
    """At a peak the slope in α stays 0, which fixes how α moves. At an end α does not move."""
    best = optimum(*primals, model, method)
    at_best = primals[0]._replace(alpha=best.alpha)
    still, unit = jnp.zeros_like(best.alpha), jnp.ones_like(best.alpha)

    # Mixed derivatives are symmetric, so one derivative in α of the gradient gives them all.
    (_, slopes), (_, bends) = jax.jvp(
        lambda alpha: programs.sum_rate_and_slopes(at_best._replace(alpha=alpha), model),
        (best.alpha,),
        (unit,),
    )
    change = tangents[0]._replace(alpha=still)
    at_peak = (best.alpha > 0) & (best.alpha < 1) & (bends.alpha < 0)
    compliance = jnp.where(at_peak, -1 / jnp.where(at_peak, bends.alpha, -1), 0)
    d_alpha = compliance * programs.directional(bends, change)
    return best, Optimum(d_alpha, programs.directional(slopes, change))
