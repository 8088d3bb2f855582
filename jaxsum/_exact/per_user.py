"""Each user's own rate, under any weights, as an integral over the ranking metric w·z."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.fading import (
    Scales,
    density,
    distribution,
    fading_to_reach,
    growth,
    make_scales,
    survival,
)
from jaxsum._exact.pairing import pair_rate
from jaxsum._exact.quadrature import Nodes, Quadrature, make_rule
from jaxsum._exact.ranking import Rivals, rivals
from jaxsum._exact.special import log1p
from jaxsum._exact.threshold import Parts, Threshold
from jaxsum._model.batching import Scenarios, for_each_user
from jaxsum._model.checks import weight_span
from jaxsum._model.choices import Model
from jaxsum._model.layout import current_layout
from jaxsum._model.units import mean_snr


class Cell(NamedTuple):
    """A chunk of cells, with axes `[users, nodes, scenarios]` or `[nodes, scenarios]`."""

    scales: Scales
    """Each user's weight, in anchors."""
    snr: Array
    """Each user's mean SNR per antenna as one of a pair."""
    present: Array
    """The number of users."""


def make_cell(scenarios: Scenarios, model: Model, rough: bool = False) -> tuple[Cell, Quadrature]:
    """Lay each scenario's nodes from below its smallest weight to above its largest.

    `rough` takes the few nodes that float32 needs in ordinary cells, whatever the precision.
    """
    accuracy = jnp.float32 if rough else scenarios.gains.dtype
    gains = scenarios.gains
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
    rule = make_rule(competing, model.antennas, accuracy, 30 * span, True, refine)
    fixed = jnp.where(present, lax.stop_gradient(weights), 0)
    largest = jnp.max(fixed, axis=0, keepdims=True)
    relative = fixed / jnp.where(largest > 0, largest, 1)
    smallest = jnp.min(jnp.where(present, relative, 1), axis=0, keepdims=True)
    anchor = rule.lowest_fading * jnp.maximum(smallest, 1 / span)
    inverse = jnp.where(present, anchor / relative, jnp.inf)
    snr = mean_snr(jnp.where(present, gains, 0), scenarios.snr_db[None]) / 2
    cell = Cell(
        make_scales(inverse, growth(jnp.where(present, weights, 0))),
        snr[:, None],
        jnp.sum(present, axis=0, dtype=gains.dtype)[None],
    )
    per_trip = current_layout().nodes_per_trip(gains.shape[1], held_per_node(len(gains)))
    return cell, Quadrature(rule, rule.count(1 / anchor[0]), per_trip, gains.dtype)


def held_per_node(users: int) -> int:
    """Intermediate values that a scenario holds for each node, with its derivatives.

    It stops growing at many users: there, wide steps of the scan over them matter more than cache.
    """
    return 32 * min(users, 200)


def integrands(nodes: Nodes, cell: Cell, threshold: Threshold, model: Model) -> tuple[Parts, Parts]:
    """The weighted terms of each user's rates, and of its shares, `[users, nodes, scenarios]`."""
    z = fading_to_reach(nodes.level[None], cell.scales, model.antennas)
    if model.scheme == "rus":
        turn = 1 / jnp.maximum(cell.present, 1)
        others = for_each_user(Rivals(turn, turn * threshold.tested))
    else:
        others = rivals(survival(z, model.antennas), distribution(z, model.antennas), threshold)
    mass = nodes.log_weight[None] * z * density(z, model.antennas)
    first, second = mass * others.none_above, mass * others.unpaired_above
    snr = cell.snr * z
    paired = pair_rate(snr, threshold.alignment.for_each_user(), model)
    rates = Parts(first * log1p(2 * snr), first * paired, second * paired)
    return rates, Parts(first, first, second)
