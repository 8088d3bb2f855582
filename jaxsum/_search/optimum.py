"""The best threshold of whole batches, and its implicit derivative.

`peaks.py` finds the α* that maximises the rate R. The search itself is never differentiated: at a
peak ∂R/∂α stays 0 as an argument x moves, so by equation (12) of docs/model.md,

    dα*/dx = −(∂²R/∂α∂x) / (∂²R/∂α²),     and     dR*/dx = ∂R/∂x.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._backend.elementary import is_single
from jaxsum._exact import programs
from jaxsum._exact.kernels import Curve, Kernels
from jaxsum._model.arguments import Scenarios
from jaxsum._model.choices import Model
from jaxsum._search.axis import Axis, for_steps, make_axis
from jaxsum._search.peaks import golden_section, gradient_ascent, highest_peak

_LEAST_CURVATURE = 1e-4


class Optimum(NamedTuple):
    """The best threshold, `[...]`."""

    alpha: Array
    """The α in [0, 1] with the highest sum rate. 0 where α makes no difference."""
    rate: Array
    """The sum rate at that α, in bit/s/Hz."""


def best_in_chunk(scenarios: Scenarios, kernels: Kernels, axis: Axis, method: str) -> Optimum:
    """The optimum of batch-last scenarios, whatever their `alpha`."""
    return best_on_curve(kernels.curve(scenarios), axis, method, like=scenarios.snr_db)


def best_on_curve(curve: Curve, axis: Axis, method: str, like: Array) -> Optimum:
    """The top of each scenario's curve. `like` has the results' shape and precision."""
    refine = golden_section if method == "golden" else gradient_ascent
    odds, top = highest_peak(curve, axis, refine, like)
    rate = curve.in_bits(top)
    return Optimum(jnp.where(rate > 0, axis.alpha_at(odds), 0), rate)


def optimum(scenarios: Scenarios, model: Model, method: str) -> Optimum:
    """The optimum of a batch, whatever its `alpha`."""
    axis = make_axis(scenarios.users * scenarios.layers, model, is_single(scenarios.gains))
    if scenarios.link_rates is not None:
        axis = for_steps(axis, model, is_single(scenarios.gains))

    def work_for(kernels: Kernels) -> programs.ChunkWork:
        kernel = functools.partial(best_in_chunk, kernels=kernels, axis=axis, method=method)
        return programs.masked(kernel, kernels.memory_of_search(len(axis.scan)))

    result = Optimum._make([scenarios.each()] * 2)
    rule = functools.partial(_with_tangent, model=model, method=method)
    return Optimum._make(programs.map_scenarios(work_for, scenarios, model, result, rule))


def _with_tangent(
    scenarios: Scenarios, change: Scenarios, model: Model, method: str
) -> tuple[Optimum, Optimum]:
    """The optimum and its change. At an end of its range, α does not move."""
    best = optimum(scenarios, model, method)
    wanted = ("alpha", *programs.moving(change))

    def slopes_at(alpha: Array) -> dict[str, Array]:
        return programs.sum_rate_and_gradients(scenarios._replace(alpha=alpha), model, wanted)[1]

    # Mixed derivatives are symmetric, so one derivative in α of the gradient gives them all.
    slopes, curvatures = jax.jvp(slopes_at, (best.alpha,), (jnp.ones_like(best.alpha),))
    at_peak = (best.alpha > 0) & (best.alpha < 1) & (curvatures["alpha"] < 0)
    if scenarios.link_rates is not None:
        # On a flat top the curvature is rounding, and α is no peak.
        at_peak &= best.alpha**2 * curvatures["alpha"] < -_LEAST_CURVATURE * best.rate
    compliance = jnp.where(at_peak, -1 / jnp.where(at_peak, curvatures["alpha"], -1), 0)
    d_alpha = compliance * programs.directional(curvatures, change)
    return best, Optimum(d_alpha, programs.directional(slopes, change))
