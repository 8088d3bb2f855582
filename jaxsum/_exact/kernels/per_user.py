"""Each user's own rate, under any weights, as an integral over the ranking metric w·z."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.formulas.integrands import over_fading
from jaxsum._exact.formulas.quadrature import Node, Rule, make_rule
from jaxsum._exact.formulas.ranking import Headcount, Rivals
from jaxsum._exact.formulas.threshold import Parts, Threshold
from jaxsum._exact.kernels import fading
from jaxsum._exact.kernels.footprints import held_by_user
from jaxsum._exact.kernels.integration import Quadrature, lay_nodes
from jaxsum._exact.kernels.pooled import count_users
from jaxsum._exact.kernels.tails import rivals
from jaxsum._machine.fusion import stored
from jaxsum._model.checks import weight_span
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios, for_each_user
from jaxsum._model.units import mean_snr


class Cell(NamedTuple):
    """A chunk of cells, `[K, B]` or `[B]`."""

    scales: fading.Scales
    """Each user's weight, in anchors."""
    snr: Array
    """Each user's mean SNR per antenna as one of a pair."""
    present: Headcount


def make_cell(
    scenarios: Scenarios, model: Model, rough: bool = False, make: Callable[..., Rule] = make_rule
) -> tuple[Cell, Quadrature]:
    """Lay each scenario's nodes from below its smallest weight to above its largest.

    `rough` takes the few nodes that float32 needs in ordinary cells, whatever the precision.
    """
    accuracy = jnp.float32 if rough else scenarios.gains.dtype
    gains = stored(scenarios.gains)
    present = gains > 0
    if scenarios.weights is not None:
        weights, span = scenarios.weights, weight_span(accuracy)
    elif model.scheme == "mus":
        weights, span = gains, 1e17
    else:
        weights, span = jnp.ones_like(gains), 1.0
    competing = 1 if model.scheme == "rus" else len(gains)
    # A strong user of small weight may carry the sum rate in the rare draws that it wins. The
    # integrand of so rare an event is narrower than any that the rule is made for.
    refine = 1.0 if rough else 1.6 if model.scheme == "weighted" else 1.15
    rule = make(
        competing, model.antennas, dtype=accuracy, span=30 * span, of_density=True, refine=refine
    )
    fixed = jnp.where(present, lax.stop_gradient(weights), 0)
    largest = jnp.max(fixed, axis=0, keepdims=True)
    relative = fixed / jnp.where(largest > 0, largest, 1)
    smallest = jnp.min(jnp.where(present, relative, 1), axis=0, keepdims=True)
    anchor = rule.lowest_fading * jnp.maximum(smallest, 1 / span)
    inverse = jnp.where(present, anchor / relative, jnp.inf)
    snr = mean_snr(jnp.where(present, gains, 0), scenarios.snr_db[None]) / 2
    scales = fading.make_scales(inverse, fading.growth(jnp.where(present, weights, 0)))
    cell = Cell(scales, snr, count_users(lax.stop_gradient(gains)))
    return cell, lay_nodes(rule, 1 / anchor[0], held_by_user(len(gains)))


def integrands(node: Node, cell: Cell, threshold: Threshold, model: Model) -> tuple[Parts, Parts]:
    """What this node adds to each user's rates, and to its shares, `[K, B]`."""
    z = fading.fading_to_reach(node.level, cell.scales, model.antennas)
    if model.scheme == "rus":
        others = for_each_user(Rivals(cell.present.share, cell.present.share * threshold.tested))
    else:
        above, below = (of(z, model.antennas) for of in (fading.survival, fading.distribution))
        others = rivals(above, below, threshold)
    mass = node.log_weight[None] * z * fading.density(z, model.antennas)
    return over_fading(mass, cell.snr * z, others, threshold.alignment.for_each_user(), model)
