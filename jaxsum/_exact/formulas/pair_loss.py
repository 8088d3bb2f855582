"""A Gauss rule for the mean over β = 1 − leak·y, the share of its SNR that a paired user keeps.

Its SINR exceeds θ if S·β does. The leak is 1 under ZF and θ under MRT. The rule is even in the
eighth root of β, which spends nodes on each decade of β about as its chance deserves.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._exact.formulas.band import Band
from jaxsum._exact.formulas.trials import repeated_trials

_ROOT = 8


class Range(NamedTuple):
    """Of the root b of β, and of y. Where β ≤ 0, a user is not covered, and has no node."""

    fall: Array
    """From b = 1 to the least."""
    stretch: Array
    """At the place σ in [0, 1], y is σ times this times (1 − β) / (1 − b)."""
    density: Array
    """The factor of the weights that no node changes."""


@functools.cache
def make_loss_rule(band: Band) -> np.ndarray:
    """Places in [0, 1] and their weights, as rows. The last has no weight."""
    per_radian, least = (0.1, 6) if band.negligible > 1e-8 else (0.125, 10)
    nodes, weights = np.polynomial.legendre.leggauss(
        math.ceil(per_radian * band.width * band.depth) + least
    )
    return np.stack([np.append((nodes + 1) / 2, 0), np.append(weights / 2, 0)], 1)


def make_range(alpha: Array, leak: Array, antennas: int, band: Band) -> Range:
    """For a user who passed the test y ≤ α²."""
    bound, slack = alpha * alpha, (1 - alpha) * (1 + alpha)
    reach = -math.expm1(math.log(band.negligible) / (antennas - 1))
    most = jnp.minimum(reach, (1 - band.negligible) / leak)
    is_cut = bound > most
    top = jnp.where(is_cut, most, bound)
    least = jnp.maximum(1 - leak * top, band.negligible)
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(least)))
    shortening = 1 / _series(root)
    kept = jnp.where(is_cut, most / jnp.where(is_cut, bound, 1), 1)
    passing_over_bound = repeated_trials(bound, slack, antennas - 1, antennas - 1)[1]
    density = _ROOT * (antennas - 1) * shortening * kept / passing_over_bound
    return Range(leak * top * shortening, top * shortening, density)


def loss_at(place: Array, weight: Array, span: Range, antennas: int) -> tuple[Array, Array]:
    """β at a node, and its chance."""
    root = 1 - place * span.fall
    y = place * span.stretch * _series(root)
    spared = repeated_trials(y, 1 - y, antennas - 2, antennas - 2)[0]
    return root**_ROOT, weight * span.density * root ** (_ROOT - 1) * spared


def _series(root: Array) -> Array:
    """(1 − b^8) / (1 − b)."""
    return (1 + root) * (1 + root**2) * (1 + root**4)
