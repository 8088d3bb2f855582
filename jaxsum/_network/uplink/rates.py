"""The exact rates of a network's uplink. Each cell is a scenario of the exact model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsum._network.directions import shared_by_separation
from jaxsum._network.downlink import CellModel, Padding, Seating
from jaxsum._network.links import AnyLinks
from jaxsum._network.uplink.control import PowerControl, ranking_weights
from jaxsum._network.uplink.hearing import Hearing

_FIRST_ALPHA = 0.7
"""The threshold of all cells, under whose powers and interference each finds its best."""


class UplinkRates(NamedTuple):
    """What the users send and get in one drop, and what the cells hear."""

    rate: Array
    """`[U]`, each user's ergodic rate in bit/s/Hz."""
    cell: Array
    """`[U]`, each user's cell, or −1 if it reaches none."""
    sinr_db: Array
    """`[U]`, its mean power at one port, over the noise and the interference that are left."""
    cell_rate: Array
    """`[C]`, the sum of each cell's users' rates."""
    power_dbm: Array
    """`[U]`, what each handset sends over all its blocks."""
    at_full_power: Array
    """`[U]`, whether that is its highest, and power control asks for more."""
    share: Array
    """`[U]`, the share of the blocks that it holds."""
    rise_db: Array
    """`[C]`, the rise over thermal noise that other cells' users cause at one port."""
    residual_db: Array
    """`[C]`, what the MMSE receiver leaves of that rise."""
    alpha: Array
    """`[C]`, each cell's threshold. Where it was searched for, an empty cell has 0."""


class _Sending(NamedTuple):
    """What follows from the cells' thresholds, before any rate."""

    share: Array
    more_often: Array
    """On a panel, a user's share over that of one in all directions."""
    sinr: Array
    gain: Array
    """What the exact model takes for that SINR."""
    rise: Array
    residual: Array


def receive(
    links: AnyLinks,
    alpha: Array | None,
    control: PowerControl,
    bias_db: Array,
    model: CellModel,
    padding: Padding,
    weight_exponent: Array | None = None,
) -> UplinkRates:
    """Attach the users, set their powers, and give each its rate at `alpha`, `[C]`, or the best.

    `mus` ranks by `ranking_weights`, and so does "weighted" if it has a `weight_exponent`.
    """
    hearing = Hearing.of(links, bias_db)
    users, count = hearing.users, hearing.cells
    seats, zero = Seating.of(users, count, padding), jnp.zeros((), bias_db.dtype)
    if model.choices.scheme == "mus" or weight_exponent is not None:
        weights = ranking_weights(control, users, 1 if weight_exponent is None else weight_exponent)
        model = CellModel(
            model.arrays._replace(weights=weights), model.choices._replace(scheme="weighted")
        )
    own = seats.model(model)

    def sending(alpha: Array) -> _Sending:
        even = seats.unpacked(own.shares(seats.packed(users.gain), seats.of_cells(alpha)))
        share = shared_by_separation(even, users.cell, users.separation, count, model.choices)
        share = jnp.where(share > 1, 1, share)
        rise, residual = hearing.rises(control, share, model.ports)
        snr = users.gain * hearing.powers(control, share).over_the_noise(control, users.cell)
        sinr = snr / residual.take(users.cell, mode="clip")
        least = 4 * jnp.finfo(sinr.dtype).tiny  # A user who is drowned out is still there.
        sinr = jnp.where(users.gain > 0, jnp.maximum(sinr, least), 0)
        gain = sinr if links.panel is None else sinr * _gain_of_mmse(hearing, share, sinr, model)
        return _Sending(share, share / jnp.where(even > 0, even, 1), sinr, gain, rise, residual)

    if alpha is None:
        first = sending(jnp.full_like(bias_db, _FIRST_ALPHA)).gain
        alpha = seats.to_cells(own.best_alpha(seats.packed(first), zero))
    share, more_often, sinr, gain, rise, residual = sending(alpha)
    rate = seats.unpacked(own.user_rates(seats.packed(gain), seats.of_cells(alpha), zero).rate)
    rate = rate if links.panel is None else rate * more_often
    rate = jnp.where(seats.is_cut, jnp.nan, rate)
    powers, is_there = hearing.powers(control, share), users.cell < count
    return UplinkRates(
        rate=rate,
        cell=jnp.where(is_there, users.cell, -1),
        sinr_db=jnp.where(is_there, 10 * jnp.log10(jnp.where(is_there, sinr, 1)), -jnp.inf),
        cell_rate=hearing.by_cell(rate),
        power_dbm=powers.whole_dbm,
        at_full_power=powers.is_full,
        share=share,
        rise_db=10 * jnp.log10(rise),
        residual_db=10 * jnp.log10(residual),
        alpha=alpha,
    )


def _gain_of_mmse(hearing: Hearing, share: Array, sinr: Array, model: CellModel) -> Array:
    """`[U]`: what a weak user gains as its cell need not null the other weak ones, as ZF would."""

    def of_its_cell(values: Array) -> Array:
        return hearing.by_cell(values).take(hearing.users.cell, mode="clip")

    served, dimensions = of_its_cell(share), model.dimensions
    free = jnp.maximum(dimensions - served + 1, 1)
    weak = 1 / (1 + sinr * free * model.array_gain)
    of_others = (of_its_cell(share * weak) - share * weak) / jnp.maximum(served - share, 1e-3)
    return 1 + weak * of_others * jnp.maximum(served - 1, 0) / free
