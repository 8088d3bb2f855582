"""What one node adds to the rates, in nats."""

import math

import jax.numpy as jnp
from jax import Array

from jaxsum._exact.formulas.alignment import Alignment
from jaxsum._exact.formulas.pairing import PAIRINGS
from jaxsum._exact.formulas.quadrature import Node
from jaxsum._exact.formulas.ranking import Rivals, Tails
from jaxsum._exact.formulas.threshold import Parts, Threshold
from jaxsum._machine.elementary import log1p, log1p_of_twice
from jaxsum._model.choices import Model
from jaxsum._model.units import MOST_MEAN_SNR

MOST_SNR = 100 * MOST_MEAN_SNR


def steps(node: Node, anchor: Array, alignment: Alignment, model: Model) -> tuple[Array, Array]:
    """What a node adds to the rate of a user above it: served alone, and in a pair."""
    snr = jnp.minimum(node.level * anchor, MOST_SNR)
    width = node.log_weight * snr
    slope = PAIRINGS[model.beamformer].slope(snr, alignment, model.antennas)
    return width / (0.5 + snr), width * slope


def over_snr(tails: Tails, single: Array, paired: Array) -> Parts:
    """A mean rate is the integral of the rate's `steps` times the chance to be above them."""
    return Parts(single * tails.first, paired * tails.first, paired * tails.second)


def rate_if_above(snr: Array, threshold: Threshold, model: Model) -> Array:
    """The integral of `steps` up to this SNR, where all users are above it."""
    snr = jnp.minimum(snr, MOST_SNR)
    paired = PAIRINGS[model.beamformer].rate(snr, threshold.alignment, model.antennas)
    return threshold.alone * log1p_of_twice(snr) + 2 * threshold.passing * threshold.tested * paired


def over_fading(
    mass: Array, snr: Array, others: Rivals, alignment: Alignment, model: Model
) -> tuple[Parts, Parts]:
    """A user's rates and shares, from a fading of this probability that gives it this SNR."""
    first, second = mass * others.none_above, mass * others.unpaired_above
    paired = PAIRINGS[model.beamformer].rate(snr, alignment, model.antennas)
    rates = Parts(first * log1p(2 * snr), first * paired, second * paired)
    return rates, Parts(first, first, second)


def earnings(mass: Array, snr: Array, threshold: Threshold, model: Model) -> tuple[Array, Array]:
    """The same fading's part of the sum rate, for each unit of its rivals' P and of their D."""
    paired = PAIRINGS[model.beamformer].rate(snr, threshold.alignment, model.antennas)
    second = threshold.passing * paired
    return mass * (threshold.alone * log1p_of_twice(snr) + threshold.tested * second), mass * second


def below_first_node(snr: Array, step: float) -> Array:
    """Σ step·x / (1 + x) over all the even nodes below the one at `snr`, by Euler and Maclaurin."""
    edge = snr * math.exp(-step / 2)
    bend = edge / (1 + edge) / (1 + edge)
    return log1p(edge) - bend * (step**2 / 24 - 7 * step**4 / 5760 * (1 - 6 * bend))
