"""Each user's own rate, under any weights, as an integral over the ranking metric w·z."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.formulas.band import rivals_in
from jaxsum._exact.formulas.integrands import earnings, over_fading
from jaxsum._exact.formulas.quadrature import Node, Rule, make_rule
from jaxsum._exact.formulas.ranking import Earnings, Headcount, Rivals, add_earner
from jaxsum._exact.formulas.threshold import Parts, Threshold
from jaxsum._exact.kernels import fading
from jaxsum._exact.kernels.footprints import held_by_user
from jaxsum._exact.kernels.integration import Quadrature, lay_nodes
from jaxsum._exact.kernels.pooled import SPAN, count_users
from jaxsum._exact.kernels.tails import rivals
from jaxsum._machine.folds import unrolled
from jaxsum._machine.fusion import stored
from jaxsum._model.checks import weight_span
from jaxsum._model.choices import ORDERED, Model
from jaxsum._model.scenarios import Scenarios, for_each_user
from jaxsum._model.units import mean_snr

WEIGHTED_REFINEMENT = 1.6
"""A strong user of small weight may carry the sum rate in the rare draws that it wins. The
integrand of so rare an event is narrower than any that the rule is made for."""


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
    refine = (
        1.0 if rough else {"weighted": WEIGHTED_REFINEMENT, ORDERED: 1.0}.get(model.scheme, 1.15)
    )
    rule = functools.partial(
        make, rivals_in(len(scenarios.gains), model), model.antennas, refine=refine
    )
    return place(scenarios, model, jnp.float32 if rough else scenarios.gains.dtype, rule)


def place(
    scenarios: Scenarios, model: Model, accuracy: Any, make: Callable[..., Rule]
) -> tuple[Cell, Quadrature]:
    """`make_cell` on any rule, which `make` gives for the precision and the span of the weights."""
    gains = stored(scenarios.gains)
    present = gains > 0
    weights = gains if scenarios.weights is None else scenarios.weights
    span = weight_span(accuracy) if model.scheme == "weighted" else SPAN
    if model.scheme in ("rus", "cus"):
        weights, span = jnp.ones_like(gains), 1.0
    rule = make(dtype=accuracy, span=30 * span, of_density=True)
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


def rivals_of(
    above: Array, below: Array, present: Headcount, threshold: Threshold, model: Model
) -> Rivals:
    """Each user's, from everybody's chances to be above and below it."""
    if model.scheme == "rus":
        return for_each_user(Rivals(present.share, present.share * threshold.tested))
    return rivals(above, below, threshold)


def at_block(nodes: Node, cell: Cell, antennas: int) -> tuple[Array, Array, Array, Array]:
    """`[K, n, B]`: each user's fading at n nodes, its mass, and the chances above and below it."""
    spread = fading.Scales(*(x[:, None] for x in cell.scales))
    z = fading.fading_to_reach(nodes.level[None], spread, antennas)
    above, below = (stored(of(z, antennas)) for of in (fading.survival, fading.distribution))
    return z, nodes.log_weight[None] * z * fading.density(z, antennas), above, below


def integrands(node: Node, cell: Cell, threshold: Threshold, model: Model) -> tuple[Parts, Parts]:
    """What this node adds to each user's rates, and to its shares, `[K, B]`."""
    z = fading.fading_to_reach(node.level, cell.scales, model.antennas)
    above, below = (of(z, model.antennas) for of in (fading.survival, fading.distribution))
    others = rivals_of(above, below, cell.present, threshold, model)
    mass = node.log_weight[None] * z * fading.density(z, model.antennas)
    return over_fading(mass, cell.snr * z, others, threshold.alignment.for_each_user(), model)


def earned_by_all(node: Node, cell: Cell, threshold: Threshold, model: Model) -> Array:
    """What this node adds to the sum rate, in one pass over a few users that keeps nothing."""

    def add(seen: Earnings, user: tuple[fading.Scales, Array]) -> Earnings:
        z = fading.fading_to_reach(node.level, user[0], model.antennas)
        above = fading.survival(z, model.antennas)
        # Only a strong user of small weight needs the chance of its rivals' deep fades precisely.
        below = 1 - above if model.scheme == ORDERED else fading.distribution(z, model.antennas)
        earning = earnings(z * fading.density(z, model.antennas), user[1] * z, threshold, model)
        return add_earner(seen, above, below, earning, threshold)

    one, zero = jnp.ones_like(threshold.alone), jnp.zeros_like(threshold.alone)
    total = unrolled(add, Earnings(Rivals(one, zero), zero, Rivals(zero, zero)), cell[:2])
    return node.log_weight * (total.as_first + total.as_second.unpaired_above)
