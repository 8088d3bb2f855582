"""Sum rates on a scenario × SNR × α grid, as matrix products.

On nodes in received gain, the tails do not depend on the SNR, and the rates' slopes do not depend
on the scenario. A chunk of scenarios therefore shares one set of nodes.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact import pooled, programs
from jaxsum._exact.fading import Scales, growth, make_scales
from jaxsum._exact.quadrature import Nodes, Quadrature, integrate
from jaxsum._exact.threshold import Threshold, make_threshold
from jaxsum._model.batching import Scenarios, map_chunks
from jaxsum._model.choices import Model
from jaxsum._model.fusion import stored
from jaxsum._model.layout import current_layout
from jaxsum._model.screening import poison, screen_alpha, screen_gains, screen_snr
from jaxsum._model.units import BITS_PER_NAT, MOST_MEAN_SNR, amplitude

_SPAN = 1e34  # Room for the whole promised range at each of a wide range of SNRs.
_LOWEST_ANCHOR = 1e-20
_NODES_A_TRIP = 20


def sum_rate_grid(scenarios: Scenarios, model: Model) -> Array:
    """`[..., S, A]`, from gains `[..., 1, 1, K]`, alpha `[A]` and snr_db `[S, 1]`."""
    if model.scheme == "weighted" or 0 in scenarios.shape:
        return programs.sum_rate(scenarios, model)
    gains, alpha, snr_db = scenarios.gains[..., 0, 0, :], scenarios.alpha, scenarios.snr_db[:, 0]
    held = 2 * len(alpha) * (len(snr_db) + _NODES_A_TRIP) + scenarios.users * _NODES_A_TRIP
    return map_chunks(
        lambda chunk: _grid(chunk[0], alpha, snr_db, model),
        (gains,),
        (1,),
        gains.shape[:-1],
        current_layout().chunk(2 * held),
    )


def _grid(gains: Array, alpha: Array, snr_db: Array, model: Model) -> Array:
    """`[S, A, B]`, from `[K, B]`, `[A]` and `[S]`."""
    gains, good_gains = screen_gains(gains)
    alpha, good_alpha = screen_alpha(alpha)
    snr_db, good_snr = screen_snr(snr_db)
    top_db = lax.stop_gradient(jnp.max(jnp.where(good_snr, snr_db, -jnp.inf)))
    below_top = amplitude(jnp.where(good_snr, snr_db - top_db, 0)) ** 2
    scales, anchor, quadrature = _shared_nodes(gains, top_db, lax.stop_gradient(below_top), model)
    present = jnp.sum(gains > 0, axis=0, dtype=gains.dtype)[None, :, None]
    threshold = make_threshold(alpha[None, None], present, len(gains), model.antennas)
    inputs = scales, (anchor * below_top)[None, :, None], present, threshold
    single, paired = integrate(functools.partial(_products, model=model), inputs, quadrature)
    rate = BITS_PER_NAT * (stored(threshold.alone)[0, :, None] * single + paired)
    rate = jnp.where(present[0, :, None] > 0, rate, 0)
    valid = good_gains[:, None, None] & good_snr[None, :, None] & good_alpha[None, None]
    return jnp.moveaxis(poison(rate, valid), 0, -1)


def _shared_nodes(
    gains: Array, top_db: Array, below_top: Array, model: Model
) -> tuple[Scales, Array, Quadrature]:
    """The users' scales, the anchor at the top SNR, and nodes that suit every scenario."""
    rule = pooled.rule_for(len(gains), model, gains.dtype, _SPAN)
    half = amplitude(top_db)
    # The cap keeps one absurd scenario from drawing the nodes away from the others.
    most = jnp.minimum(MOST_MEAN_SNR / below_top.min(), _SPAN)
    snr = jnp.minimum(lax.stop_gradient(gains) * half * half / 2, most)
    weakest = jnp.min(jnp.where(snr > 0, snr, jnp.inf))
    lowest = jnp.maximum(snr.max() / _SPAN, _LOWEST_ANCHOR)
    anchor = jnp.clip(rule.lowest_fading * weakest, lowest, pooled.SLOPE_ANCHOR)
    scales = make_scales((anchor / snr)[..., None], growth(gains)[..., None])
    count = rule.count(jnp.maximum(snr.max() / anchor, 1))
    return scales, anchor, Quadrature(rule, count[None], _NODES_A_TRIP, gains.dtype, snr.size)


def _products(
    nodes: Nodes, inputs: tuple[Scales, Array, Array, Threshold], model: Model
) -> tuple[Array, Array]:
    """R_S as `[B, S, 1]` and (1 − λ)·(R_M1 + R_M2) as `[B, S, A]`, over these nodes."""
    scales, anchors, present, threshold = inputs
    nodes = Nodes(*(x[..., None] for x in nodes))
    tails = pooled.tails_at_many_thresholds(nodes, scales, present, threshold, model)
    single, paired = pooled.slopes(nodes, anchors, threshold, model)
    in_pair = threshold.passing * (threshold.tested * tails.first + tails.second)
    return _product(tails.first[..., :1], single), _product(in_pair, paired)


def _product(tails: Array, slopes: Array) -> Array:
    """`[B, S, A]` from `[n, B, A]` and `[n, S, A]`: a matrix product for each α.

    Written out, it leaves the result in the caller's order. A `dot` would put α first, and the
    transposition after it costs as much as the product.
    """
    pairs = zip(stored(tails), stored(slopes), strict=True)
    return functools.reduce(jnp.add, (tail[:, None] * slope[None] for tail, slope in pairs))
