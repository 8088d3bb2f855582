"""A Gauss rule for the mean over β = 1 − leak·y, the share of its SNR that a paired user keeps.

Its SINR exceeds θ if S·β does. The leak is 1 under ZF and θ under MRT. The rule is even in the
eighth root of β, which spends nodes on each decade of β about as its chance deserves.

`pairs.py` takes this mean of the tails of equation (2) of docs/model.md.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.fusion import stored
from jaxsum._backend.series import sum_over_table
from jaxsum._backend.tiling import current_tiling
from jaxsum._exact.common.polynomials import gauss_legendre, repeated_trials
from jaxsum._exact.coverage.transform import Band
from jaxsum._exact.pairs.beamformers import PAIRINGS
from jaxsum._model.choices import Model

_ROOT = 8
T = TypeVar("T")


class Range(NamedTuple):
    """The ranges of β's root b and of y. Where β ≤ 0, a user is not covered, and has no node."""

    fall: Array
    """How far b falls, from 1 to its least value."""
    stretch: Array
    """At the place σ in [0, 1], y is σ times this times (1 − β) / (1 − b)."""
    density: Array
    """The factor of the weights that no node changes."""


@functools.cache
def _gain_rule(band: Band) -> np.ndarray:
    """Places in [0, 1] and their weights, as rows. The last has no weight."""
    per_radian, least = (0.1, 6) if band.negligible > 1e-8 else (0.125, 10)
    nodes, weights = gauss_legendre(math.ceil(per_radian * band.width * band.depth) + least)
    return np.stack([np.append(nodes, 0), np.append(weights, 0)], 1)


def _gain_range(alpha: Array, leak: Array, antennas: int, band: Band) -> Range:
    """The range of β for a user who passed the test y ≤ α²."""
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


def _gain_at(place: Array, weight: Array, span: Range, antennas: int) -> tuple[Array, Array]:
    """β at a node, and its chance."""
    root = 1 - place * span.fall
    y = place * span.stretch * _series(root)
    spared = repeated_trials(y, 1 - y, antennas - 2, antennas - 2)[0]
    return root**_ROOT, weight * span.density * root ** (_ROOT - 1) * spared


def _series(root: Array) -> Array:
    """(1 − b^8) / (1 − b)."""
    return (1 + root) * (1 + root**2) * (1 + root**4)


def mean_over_gain(
    value: Callable[[Array, Array, Any], T],
    inputs: Any,
    alpha: Array,
    levels: Array,
    band: Band,
    model: Model,
    held: int,
) -> T:
    """Σ `value(β, chance, inputs)`, where both are `[T or 1, B]`, for SINR `levels`, `[T, B]`.

    A node holds `held` values for each level and scenario.
    """

    def term(row: Array, given: tuple[Range, Any]) -> T:
        kept, chance = _gain_at(row[0], row[1], given[0], model.antennas)
        return value(stored(kept), stored(chance), given[1])

    leak = PAIRINGS[model.beamformer].leak(levels)
    span = jax.tree.map(stored, _gain_range(alpha[None], leak, model.antennas, band))
    table = _gain_rule(band).astype(alpha.dtype)
    per_iteration = current_tiling().terms_per_iteration(levels.size * held, 1)
    count, width = jnp.int32(len(table) - 1), levels.size * held
    return sum_over_table(
        term, table, count, (span, inputs), per_iteration=per_iteration, width=width
    )
