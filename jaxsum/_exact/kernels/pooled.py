"""The paper's three schemes, as one integral over SNR for the whole cell."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.formulas.band import rivals_in
from jaxsum._exact.formulas.integrands import over_snr, steps
from jaxsum._exact.formulas.quadrature import Node, Rule, make_rule
from jaxsum._exact.formulas.ranking import Headcount, headcount
from jaxsum._exact.formulas.threshold import Parts, Threshold
from jaxsum._exact.kernels.fading import Scales, growth, make_scales
from jaxsum._exact.kernels.integration import Quadrature, lay_nodes
from jaxsum._exact.kernels.tails import cell_tails
from jaxsum._machine.folds import groups_of, reduce_over
from jaxsum._machine.fusion import stored
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios
from jaxsum._model.units import amplitude, mean_snr

SPAN = 1e17
"""The strongest user's scale, in anchors, at most: past both the SNRs and the spreads in range."""
SLOPE_ANCHOR = 2.5
"""The rates' slopes bend near an SNR of 1, which the nodes just below this still resolve."""


class Cell(NamedTuple):
    """A chunk of cells, `[K, B]` or `[B]`."""

    scales: Scales
    """Each user's mean SNR per antenna as one of a pair, in anchors."""
    anchor: Array
    """The SNR at level 1."""
    present: Headcount


def rule_for(users: int, model: Model, dtype: Any, span: float = SPAN) -> Rule:
    """The nodes for cells of up to this many users."""
    return make_rule(rivals_in(users, model), model.antennas, dtype, span)


def count_users(gains: Array) -> Headcount:
    """Those present in each cell of `[K, ...]`."""
    return headcount(stored(reduce_over(jnp.add, gains, of=jnp.sign)), len(gains))


def make_cell(scenarios: Scenarios, model: Model) -> tuple[Cell, Quadrature]:
    """Lay each scenario's nodes from below its weakest user to above its strongest."""
    rule = rule_for(len(scenarios.gains), model, scenarios.gains.dtype)

    def anchor_at(weakest: Array, top_snr: Array) -> Array:
        return jnp.minimum(rule.lowest_fading * weakest, SLOPE_ANCHOR / top_snr)

    return place(scenarios, rule, anchor_at)


def place(
    scenarios: Scenarios, rule: Rule, anchor_at: Callable[[Array, Array], Array]
) -> tuple[Cell, Quadrature]:
    """`anchor_at` takes the weakest gain and the strongest user's SNR, and gives the anchor."""
    scenarios = scenarios._replace(gains=stored(scenarios.gains))
    gains, snr_db = lax.stop_gradient((scenarios.gains, scenarios.snr_db))
    inverse, anchor, top_snr = in_anchors(gains, snr_db, rule.lowest_fading, anchor_at)
    snr_growth = stored(amplitude(scenarios.snr_db - snr_db) ** 2)
    scales = make_scales(inverse, growth(scenarios.gains) * snr_growth[None])
    cell = Cell(scales, anchor * top_snr, count_users(gains))
    return cell, lay_nodes(rule, 1 / anchor, len(gains), groups_of(len(gains)))


def in_anchors(
    gains: Array, snr_db: Array, highest: float, anchor_at: Callable[[Array, Array], Array]
) -> tuple[Array, Array, Array]:
    """The anchor over each gain, the anchor over the strongest, and the strongest user's SNR."""
    strongest = reduce_over(jnp.maximum, gains)
    strongest = stored(jnp.where(strongest > 0, strongest, 1))
    weakest = reduce_over(jnp.minimum, gains, of=lambda g: jnp.where(g > 0, g, jnp.inf))
    top_snr = mean_snr(strongest, snr_db) / 2
    # In units of the strongest user, so that the size of real gains never shows.
    anchor = anchor_at(weakest / strongest, top_snr)
    anchor = stored(jnp.clip(anchor, 1 / SPAN, highest))
    inverse = anchor[None] * (strongest[None] / gains)  # Infinite for an absent user.
    return inverse, anchor, top_snr


def integrands(node: Node, cell: Cell, threshold: Threshold, model: Model) -> Parts:
    """What this node adds to the three rates."""
    tails = cell_tails(model, node.level, cell.scales, cell.present, threshold)
    return over_snr(tails, *steps(node, cell.anchor, threshold.alignment, model))
