"""Sum rates on a scenario × SNR × α grid, as matrix products.

On nodes in received gain, the tails do not depend on the SNR, and the rates' slopes do not depend
on the scenario. A chunk of scenarios therefore shares one set of nodes.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.formulas.integrands import steps
from jaxsum._exact.formulas.quadrature import Rule
from jaxsum._exact.formulas.threshold import make_threshold
from jaxsum._exact.kernels import pooled
from jaxsum._exact.kernels.fading import Scales, growth, make_scales
from jaxsum._exact.kernels.footprints import GRID_NODES_A_TRIP
from jaxsum._exact.kernels.integration import in_blocks, node_at, node_table
from jaxsum._exact.kernels.tails import shared_tails
from jaxsum._machine.fusion import stored
from jaxsum._machine.layout import on_cpu
from jaxsum._machine.series import sum_over_table
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios
from jaxsum._model.screening import poison, screen_alpha, screen_gains, screen_snr
from jaxsum._model.units import BITS_PER_NAT, MOST_MEAN_SNR, amplitude

SPAN = 1e34  # Room for the whole promised range at each of a wide range of SNRs.
_LOWEST_ANCHOR = 1e-20


class Axes(NamedTuple):
    """A grid's arguments, with bad values replaced."""

    gains: Array
    alpha: Array
    """`[B or 1, A]`."""
    top_db: Array
    """`[B or 1, 1]`, the highest SNR."""
    below_top: Array
    """`[B or 1, S]`, each SNR as a share of that."""
    valid: Array
    """`[B, S, A]`."""


def screen_axes(chunk: Scenarios) -> Axes:
    """From the arguments of `grid`."""
    gains, good_gains = screen_gains(chunk.gains)
    alpha, good_alpha = screen_alpha(chunk.alpha.T)
    snr_db, good_snr = screen_snr(chunk.snr_db.T)
    top_db = lax.stop_gradient(jnp.max(jnp.where(good_snr, snr_db, -jnp.inf), 1, keepdims=True))
    below_top = amplitude(jnp.where(good_snr, snr_db - top_db, 0)) ** 2
    valid = good_gains[:, None, None] & good_snr[..., None] & good_alpha[:, None]
    return Axes(stored(gains), alpha, top_db, below_top, valid)


def grid(chunk: Scenarios, model: Model) -> Array:
    """`[S, A, B]`, from gains `[K, B]`, α `[A, B or 1]` and SNRs `[S, B or 1]`."""
    axes = screen_axes(chunk)
    gains, alpha, _, below_top, _ = axes
    rule = pooled.rule_for(len(gains), model, gains.dtype, SPAN)
    scales, anchor, count = shared_nodes(axes, rule, pooled.SLOPE_ANCHOR)
    present = pooled.count_users(lax.stop_gradient(gains)[..., None])
    threshold = make_threshold(alpha, present.number, len(gains), model.antennas)
    # Axes: scenarios, then SNRs where they matter, then thresholds.
    inputs = count.astype(gains.dtype), scales, (anchor * below_top)[..., None], present, threshold
    single, paired = sum_over_table(
        functools.partial(_products, model=model),
        in_blocks(node_table(rule, gains.dtype), GRID_NODES_A_TRIP),
        (count + (GRID_NODES_A_TRIP - 1)) // GRID_NODES_A_TRIP,
        inputs,
        per_trip=1,
        width=GRID_NODES_A_TRIP * gains.size,
    )
    rate = BITS_PER_NAT * (stored(threshold.alone)[:, None] * single + paired)
    rate = jnp.where(present.number[:, None] > 0, rate, 0)
    return jnp.moveaxis(poison(rate, axes.valid), 0, -1)


def shared_nodes(axes: Axes, rule: Rule, highest_anchor: float) -> tuple[Scales, Array, Array]:
    """The users' scales, the anchor at the top SNR, and a count of nodes that suits everybody."""
    gains, half, below_top = axes.gains, amplitude(axes.top_db.T), lax.stop_gradient(axes.below_top)
    # The cap keeps one absurd scenario from drawing the nodes away from the others.
    most = jnp.minimum(MOST_MEAN_SNR / below_top.min(1)[None], SPAN)
    snr = jnp.minimum(lax.stop_gradient(gains) * half * half / 2, most)
    weakest = jnp.min(jnp.where(snr > 0, snr, jnp.inf))
    lowest = jnp.maximum(snr.max() / SPAN, _LOWEST_ANCHOR)
    anchor = jnp.clip(rule.lowest_fading * weakest, lowest, highest_anchor)
    scales = make_scales((anchor / snr)[..., None], growth(gains)[..., None])
    return scales, anchor, rule.count(jnp.maximum(snr.max() / anchor, 1))


def _products(block: Array, inputs: Any, model: Model) -> tuple[Array, Array]:
    """R_S as `[B, S, 1]` and (1 − λ)·(R_M1 + R_M2) as `[B, S, A]`, over a block of nodes."""
    count, scales, anchors, present, threshold = inputs
    alignment = jax.tree.map(lambda x: x[..., None, :], threshold.alignment)

    def factors(row: Array) -> tuple[Array, ...]:
        node = node_at(row, count)
        tails = shared_tails(model, node.level, scales, present, threshold)
        in_pair = threshold.in_pair(*tails)
        return tails.first[:, :1], in_pair, *steps(node, anchors, alignment, model)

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
