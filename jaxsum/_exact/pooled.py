"""The paper's three schemes, as one integral over SNR for the whole cell.

A served user's mean rate is the integral of the rate's slope times that user's tail probability.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsum._exact.fading import Scales, fading_to_reach, growth, make_scales, survival
from jaxsum._exact.pairing import pair_slope
from jaxsum._exact.quadrature import Nodes, Quadrature, Rule, make_rule
from jaxsum._exact.ranking import Tails, own_tails, rivals_by_removal, served_tails
from jaxsum._exact.threshold import Parts, Threshold
from jaxsum._model.batching import Scenarios, for_each_user
from jaxsum._model.choices import Model
from jaxsum._model.folds import GROUP
from jaxsum._model.fusion import over_users, stored
from jaxsum._model.layout import current_layout
from jaxsum._model.units import MOST_MEAN_SNR, amplitude, mean_snr

SPAN = 1e17
"""The strongest user's scale, in anchors, at most: past both the SNRs and the spreads in range."""
SLOPE_ANCHOR = 2.5
"""The rates' slopes bend near an SNR of 1, which the nodes just below this still resolve."""


class Cell(NamedTuple):
    """A chunk of cells, with axes `[users, nodes, scenarios]` or `[nodes, scenarios]`."""

    scales: Scales
    """Each user's mean SNR per antenna as one of a pair, in anchors."""
    anchor: Array
    """The SNR at level 1."""
    present: Array
    """The number of users."""


def rule_for(users: int, model: Model, dtype: Any, span: float = SPAN) -> Rule:
    """The nodes for cells of up to this many users."""
    rivals = 1 if model.scheme == "rus" else users
    return make_rule(rivals, model.antennas, dtype, span)


def make_cell(scenarios: Scenarios, model: Model) -> tuple[Cell, Quadrature]:
    """Lay each scenario's nodes from below its weakest user to above its strongest."""
    gains, snr_db = lax.stop_gradient((scenarios.gains, scenarios.snr_db))
    rule = rule_for(len(gains), model, gains.dtype)
    strongest = over_users(jnp.maximum, gains)
    strongest = stored(jnp.where(strongest > 0, strongest, 1))
    weakest = over_users(jnp.minimum, gains, of=lambda g: jnp.where(g > 0, g, jnp.inf))
    top_snr = mean_snr(strongest, snr_db) / 2
    # In units of the strongest user, so that the size of real gains never shows.
    anchor = jnp.minimum(rule.lowest_fading * (weakest / strongest), SLOPE_ANCHOR / top_snr)
    anchor = stored(jnp.clip(anchor, 1 / SPAN, rule.lowest_fading))
    inverse = anchor[None] * (strongest[None] / gains)  # Infinite for an absent user.
    snr_growth = amplitude(scenarios.snr_db - snr_db) ** 2
    cell = Cell(
        make_scales(inverse, growth(scenarios.gains) * snr_growth[None]),
        (anchor * top_snr)[None],
        stored(over_users(jnp.add, gains, of=jnp.sign))[None],
    )
    per_trip = current_layout().nodes_per_trip(len(anchor), len(gains))
    groups = max(1, len(gains) // GROUP)
    return cell, Quadrature(rule, rule.count(1 / anchor), per_trip, gains.dtype, groups)


def above(level: Array, scales: Scales, antennas: int) -> Array:
    """U, the chance that a user's SNR exceeds `level`."""
    return survival(fading_to_reach(level, scales, antennas), antennas)


def integrands(nodes: Nodes, cell: Cell, threshold: Threshold, model: Model) -> Parts:
    """The weighted terms of the three rates at these nodes, `[nodes, scenarios]`."""
    tails = cell_tails(model, nodes.level, cell.scales, cell.present, threshold)
    return weigh_tails(tails, nodes, cell.anchor, threshold, model)


def tails_at_many_thresholds(
    nodes: Nodes, scales: Scales, present: Array, threshold: Threshold, model: Model
) -> Tails:
    """The tails, `[thresholds, nodes, scenarios]`. U does not depend on α, so it is kept."""
    everyone = stored(above(nodes.level[None], scales, model.antennas))
    return served_tails(model.scheme, lambda above: above, everyone, present, threshold)


def weigh_tails(
    tails: Tails, nodes: Nodes, anchor: Array, threshold: Threshold, model: Model
) -> Parts:
    """Multiply tail probabilities by the slopes of the rates."""
    single, paired = slopes(nodes, anchor, threshold, model)
    return Parts(single * tails.first, paired * tails.first, paired * tails.second)


def slopes(nodes: Nodes, anchor: Array, threshold: Threshold, model: Model) -> tuple[Array, Array]:
    """What a node adds to the rate of a user above it: served alone, and in a pair."""
    snr = jnp.minimum(nodes.level * anchor, 100 * MOST_MEAN_SNR)
    width = nodes.log_weight * snr
    return width / (0.5 + snr), width * pair_slope(snr, threshold.alignment, model)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def cell_tails(
    model: Model, level: Array, scales: Scales, present: Array, threshold: Threshold
) -> Tails:
    """The tails at each level. Its derivative takes all users at once, not one after another."""
    above_of = functools.partial(above, level, antennas=model.antennas)
    return served_tails(model.scheme, above_of, scales, present, threshold)


def _cell_tails_jvp(model: Model, primals: Any, tangents: Any) -> tuple[Tails, Tails]:
    level, scales, present, threshold = primals
    _, d_scales, _, d_threshold = tangents

    everyone, d_everyone = jax.jvp(
        lambda scales: above(level[None], scales, model.antennas), (scales,), (_filled(d_scales),)
    )

    def of_threshold(threshold: Threshold) -> Tails:
        return served_tails(model.scheme, lambda above: above, kept, present, threshold)

    kept = stored(everyone)
    tails, change = jax.jvp(of_threshold, (threshold,), (_filled(d_threshold),))
    if isinstance(d_scales.log, SymbolicZero):
        return tails, change
    tails, everyone = jax.tree.map(stored, tails), kept
    if model.scheme == "mus":
        # Both tails are linear in each user's U, and the coefficients are that user's rivals.
        by_user = [x * d_everyone for x in rivals_by_removal(everyone, threshold, tails)]
    else:
        shared = present[None], len(everyone), for_each_user(threshold)
        by_user = jax.jvp(
            lambda x: own_tails(model.scheme, x, *shared), (everyone,), (d_everyone,)
        )[1]
    change = Tails(*(x + y.sum(0) for x, y in zip(change, by_user, strict=True)))
    # In reverse mode, this keeps each user from working out the rates' slopes for itself.
    return tails, jax.jvp(functools.partial(jax.tree.map, stored), (tails,), (change,))[1]


def _filled(tangents: Any) -> Any:
    return jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x, tangents
    )


cell_tails.defjvp(_cell_tails_jvp, symbolic_zeros=True)
