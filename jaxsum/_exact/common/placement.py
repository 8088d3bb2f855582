"""Where the quadrature nodes of a chunk of cells lie: each cell's anchor (see `quadrature.py`).

A *pooled* integral runs over the SNR, for all users at once, as equation (3) of docs/model.md does.
An integral *by user* runs over the ranking metric w·z, as equation (9) does, and serves any
weights. A user's *scale* is the factor of its fading z in that variable: its mean SNR, or its w.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.folds import groups_of, reduce_over
from jaxsum._backend.fusion import stored
from jaxsum._exact.common.fading import (
    Scales,
    density,
    distribution,
    fading_to_reach,
    make_scales,
    survival,
    unit_ratio,
)
from jaxsum._exact.common.quadrature import Node, Quadrature, Rule, lay_nodes, make_rule
from jaxsum._exact.common.ranking import Headcount, count_users, rivals_in
from jaxsum._model.arguments import Scenarios, weight_span
from jaxsum._model.choices import ORDERED, Model
from jaxsum._model.power import power_rule
from jaxsum._model.units import MOST_MEAN_SNR, amplitude, mean_snr

MOST_SNR = 100 * MOST_MEAN_SNR
SPAN = 1e17
"""The strongest user's scale, in anchors, at most: past both the SNRs and the spreads in range."""
SLOPE_ANCHOR = 2.5
"""The rates' slopes bend near an SNR of 1, which the nodes just below this still resolve."""
WEIGHTED_REFINEMENT = 1.6
"""A strong user of small weight may carry the sum rate in the rare draws that it wins. The
integrand of so rare an event is narrower than any that the rule is made for."""


class PooledCell(NamedTuple):
    """A chunk of cells, `[K, B]` or `[B]`."""

    scales: Scales
    """Each user's mean SNR per antenna, in units of the anchor."""
    anchor: Array
    """The SNR at level 1, at the share of the power that the nodes were laid for."""
    present: Headcount


def pooled_rule(users: int, model: Model, dtype: Any, span: float = SPAN) -> Rule:
    """The nodes for cells of up to this many users."""
    return make_rule(rivals_in(users, model), model.antennas, dtype, span)


def pooled_cell(scenarios: Scenarios, model: Model) -> tuple[PooledCell, Quadrature]:
    """Lay each scenario's nodes from below its weakest user to above its strongest."""
    rule = pooled_rule(len(scenarios.gains), model, scenarios.gains.dtype)

    def anchor_at(weakest: Array, top_snr: Array) -> Array:
        return jnp.minimum(rule.lowest_fading * weakest, SLOPE_ANCHOR / top_snr)

    return place_pooled(scenarios, rule, anchor_at, power_rule(model).pair_share)


def place_pooled(
    scenarios: Scenarios, rule: Rule, anchor_at: Callable[[Array, Array], Array], share: float
) -> tuple[PooledCell, Quadrature]:
    """`pooled_cell` on any rule, for SNRs at this `share` of the power. See `in_anchors`."""
    scenarios = scenarios._replace(gains=stored(scenarios.gains))
    gains, snr_db = lax.stop_gradient((scenarios.gains, scenarios.snr_db))
    inverse, anchor, top_snr = in_anchors(gains, snr_db, rule.lowest_fading, anchor_at, share)
    snr_growth = stored(amplitude(scenarios.snr_db - snr_db) ** 2)
    scales = make_scales(inverse, unit_ratio(scenarios.gains) * snr_growth[None])
    cell = PooledCell(scales, anchor * top_snr, count_users(gains))
    return cell, lay_nodes(rule, 1 / anchor, len(gains), groups_of(len(gains)))


def in_anchors(
    gains: Array,
    snr_db: Array,
    highest: float,
    anchor_at: Callable[[Array, Array], Array],
    share: float,
) -> tuple[Array, Array, Array]:
    """The anchor over each gain, the anchor over the strongest gain, and the strongest user's SNR.

    `anchor_at` gives the second, from the weakest gain over the strongest and from that SNR, which
    is at this `share` of the power. The anchor is kept below `highest`.
    """
    strongest = reduce_over(jnp.maximum, gains)
    strongest = stored(jnp.where(strongest > 0, strongest, 1))
    weakest = reduce_over(jnp.minimum, gains, of=lambda g: jnp.where(g > 0, g, jnp.inf))
    top_snr = mean_snr(strongest, snr_db) * share
    # In units of the strongest user, so that the size of real gains never shows.
    anchor = anchor_at(weakest / strongest, top_snr)
    anchor = stored(jnp.clip(anchor, 1 / SPAN, highest))
    inverse = anchor[None] * (strongest[None] / gains)  # Infinite for an absent user.
    return inverse, anchor, top_snr


def values_by_user(users: int) -> int:
    """The values that a CPU holds for each node of the integral by user, with its derivatives.

    It stops growing at many users: there, wide steps of the scan over them matter more than cache.
    """
    return 32 * min(users, 200)


class UserCell(NamedTuple):
    """A chunk of cells, `[K, B]` or `[B]`."""

    scales: Scales
    """Each user's weight, in anchors."""
    snr: Array
    """Each user's mean SNR per antenna, with all the power."""
    present: Headcount


def user_cell(
    scenarios: Scenarios, model: Model, rough: bool = False, make: Callable[..., Rule] = make_rule
) -> tuple[UserCell, Quadrature]:
    """Lay each scenario's nodes from below its smallest weight to above its largest.

    `rough` takes the few nodes that float32 needs in ordinary cells, whatever the precision.
    """
    refine = (
        1.0 if rough else {"weighted": WEIGHTED_REFINEMENT, ORDERED: 1.0}.get(model.scheme, 1.15)
    )
    rule = functools.partial(
        make, rivals_in(len(scenarios.gains), model), model.antennas, refine=refine
    )
    return place_by_user(scenarios, model, jnp.float32 if rough else scenarios.gains.dtype, rule)


def place_by_user(
    scenarios: Scenarios, model: Model, accuracy: Any, make: Callable[..., Rule]
) -> tuple[UserCell, Quadrature]:
    """`user_cell` on any rule, which `make` gives for the precision and the span of the weights."""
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
    snr = mean_snr(jnp.where(present, gains, 0), scenarios.snr_db[None])
    scales = make_scales(inverse, unit_ratio(jnp.where(present, weights, 0)))
    cell = UserCell(scales, snr, count_users(lax.stop_gradient(gains)))
    return cell, lay_nodes(rule, 1 / anchor[0], values_by_user(len(gains)))


def at_block(nodes: Node, cell: UserCell, antennas: int) -> tuple[Array, Array, Array, Array]:
    """`[K, n, B]`: each user's fading at n nodes, its mass, and the chances above and below it."""
    spread = Scales(*(x[:, None] for x in cell.scales))
    z = fading_to_reach(nodes.level[None], spread, antennas)
    above, below = (stored(of(z, antennas)) for of in (survival, distribution))
    return z, nodes.log_weight[None] * z * density(z, antennas), above, below
