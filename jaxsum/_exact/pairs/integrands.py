"""What one quadrature node adds to the rates of pairs, in nats.

Over the SNR, it is the rate's slope times the tails F and T: equation (3) of docs/model.md. Over
one user's fading, it is the rate itself times that fading's probability, and times the chance that
the user is served: P as the first, and p·D as the second (see `ranking.py`).
"""

import jax.numpy as jnp
from jax import Array

from jaxsum._backend.folds import unrolled
from jaxsum._exact.common.fading import Scales, density, distribution, fading_to_reach, survival
from jaxsum._exact.common.placement import MOST_SNR, PooledCell, UserCell
from jaxsum._exact.common.quadrature import Node
from jaxsum._exact.common.ranking import Rivals, RunningSum, Tails, add_contribution
from jaxsum._exact.common.threshold import Alignment, Parts, Threshold
from jaxsum._exact.pairs.beamformers import PAIRINGS
from jaxsum._exact.pairs.tails import cell_tails, rivals_of
from jaxsum._model.choices import ORDERED, Model
from jaxsum._model.power import power_rule


def rate_increments(
    node: Node, anchor: Array, alignment: Alignment, model: Model
) -> tuple[Array, Array]:
    """What a node adds to the rate of a user above it: served alone, and in a pair."""
    snr = jnp.minimum(node.level * anchor, MOST_SNR)
    slope = PAIRINGS[model.beamformer].slope(snr, alignment, model.antennas)
    return node.log_weight * power_rule(model).log_slope_alone(snr), node.log_weight * snr * slope


def over_snr(tails: Tails, single: Array, paired: Array) -> Parts:
    """One node of equation (3) of docs/model.md: the rate's increments times the tails."""
    return Parts(single * tails.first, paired * tails.first, paired * tails.second)


def rate_if_above(snr: Array, threshold: Threshold, model: Model) -> Array:
    """The integral of `rate_increments` up to this SNR, where all users are above it."""
    snr = jnp.minimum(snr, MOST_SNR)
    paired = PAIRINGS[model.beamformer].rate(snr, threshold.alignment, model.antennas)
    alone = power_rule(model).rate_alone(snr)
    return threshold.alone * alone + 2 * threshold.passing * threshold.tested * paired


def over_fading(
    mass: Array, snr: Array, others: Rivals, alignment: Alignment, model: Model
) -> tuple[Parts, Parts]:
    """A user's rates and shares, from a fading of this probability that gives it this SNR."""
    first, second = mass * others.none_above, mass * others.unpaired_above
    paired = PAIRINGS[model.beamformer].rate(snr, alignment, model.antennas)
    rates = Parts(first * power_rule(model).rate_alone(snr), first * paired, second * paired)
    return rates, Parts(first, first, second)


def user_contributions(
    mass: Array, snr: Array, threshold: Threshold, model: Model
) -> tuple[Array, Array]:
    """The same fading's part of the sum rate, for each unit of its rivals' P and of their D."""
    paired = PAIRINGS[model.beamformer].rate(snr, threshold.alignment, model.antennas)
    alone, second = power_rule(model).rate_alone(snr), threshold.passing * paired
    return mass * (threshold.alone * alone + threshold.tested * second), mass * second


def pooled_integrands(node: Node, cell: PooledCell, threshold: Threshold, model: Model) -> Parts:
    """What this node adds to the three rates."""
    tails = cell_tails(model, node.level, cell.scales, cell.present, threshold)
    return over_snr(tails, *rate_increments(node, cell.anchor, threshold.alignment, model))


def user_integrands(
    node: Node, cell: UserCell, threshold: Threshold, model: Model
) -> tuple[Parts, Parts]:
    """What this node adds to each user's rates, and to its shares, `[K, B]`."""
    z = fading_to_reach(node.level, cell.scales, model.antennas)
    above, below = (of(z, model.antennas) for of in (survival, distribution))
    others = rivals_of(above, below, cell.present, threshold, model)
    mass = node.log_weight[None] * z * density(z, model.antennas)
    snr = power_rule(model).in_a_pair(cell.snr) * z
    return over_fading(mass, snr, others, threshold.alignment.for_each_user(), model)


def sum_over_users(node: Node, cell: UserCell, threshold: Threshold, model: Model) -> Array:
    """What this node adds to the sum rate, in one pass over a few users that keeps nothing."""

    def add(seen: RunningSum, user: tuple[Scales, Array]) -> RunningSum:
        z = fading_to_reach(node.level, user[0], model.antennas)
        above = survival(z, model.antennas)
        # Only a strong user of small weight needs the chance of its rivals' deep fades precisely.
        below = 1 - above if model.scheme == ORDERED else distribution(z, model.antennas)
        snr = power_rule(model).in_a_pair(user[1]) * z
        contribution = user_contributions(z * density(z, model.antennas), snr, threshold, model)
        return add_contribution(seen, above, below, contribution, threshold)

    one, zero = jnp.ones_like(threshold.alone), jnp.zeros_like(threshold.alone)
    total = unrolled(add, RunningSum(Rivals(one, zero), zero, Rivals(zero, zero)), cell[:2])
    return node.log_weight * (total.as_first + total.as_second.unpaired_above)
