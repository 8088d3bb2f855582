"""Sum rates on a scenario × SNR × α grid, under general weights.

On nodes in received gain, a user's rivals do not depend on the SNR, and its rate there does not
depend on the scenario. Each user meets its rivals at a level of its own, so a node costs O(K²).
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.formulas.fading import highest_fading
from jaxsum._exact.formulas.integrands import MOST_SNR
from jaxsum._exact.formulas.pairing import PAIRINGS
from jaxsum._exact.formulas.quadrature import Rule, make_rule
from jaxsum._exact.formulas.ranking import Rivals
from jaxsum._exact.formulas.threshold import make_threshold
from jaxsum._exact.kernels import fading, pooled
from jaxsum._exact.kernels.grid import SPAN, screen_axes, shared_nodes
from jaxsum._exact.kernels.integration import node_at, node_table
from jaxsum._exact.kernels.per_user import WEIGHTED_REFINEMENT
from jaxsum._machine.elementary import log1p
from jaxsum._machine.folds import reduce_over
from jaxsum._machine.fusion import is_few, stored
from jaxsum._machine.series import sum_over_table
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios
from jaxsum._model.screening import poison, screen_weights
from jaxsum._model.units import BITS_PER_NAT


def pays(users: int, alphas: int, snrs: int) -> bool:
    """Whether this is less work than an integral for each point of the grid."""
    return users <= 64 and users * (8 + alphas) < 5 * snrs * alphas


@functools.cache
def _rule(users: int, antennas: int, dtype: Any) -> Rule:
    """A rival may stand anywhere in a user's fading, so the even nodes span all of that."""
    rule = make_rule(users, antennas, dtype, 30 * SPAN, True, WEIGHTED_REFINEMENT)
    deeper = (1e-2 if dtype == jnp.float32 else 1e-3) ** (2 / antennas)
    highest = min(highest_fading(jnp.zeros((), dtype), antennas), 30 * rule.highest_fading)
    return dataclasses.replace(
        rule, lowest_fading=deeper * rule.lowest_fading, highest_fading=highest
    )


def grid(chunk: Scenarios, model: Model) -> Array:
    """`[S, A, B]`, from gains and weights `[K, B]`, α `[A, B or 1]` and SNRs `[S, B or 1]`."""
    assert chunk.weights is not None
    axes = screen_axes(chunk)
    gains, rule = axes.gains, _rule(len(axes.gains), model.antennas, axes.gains.dtype)
    weights, good_weights = screen_weights(chunk.weights, gains > 0)
    scales, anchor, count = shared_nodes(axes, rule, jnp.inf)
    scales = jax.tree.map(lambda x: x[..., 0], scales)
    present = pooled.count_users(lax.stop_gradient(gains))
    # These leave out the number of users, so that all scenarios may share them.
    threshold = make_threshold(axes.alpha.T, jnp.ones_like(axes.alpha.T), 1, model.antennas)
    alone = make_threshold(axes.alpha.T, present.number[None], len(gains), model.antennas).alone
    rivals = _rival_scales(scales, gains, weights)
    snrs = (anchor * axes.below_top).T[:, None]
    rate = sum_over_table(
        functools.partial(_node, model=model),
        node_table(rule, gains.dtype),
        count,
        (count.astype(gains.dtype), scales, rivals, snrs, threshold, alone),
        per_trip=1,
        width=rivals.inverse.size,
    )
    rate = jnp.where(present.number[None, None] > 0, BITS_PER_NAT * rate, 0)
    return poison(rate, jnp.moveaxis(axes.valid, 0, -1) & good_weights[None, None])


def _rival_scales(scales: fading.Scales, gains: Array, weights: Array) -> fading.Scales:
    """`[J, K, B]`: rival j's weight, in units of the received gain of user k."""
    fixed, growth = lax.stop_gradient(weights), fading.growth(weights)
    inverse = lax.stop_gradient(scales.inverse)[None] * (fixed[None] / fixed[:, None])
    is_rival = (gains > 0)[:, None] & ~jnp.eye(len(gains), dtype=bool)[..., None]
    moved = fading.growth(gains)[None] * (growth[:, None] / growth[None])
    return fading.make_scales(jnp.where(is_rival, inverse, jnp.inf), moved)


def _node(row: Array, inputs: Any, model: Model) -> Array:
    count, scales, rivals, snrs, threshold, alone = inputs
    node, antennas = node_at(row, count), model.antennas
    own = fading.fading_to_reach(node.level, scales, antennas)
    is_there = own < highest_fading(own, antennas)
    mass = stored(jnp.where(is_there, node.log_weight * own * fading.density(own, antennas), 0))
    z = fading.fading_to_reach(node.level, rivals, antennas)
    is_rival = rivals.inverse < 1e29
    above = stored(jnp.where(is_rival, fading.survival(z, antennas), 0))
    below = stored(jnp.where(is_rival, fading.distribution(z, antennas), 1))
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
    return (alone * first)[None] * stored(log1p(2 * snr)) + in_pair[None] * paired
