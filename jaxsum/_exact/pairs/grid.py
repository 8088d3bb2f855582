"""Sum rates of pairs on a scenario × SNR × α grid, as matrix products.

On nodes in received gain, the ranking does not depend on the SNR, and the rate does not depend on
the scenario. A chunk of scenarios therefore shares one set of nodes. Under general weights each
user meets its rivals at a level of its own, so a node costs O(K²).

So equation (3) of docs/model.md splits: tails by scenario and α, times slopes by SNR and α.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.folds import reduce_over
from jaxsum._backend.fusion import is_few, stored
from jaxsum._backend.series import sum_over_table
from jaxsum._backend.tiling import MemoryEstimate, on_cpu
from jaxsum._exact.common.fading import (
    Scales,
    density,
    distribution,
    fading_to_reach,
    highest_fading,
    make_scales,
    survival,
    unit_ratio,
)
from jaxsum._exact.common.placement import MOST_SNR, SLOPE_ANCHOR, WEIGHTED_REFINEMENT, pooled_rule
from jaxsum._exact.common.quadrature import Rule, in_blocks, make_rule, node_at, node_table
from jaxsum._exact.common.ranking import Rivals, count_users
from jaxsum._exact.common.threshold import make_threshold
from jaxsum._exact.pairs.beamformers import PAIRINGS
from jaxsum._exact.pairs.integrands import rate_increments
from jaxsum._exact.pairs.tails import shared_tails
from jaxsum._model.arguments import (
    Scenarios,
    nan_unless,
    sanitise_weights,
    sanitised,
    unless_waiting,
)
from jaxsum._model.choices import Model
from jaxsum._model.power import power_rule
from jaxsum._model.units import BITS_PER_NAT, MOST_MEAN_SNR, amplitude

GRID_BLOCK = 20
_GRID_SPAN = 1e34  # Covers the whole promised range at each of a wide range of SNRs.
_LOWEST_ANCHOR = 1e-20


def pooled_grid_memory(
    users: int, model: Model, alphas: int, snrs: int, shared: bool
) -> MemoryEstimate:
    """The memory estimate of a grid. Unless its axes are `shared`, each scenario has its slopes."""
    held = 4 * alphas * (snrs + GRID_BLOCK) + 2 * users * GRID_BLOCK
    if not is_few(users):
        held += users * alphas * GRID_BLOCK // (1 if model.scheme == "cus" else 4)
    if not shared:
        held += (2 if model.antennas == 2 else 16) * GRID_BLOCK * snrs * alphas
    return MemoryEstimate(held, held)


def weighted_grid_memory(
    users: int, model: Model, alphas: int, snrs: int, shared: bool
) -> MemoryEstimate:
    """The memory estimate of a grid in which each user has all others as rivals."""
    held = 4 * alphas * snrs + users * (4 * users + 2 * alphas)
    if not shared:
        held += (2 if model.antennas == 2 else 16) * snrs * alphas
    return MemoryEstimate(held, held + users * users * alphas)


class _Axes(NamedTuple):
    """A grid's arguments, with bad values replaced."""

    gains: Array
    alpha: Array
    """`[B or 1, A]`, the thresholds."""
    top_db: Array
    """`[B or 1, 1]`, the highest SNR."""
    below_top: Array
    """`[B or 1, S]`, each SNR as a share of that."""
    valid: Array
    """`[B, S, A]`, whether each point's arguments make sense."""


def _grid_axes(chunk: Scenarios) -> _Axes:
    """A grid's axes, with stand-ins for bad values."""
    gains, good_gains = sanitised("gains", chunk.gains)
    alpha, good_alpha = sanitised("alpha", chunk.alpha.T)
    snr_db, good_snr = sanitised("snr_db", chunk.snr_db.T)
    top_db = lax.stop_gradient(jnp.max(jnp.where(good_snr, snr_db, -jnp.inf), 1, keepdims=True))
    below_top = amplitude(jnp.where(good_snr, snr_db - top_db, 0)) ** 2
    valid = good_gains[:, None, None] & good_snr[..., None] & good_alpha[:, None]
    return _Axes(stored(gains), alpha, top_db, below_top, valid)


