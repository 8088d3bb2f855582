"""`rus` and `cus` for many users in float32, as the mean of one smooth function of their SNRs.

That function is the sum rate of a cell in which all have the same gain. In each band of gains, it
is interpolated from a few such cells.

Each of those cells is one evaluation of equation (3) of docs/model.md.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.elementary import at_most, logarithm
from jaxsum._backend.fusion import stored
from jaxsum._backend.series import sum_over_table
from jaxsum._backend.tiling import current_tiling
from jaxsum._exact.common.placement import MOST_SNR, SPAN
from jaxsum._exact.common.polynomials import chebyshev_points, table_product
from jaxsum._exact.common.ranking import OWN_TAILS, count_users
from jaxsum._exact.common.threshold import make_threshold
from jaxsum._exact.pairs import approximations
from jaxsum._exact.pairs.integrands import rate_if_above
from jaxsum._exact.pairs.ladders import Lattice, ladder_table, lattice_for, weighed
from jaxsum._exact.pairs.rates import in_bits
from jaxsum._model.arguments import Scenarios, for_each_user
from jaxsum._model.choices import Model
from jaxsum._model.power import power_rule
from jaxsum._model.units import mean_snr

_BAND = 4.6  # In log gain: 20 dB.
_BANDS = 9
_POINTS = 13
_PLACES, _TO_SERIES = chebyshev_points(_POINTS)


class AveragedCurve:
    """The sum rate in nats as a function of α, interpolated from cells of equal users."""

    def __init__(self, scenarios: Scenarios, model: Model) -> None:
        self._model, gains = model, stored(scenarios.gains)
        strongest = stored(jnp.where(gains.max(0) > 0, gains.max(0), 1))
        relative = jnp.maximum(gains / strongest[None], 1 / SPAN)
        self._depth = stored(jnp.where(gains > 0, logarithm(relative) * (-1 / _BAND), -1))
        top_snr = power_rule(model).in_a_pair(mean_snr(strongest, scenarios.snr_db))
        self._cell = self._depth, stored(_size(relative * top_snr[None])), top_snr
        self._present = count_users(gains)

    def at(self, alpha: Array) -> Array:
        model, users = self._model, len(self._depth)
        threshold = make_threshold(alpha, self._present.number, users, model.antennas)
        return self._present.share * sum_over_table(
            functools.partial(_band, model=model, lattice=lattice_for(users, model)),
            np.arange(_BANDS + 1, dtype=alpha.dtype)[:, None],
            1 + self._depth.max().astype(jnp.int32),
            (self._cell, self._present, threshold),
            per_iteration=1,
            width=self._depth.size,
        )

    def with_slope_at(self, alpha: Array) -> tuple[Array, Array]:
        return jax.jvp(self.at, (alpha,), (jnp.ones_like(alpha),))

    def across(self, alpha: Array) -> Array:
        found: Array = lax.map(lambda x: self.at(lax.broadcast(x, self._depth.shape[1:])), alpha)
        return found

    def in_bits(self, rate: Array) -> Array:
        return in_bits(rate, self._present)


def _size(snr: Array) -> Array:
    """About that of the rate. Divided by it, all users of a band are alike in precision."""
    return (snr + 1e-30) / (1 + snr)


def _band(row: Array, inputs: Any, model: Model, lattice: Lattice) -> Array:
    """The sum of the function over the users in one band."""
    (depth, size, top_snr), present, threshold = inputs
    within = depth - row[0]
    weights = _interpolation(2 * within - 1, size * (jnp.floor(within) == 0))
    places = (1 + _PLACES.astype(np.float32))[:, None] / 2
    snr = stored(jnp.exp(-_BAND * (row[0] + places)) * top_snr[None])
    alignment = threshold.alignment.for_each_user()
    present, threshold = for_each_user((present, threshold._replace(alignment=None)))
    threshold, anchor = threshold._replace(alignment=alignment), lattice.lowest_fading * snr
    above_first_node = sum_over_table(
        functools.partial(_node, model=model, lattice=lattice),
        ladder_table(lattice),
        _nodes(lattice),
        (anchor, present, threshold, approximations.paired_log_slope(alignment, model)),
        per_iteration=current_tiling().terms_per_iteration(snr.size, 1),
        width=snr.size,
    )
    rate = lattice.step * above_first_node + rate_if_above(lattice.edge * anchor, threshold, model)
    return (weights * (rate / _size(snr))).sum(0)


def _interpolation(x: Array, size: Array) -> Array:
    """`[points, B]`: Σ over users of `size` times each Chebyshev point's Lagrange polynomial."""
    x, size = stored(jnp.clip(x, -1, 1)), stored(size)

    terms = [size, size * x]
    while len(terms) < _POINTS:
        terms.append(stored(2 * x * terms[-1] - terms[-2]))
    moments = jnp.stack([term.sum(0) for term in terms])
    return table_product(_TO_SERIES.T, moments)


def _nodes(lattice: Lattice) -> Array:
    return lattice.count(jnp.float32(1 / lattice.lowest_fading))


def _node(row: Array, inputs: Any, model: Model, lattice: Lattice) -> Array:
    anchor, present, threshold, growth = inputs
    place, level = jnp.unstack(row)
    is_needed = (place < _nodes(lattice)).astype(level.dtype)
    weight, counted = (is_needed * x for x in lattice.weights(place, 0))
    above = stored(approximations.quick_survival(lattice.lowest_fading * level, model.antennas))
    everyone = jnp.broadcast_to(above, present.number.shape)
    tails = OWN_TAILS[model.scheme](everyone, present, threshold)
    served = tails.first, threshold.in_pair(*tails)
    first, in_pair = map(stored, weighed(served, weight, counted, threshold))
    snr = at_most(level * anchor, MOST_SNR)
    return threshold.alone * first * power_rule(model).log_slope_alone(snr) + in_pair * growth(snr)
