"""The generalised mean of a drop's rates, with a gradient that counts handovers.

The mean is equation (19) of docs/training.md, of the order q = 1 − fairness. It jumps when a user
changes cell, but its expectation over drops is smooth, and that one's gradient has a second term:
the flow of users across each border, times what the move is worth. "Handovers" in docs/cellular.md
has more.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._model.fairness import log_mean
from jaxsum._model.rejection import nulling_of
from jaxsum._model.units import amplitude
from jaxsum._network.downlink import CellModel, Downlink
from jaxsum._network.links import Transmitters

LEAST_SHARE = 1e-4
BORDER_DB = 1.0
_TYPICAL_SINR_DB = 5.0
_SINRS_DB = np.linspace(-20, 35, 12)


def floored(rates: Any) -> Array:
    """Rates of at least 1e-4 of their mean, so that one user with none spoils no geometric mean."""
    return jnp.maximum(rates, jnp.maximum(LEAST_SHARE * rates.mean(-1, keepdims=True), 1e-30))


def utility(rates: Any, order: float) -> Any:
    """(r^q − 1) / q, or log r at q = 0. Its mean rises with the generalised mean of order q."""
    logs = jnp.log(rates)
    return logs if abs(order) < 1e-6 else jnp.expm1(order * logs) / order


def generalised_mean(
    found: Downlink,
    cells: Transmitters,
    model: CellModel,
    user_antennas: int,
    most_users: int,
    order: float,
    border_db: float,
) -> Array:
    """The mean of this order. Its gradient counts the users within `border_db` of a border."""
    rates = floored(found.rate)
    mean = jnp.exp(log_mean(rates, jnp.ones(len(rates), bool), jnp.asarray(order, rates.dtype)))
    mean = jnp.where(jnp.isnan(rates).any(), jnp.nan, mean)
    if not border_db:
        return mean
    fixed, fixed_cells, fixed_model, unit = lax.stop_gradient((found, cells, model, mean))
    typical = TypicalRates.of(fixed_model, fixed.alpha.mean(), most_users)
    sinr_db = jnp.maximum(fixed.sinr_db(fixed_cells), -100)[None]
    across = sinr_db + _change_at_the_border_db(fixed, fixed_cells, user_antennas)
    values = handover_values(
        floored(fixed.rate) / unit,
        fixed.users.cell,
        fixed.loud.cell,
        len(cells.load),
        typical.by_crowd,
        order,
        typical.at(across) / typical.at(sinr_db),
    )
    loud = found.loud
    offered_db = jnp.maximum(cells.snr_db, -1000) + cells.bias_db
    claim_db = 10 * jnp.log10(jnp.maximum(loud.gains, 1e-30)) + offered_db[loud.cell]
    return mean + unit * _flow(claim_db / border_db, values)


@jax.custom_jvp
def _flow(claims: Array, values: Array) -> Array:
    """0, with the slope of the users' mean value if each were split by its claims' softmax."""
    return jnp.zeros((), claims.dtype)


@_flow.defjvp
def _flow_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (claims, values), shares = primals, jax.nn.softmax(primals[0], 0)
    slope = shares * (values - (shares * values).sum(0, keepdims=True))
    return _flow(claims, values), (slope * tangents[0]).sum(0).mean()


class TypicalRates(NamedTuple):
    """How a user's exact rate depends on its cell's number of users, and on its own SINR."""

    by_crowd: Array
    """Its rate among n users like it, over its rate alone, at the index n."""
    log_by_sinr: Array
    """The logarithm of its rate at each of `_SINRS_DB`."""

    @classmethod
    def of(cls, model: CellModel, alpha: Array, most_users: int) -> "TypicalRates":
        """From a few cells of equal users, and one of users at all SINRs."""
        width, dtype = max(most_users, len(_SINRS_DB)), alpha.dtype
        crowds = np.unique(np.geomspace(1, width, 10).round())
        gains = np.zeros((len(crowds) + 1, width), dtype)
        gains[:-1] = (np.arange(width) < crowds[:, None]) * 10 ** (_TYPICAL_SINR_DB / 10)
        gains[-1, : len(_SINRS_DB)] = 10 ** (_SINRS_DB / 10)
        rates = model.for_equal_users().user_rates(jnp.asarray(gains), alpha, 0.0).rate
        logs = jnp.log(rates + LEAST_SHARE)
        every, known = (np.log(x).astype(dtype) for x in (np.arange(width + 2).clip(1), crowds))
        by_crowd = jnp.interp(every, known, logs[:-1, 0], right="extrapolate")
        return cls(jnp.exp(by_crowd - logs[0, 0]), logs[-1, : len(_SINRS_DB)])

    def at(self, sinr_db: Array) -> Array:
        """The rate at these SINRs."""
        levels = _SINRS_DB.astype(sinr_db.dtype)
        return jnp.exp(jnp.interp(sinr_db, levels, self.log_by_sinr))


def _change_at_the_border_db(found: Downlink, cells: Transmitters, user_antennas: int) -> Array:
    """`[K, U]`: what a user's SINR gains by crossing to each cell, were it on that border.

    With equal biases and loads that is nothing. A bias moves the border to where one is louder.
    """
    loud, users = found.loud, found.users
    half = amplitude(cells.top_db)
    heard = loud.gains * cells.relative_power[loud.cell] * half * half / users.noise[None]
    own_load, own_bias_db = (x.take(users.cell, mode="clip")[None] for x in cells[1:])
    own, load = 10 ** (found.sinr_db(cells)[None] / 10), cells.load[loud.cell]
    lead_db = own_bias_db - cells.bias_db[loud.cell]

    def left(power: Array) -> Array:
        """What the handset leaves of a neighbour's power. All count in its present noise."""
        return power / (1 + nulling_of(user_antennas) * power)

    others = jnp.maximum(1 - load * left(heard), 1 / users.noise[None])
    before, after = others + load * left(own * 10 ** (lead_db / 10)), others + own_load * left(own)
    return lead_db + 10 * jnp.log10(before / after)


def handover_values(
    rates: Array,
    own: Array,
    candidates: Array,
    cells: int,
    shares: Array,
    order: float,
    gain_across: Array | float = 1.0,
) -> Array:
    """`[K, U]`: what a user on the border of each candidate cell adds to the utility there.

    Among n users, every rate is taken to be in proportion to `shares[n]`. Crossing from its `own`
    cell multiplies a user's rate by `gain_across` besides.
    """

    def share(count: Array) -> Array:
        return shares.take(jnp.maximum(count, 1), mode="clip")

    crowds, is_own = jnp.bincount(own, length=cells + 1), candidates == own[None]
    alone, others = rates / share(crowds[own]), crowds[candidates] - is_own
    after, before = share(others + 1), share(others)
    weight = jax.ops.segment_sum(alone**order, own, cells)[candidates]
    weight -= jnp.where(is_own, (alone**order)[None], 0)
    crowding = weight * (utility(after, order) - utility(before, order))
    values = utility(alone[None] * after * gain_across, order) + crowding
    return jnp.where((own < cells)[None], values, 0)