def pooled_grid(chunk: Scenarios, model: Model) -> Array:
    """`[S, A, B]`, from gains `[K, B]`, α `[A, B or 1]` and SNRs `[S, B or 1]`."""
    axes = _grid_axes(chunk)
    gains, alpha, _, below_top, _ = axes
    rule = pooled_rule(len(gains), model, gains.dtype, _GRID_SPAN)
    scales, anchor, count = _shared_nodes(axes, rule, SLOPE_ANCHOR, model)
    present = count_users(lax.stop_gradient(gains)[..., None])
    threshold = make_threshold(alpha, present.number, len(gains), model.antennas)
    # Axes: scenarios, then SNRs where they matter, then thresholds.
    inputs = count.astype(gains.dtype), scales, (anchor * below_top)[..., None], present, threshold
    single, paired = sum_over_table(
        functools.partial(_products, model=model),
        in_blocks(node_table(rule, gains.dtype), GRID_BLOCK),
        (count + (GRID_BLOCK - 1)) // GRID_BLOCK,
        inputs,
        per_iteration=1,
        width=GRID_BLOCK * gains.size,
    )
    rate = BITS_PER_NAT * (stored(threshold.alone)[:, None] * single + paired)
    rate = jnp.where(present.number[:, None] > 0, rate, 0)
    return jnp.moveaxis(nan_unless(rate, axes.valid), 0, -1)


def _shared_nodes(
    axes: _Axes, rule: Rule, highest_anchor: float, model: Model
) -> tuple[Scales, Array, Array]:
    """The users' scales, the anchor at the top SNR, and a count of nodes that suits everybody."""
    gains, half, below_top = axes.gains, amplitude(axes.top_db.T), lax.stop_gradient(axes.below_top)
    # The cap keeps one absurd scenario from drawing the nodes away from the others.
    most = jnp.minimum(MOST_MEAN_SNR / below_top.min(1)[None], _GRID_SPAN)
    snr = jnp.minimum(power_rule(model).in_a_pair(lax.stop_gradient(gains) * half * half), most)
    weakest = jnp.min(jnp.where(snr > 0, snr, jnp.inf))
    lowest = jnp.maximum(snr.max() / _GRID_SPAN, _LOWEST_ANCHOR)
    anchor = jnp.clip(rule.lowest_fading * weakest, lowest, highest_anchor)
    scales = make_scales((anchor / snr)[..., None], unit_ratio(gains)[..., None])
    return scales, anchor, rule.count(jnp.maximum(snr.max() / anchor, 1))


def _products(block: Array, inputs: Any, model: Model) -> tuple[Array, Array]:
    """R_S as `[B, S, 1]` and (1 − λ)·(R_M1 + R_M2) as `[B, S, A]`, over a block of nodes."""
    count, scales, anchors, present, threshold = inputs
    alignment = jax.tree.map(lambda x: x[..., None, :], threshold.alignment)

    def factors(row: Array) -> tuple[Array, ...]:
        node = node_at(row, count)
        tails = shared_tails(model, node.level, scales, present, threshold)
        in_pair = threshold.in_pair(*tails)
        return tails.first[:, :1], in_pair, *rate_increments(node, anchors, alignment, model)

    alone, in_pair, single, paired = jax.vmap(factors)(block)
    return _product(alone, single), _product(in_pair, paired)


def _product(tails: Array, slopes: Array) -> Array:
    """`[B, S, A]` from `[n, B, A]` and `[n, B or 1, S, A]`: a matrix product for each α.

    Written out, it leaves the result in the caller's order. A `dot` would put α first, and the
    transposition after it costs as much as the product.
    """
    if not on_cpu():
        return (tails[:, :, None] * slopes).sum(0)
    pairs = zip(stored(tails), stored(slopes), strict=True)
    return functools.reduce(jnp.add, (tail[:, None] * slope for tail, slope in pairs))


@functools.cache
def _weighted_rule(users: int, antennas: int, dtype: Any) -> Rule:
    """A rival may stand anywhere in a user's fading, so the even nodes span all of that."""
    rule = make_rule(users, antennas, dtype, 30 * _GRID_SPAN, True, WEIGHTED_REFINEMENT)
    deeper = (1e-2 if dtype == jnp.float32 else 1e-3) ** (2 / antennas)
    highest = min(highest_fading(jnp.zeros((), dtype), antennas), 30 * rule.highest_fading)
    return dataclasses.replace(
        rule, lowest_fading=deeper * rule.lowest_fading, highest_fading=highest
    )


