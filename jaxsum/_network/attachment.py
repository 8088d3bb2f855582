"""Each user's cell, and its mean gain there over the noise and the other cells' interference."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._model.interference import in_order_of, loudest
from jaxsum._model.units import amplitude
from jaxsum._network.directions import beam_factors, separations
from jaxsum._network.links import AnyLinks, LoudLinks, OnOrOff, Transmitters
from jaxsum._network.neighbours import gain_from_quiet_slots


class Attachment(NamedTuple):
    """Each user in its cell. All are `[U]`, of JAX or of NumPy."""

    cell: Any
    """C for a user whom no cell reaches."""
    position: Any
    """How many earlier users that cell has."""
    gain: Any
    """The mean gain from that cell, over the user's noise and interference. Where the neighbours
    are `OnOrOff`, the steady gain that gives the same mean rate."""
    noise: Any
    """That noise and interference, over the noise alone."""
    separation: Any = None
    """On a panel, how far the user's directions are from those of the others in its cell."""

    def at(self, *index: Any) -> "Attachment":
        """A part of a batch of attachments."""
        return Attachment._make(None if x is None else np.asarray(x)[index] for x in self)

    def packed(self, values: Any, cells: int, most_users: int) -> Any:
        """`[C, most_users, ...]` from `[U, ...]`, with 0 where a cell has no more users."""
        shape = cells, most_users, *values.shape[self.cell.ndim :]
        if isinstance(values, np.ndarray):
            packed = np.zeros(shape, values.dtype)
            packed[self.cell, self.position] = values
            return packed
        return jnp.zeros(shape, values.dtype).at[self.cell, self.position].set(values, mode="drop")

    def unpacked(self, values: Array) -> Array:
        """`[U, ...]` from `[C, most_users, ...]`, with 0 for a user who has no place there."""
        return values.at[self.cell, self.position].get(mode="fill", fill_value=0)


def attach(
    links: AnyLinks, loud: LoudLinks, cells: Transmitters, may_skip: bool = False
) -> Attachment:
    """Give each user to the cell with the most received power plus bias.

    `loud` is `links.loudest(cells)`. It also serves if all cells' powers rise together. With
    `may_skip`, neighbours at full load cost no time, but the slope in the loads is wrong there.
    """
    count, is_on = len(cells.load), cells.snr_db > -jnp.inf
    half = amplitude(cells.top_db)
    floor = 1 + loud.distant * half * half
    factors = None if links.panel is None else beam_factors(loud, count, links.panel.ports)
    row, gain, noise = loudest(
        jnp.where(is_on[loud.cell], loud.gains / floor[None], 0),
        jnp.where(is_on, cells.snr_db, 0)[loud.cell],
        cells.load[loud.cell],
        links.user_antennas,
        factors,
        cells.bias_db[loud.cell],
    )
    each = jnp.broadcast_to(loud.cell, loud.gains.shape)
    if isinstance(cells, OnOrOff) and factors is not None:
        received = jnp.minimum(
            loud.gains * cells.relative_power[each] * half * half / floor[None], 1e30
        )
        is_own = jnp.arange(len(each))[:, None] == row[None]
        own, others = (
            jnp.where(is_own, received, 0).sum(0),
            jnp.where(is_own, 0, received * factors),
        )
        quiet = functools.partial(
            gain_from_quiet_slots, own, noise, others, cells.load[each], links.user_antennas
        )
        gain *= (
            lax.cond((cells.load < 1).any(), quiet, lambda: jnp.ones_like(own))
            if may_skip
            else quiet()
        )
    cell = jnp.take_along_axis(each, row[None], 0, mode="fill", fill_value=count)[0]
    apart = None if loud.signatures is None else separations(loud.signatures[0], cell, count + 1)
    return Attachment(cell, positions(cell, count), gain, noise * floor, apart)


def attach_at_each_snr(links: AnyLinks, cells: Transmitters) -> Attachment:
    """`[S, U]`, for an `snr_db` of `[S, C]` in which all cells' powers rise together."""
    loud = links.loudest(cells._replace(snr_db=cells.snr_db[0]))

    def at(snr_db: Array) -> Attachment:
        return attach(links, loud, cells._replace(snr_db=snr_db), may_skip=True)

    return jax.vmap(at)(cells.snr_db)


def positions(cell: Array, cells: int) -> Array:
    """`[U]`, how many earlier users each user's cell has."""
    order, crowds = in_order_of(cell, cells), jnp.bincount(cell, length=cells + 1)
    place = jnp.zeros_like(cell).at[order].set(jnp.arange(len(cell), dtype=cell.dtype))
    return place - (jnp.cumsum(crowds) - crowds)[cell].astype(cell.dtype)


def padded_size(users: int) -> int:
    """A multiple of 8, so that like networks share a program."""
    return -(-users // 8) * 8
