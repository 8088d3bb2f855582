"""What the gains decide: Φ[r, j], the mean of log(1 + SNR·b_j) for the user of rank r.

This is the integral in equation (9) of docs/model.md, at each of the J levels b_j of `zf_gain.py`.
Under `mus` the rank follows the SNR, so one integral over the SNR serves all users. Under other
schemes each user has its own, over its fading z, with the chance that m = r − 1 others rank above.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.elementary import is_single, log1p
from jaxsum._backend.folds import sum_over
from jaxsum._backend.fusion import stored
from jaxsum._exact.common.fading import Scales, chance_above, density, fading_to_reach, survival
from jaxsum._exact.common.placement import (
    MOST_SNR,
    SPAN,
    PooledCell,
    UserCell,
    at_block,
    place_pooled,
    user_cell,
)
from jaxsum._exact.common.polynomials import (
    lanewise_product,
    multiply_out,
    multiply_out_all_but_each,
    table_product,
    weigh_all_but_each,
)
from jaxsum._exact.common.quadrature import Node, Quadrature, integrate_blocks, make_even_rule
from jaxsum._exact.common.ranking import Headcount
from jaxsum._model.arguments import Scenarios
from jaxsum._model.choices import Model

NODES_A_BLOCK = 8


def below_first_node(snr: Array, step: float) -> Array:
    """Σ step·x / (1 + x) over all the even nodes below the one at `snr`, by Euler and Maclaurin."""
    edge = snr * math.exp(-step / 2)
    curvature = edge / (1 + edge) / (1 + edge)
    return log1p(edge) - curvature * (step**2 / 24 - 7 * step**4 / 5760 * (1 - 6 * curvature))


class RankTerms(NamedTuple):
    """Each user at a block of n values of the ranking metric."""

    rivals: Array
    """`[K or 1, K, n, B]`, the chance that exactly 0, 1, ... of the others are above."""
    mass: Array
    """`[K, n, B]`, the chance of that fading."""
    rates: Array
    """`[K, J, n, B]`, log(1 + SNR·b_j) at it."""


def rates_by_rank(
    scenarios: Scenarios, levels: np.ndarray, model: Model
) -> tuple[Array, Headcount]:
    """Φ as `[K, J, B]`, and who is there."""
    return (_over_snr if model.scheme == "mus" else _over_fading)(scenarios, levels, model)


def _over_snr(scenarios: Scenarios, levels: np.ndarray, model: Model) -> tuple[Array, Headcount]:
    """Ranked by SNR, rank r is above x if at least r users are. That pools all users."""
    users = len(scenarios.gains)
    cell, quadrature = pooled_group_cell(scenarios, model)

    def terms(nodes: Node, cell: PooledCell) -> Array:
        above = stored(chance_above(nodes.level[None], _spread(cell.scales), model.antennas))
        exactly = multiply_out(1 - above, above, users + 1)[1:]
        return lanewise_product(exactly, _steps(nodes, cell, levels))

    by_count = integrate_blocks(terms, cell, quadrature, NODES_A_BLOCK)
    first = cell.anchor[None] * levels.astype(by_count.dtype)[:, None]
    below = below_first_node(first, quadrature.rule.step)
    return table_product(np.triu(np.ones((users, users))), by_count) + below[None], cell.present


def gradient_over_snr(
    scenarios: Scenarios, weights: Array, levels: np.ndarray, model: Model
) -> Array:
    """`[K, B]`, the derivative of Σ Φ·ω under mus in the logarithm of each user's SNR.

    A user who rises past x takes the count of those above from m to m + 1, which adds rank m + 1.
    """

    def terms(nodes: Node, inputs: tuple[PooledCell, Array]) -> Array:
        cell, weights = inputs
        z = fading_to_reach(nodes.level[None], _spread(cell.scales), model.antennas)
        above = stored(survival(z, model.antennas))
        by_rank = stored(lanewise_product(weights, _steps(nodes, cell, levels).swapaxes(0, 1)))
        added = stored(weigh_all_but_each(1 - above, above, by_rank))
        return sum_over(jnp.multiply, 1, stored(z * density(z, model.antennas)), added)

    cell, quadrature = pooled_group_cell(scenarios, model)
    return integrate_blocks(terms, (cell, weights), quadrature, NODES_A_BLOCK)


def pooled_group_cell(scenarios: Scenarios, model: Model) -> tuple[PooledCell, Quadrature]:
    """Lay the nodes of the integral over the SNR."""
    users, dtype = len(scenarios.gains), scenarios.gains.dtype
    rule = make_even_rule(users, model.antennas, model.max_users, dtype, SPAN)
    negligible = 1e-8 if is_single(scenarios.gains) else 1e-11

    def anchor_at(weakest: Array, top_snr: Array) -> Array:
        return jnp.maximum(rule.lowest_fading * weakest, negligible / jnp.maximum(top_snr, 1))

    return place_pooled(scenarios, rule, anchor_at, share=1)


def _steps(nodes: Node, cell: PooledCell, levels: np.ndarray) -> Array:
    """`[n, J, B]`, what each node adds to log(1 + SNR·b_j) for a user above it."""
    snr = jnp.minimum(nodes.level * cell.anchor[None], MOST_SNR)
    received = snr[:, None] * levels.astype(snr.dtype)[None, :, None]
    return nodes.log_weight[:, None] * received / (1 + received)


def _over_fading(scenarios: Scenarios, levels: np.ndarray, model: Model) -> tuple[Array, Headcount]:
    def terms(nodes: Node, cell: UserCell) -> Array:
        rivals, mass, rates = rank_terms(nodes, cell, levels, model)
        gained = mass[:, None] * rates
        if len(rivals) == 1:
            gained = gained.sum(0, keepdims=True)
        # One product sums over the users and the nodes.
        left, right = (
            x.swapaxes(1, 2).reshape(-1, x.shape[1], x.shape[3]) for x in (rivals, gained)
        )
        return lanewise_product(left.swapaxes(0, 1), right)

    cell, quadrature = group_cell(scenarios, model)
    return integrate_blocks(terms, cell, quadrature, NODES_A_BLOCK), cell.present


def group_cell(
    scenarios: Scenarios, model: Model, rough: bool = False
) -> tuple[UserCell, Quadrature]:
    """Lay the nodes of the integral by user."""
    rule = functools.partial(make_even_rule, served=model.max_users)
    return user_cell(scenarios, model, rough, rule)


def rank_terms(nodes: Node, cell: UserCell, levels: np.ndarray, model: Model) -> RankTerms:
    """The factors of equation (9) of docs/model.md, at a block of nodes."""
    z, mass, above, below = at_block(nodes, cell, model.antennas)
    rivals = rivals_under(model)(above, below, cell.present)
    snr = (cell.snr[:, None] * z)[:, None]
    return RankTerms(rivals, mass, log1p(snr * levels.astype(z.dtype)[None, :, None, None]))


def _spread(scales: Scales) -> Scales:
    return Scales(*(x[:, None] for x in scales))


def _by_weight(above: Array, below: Array, _present: Headcount) -> Array:
    return multiply_out_all_but_each(below, above)


def _by_fading(above: Array, below: Array, present: Headcount) -> Array:
    """All who are present have the same chance to be above, and an absent user has none."""
    others = jnp.arange(1, len(above) + 1, dtype=above.dtype)[:, None, None]
    is_there = others < present.number[None, None]
    above, below = above.max(0, keepdims=True), below.min(0, keepdims=True)
    return multiply_out(jnp.where(is_there, below, 1), jnp.where(is_there, above, 0), len(others))[
        None
    ]


def _by_chance(above: Array, _below: Array, present: Headcount) -> Array:
    return jnp.broadcast_to(present.share, (1, *above.shape))


def rivals_under(model: Model) -> Callable[[Array, Array, Headcount], Array]:
    """What gives `RankTerms.rivals`, from each user's chances to be above and below."""
    return {"rus": _by_chance, "cus": _by_fading}.get(model.scheme, _by_weight)