def weighted_grid(chunk: Scenarios, model: Model) -> Array:
    """`[S, A, B]`, from gains and weights `[K, B]`, α `[A, B or 1]` and SNRs `[S, B or 1]`."""
    assert chunk.weights is not None
    axes = _grid_axes(chunk)
    axes = axes._replace(gains=unless_waiting(axes.gains, chunk.weights))
    gains, rule = axes.gains, _weighted_rule(len(axes.gains), model.antennas, axes.gains.dtype)
    weights, good_weights = sanitise_weights(chunk.weights, gains > 0)
    scales, anchor, count = _shared_nodes(axes, rule, jnp.inf, model)
    scales = jax.tree.map(lambda x: x[..., 0], scales)
    present = count_users(lax.stop_gradient(gains))
    # These leave out the number of users, so that all scenarios may share them.
    threshold = make_threshold(axes.alpha.T, jnp.ones_like(axes.alpha.T), 1, model.antennas)
    alone = make_threshold(axes.alpha.T, present.number[None], len(gains), model.antennas).alone
    rivals = _rival_scales(scales, gains, weights)
    snrs = (anchor * axes.below_top).T[:, None]
    rate = sum_over_table(
        functools.partial(_weighted_node, model=model),
        node_table(rule, gains.dtype),
        count,
        (count.astype(gains.dtype), scales, rivals, snrs, threshold, alone),
        per_iteration=1,
        width=rivals.inverse.size,
    )
    rate = jnp.where(present.number[None, None] > 0, BITS_PER_NAT * rate, 0)
    return nan_unless(rate, jnp.moveaxis(axes.valid, 0, -1) & good_weights[None, None])


def _rival_scales(scales: Scales, gains: Array, weights: Array) -> Scales:
    """`[J, K, B]`: rival j's weight, in units of the received gain of user k."""
    fixed, growth = lax.stop_gradient(weights), unit_ratio(weights)
    inverse = lax.stop_gradient(scales.inverse)[None] * (fixed[None] / fixed[:, None])
    is_rival = (gains > 0)[:, None] & ~jnp.eye(len(gains), dtype=bool)[..., None]
    moved = unit_ratio(gains)[None] * (growth[:, None] / growth[None])
    return make_scales(jnp.where(is_rival, inverse, jnp.inf), moved)


def _weighted_node(row: Array, inputs: Any, model: Model) -> Array:
    count, scales, rivals, snrs, threshold, alone = inputs
    node, antennas = node_at(row, count), model.antennas
    own = fading_to_reach(node.level, scales, antennas)
    is_there = own < highest_fading(own, antennas)
    mass = stored(jnp.where(is_there, node.log_weight * own * density(own, antennas), 0))
    z = fading_to_reach(node.level, rivals, antennas)
    is_rival = rivals.inverse < 1e29
    above = stored(jnp.where(is_rival, survival(z, antennas), 0))
    below = stored(jnp.where(is_rival, distribution(z, antennas), 1))
    passing, failing = threshold.passing[None], threshold.failing[None]

    def add(seen: Rivals, rival: tuple[Array, Array]) -> tuple[Rivals, None]:
        (none, unpaired), (above, below) = seen, (x[:, None] for x in rival)
        return Rivals(none * below, unpaired * (failing + passing * below) + none * above), None

    start = Rivals(mass[:, None], jnp.zeros((len(mass), *alone.shape), mass.dtype))
    seen = lax.scan(add, start, (above, below), unroll=is_few(len(mass)))[0]
    first, second = (stored(reduce_over(jnp.add, stored(x))) for x in seen)
    snr = jnp.minimum(node.level * snrs, MOST_SNR)
    alignment = threshold.alignment.for_each_user()
    paired = stored(PAIRINGS[model.beamformer].rate(snr, alignment, antennas))
    in_pair = stored((1 - alone) * first + threshold.passing * second)
    single = stored(power_rule(model).rate_alone(snr))
    return (alone * first)[None] * single + in_pair[None] * paired
