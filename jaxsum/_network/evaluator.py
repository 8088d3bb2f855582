"""The exact rates of a whole network, under `jit`. Sweeping and tuning both go through here.

Each user belongs to the cell that it hears loudest, and the other cells are noise to it. Each cell
is then a scenario of the exact model, padded with absent users to a common number.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._model.interference import in_order_of, loudest

_RATE_A_DEVIATION = 0.27
"""The rise in the logarithm of a rate for each deviation of `separations`. It is a fit to UMa."""


class Attachment(NamedTuple):
    """Each user in its cell. All are `[U]`, of JAX or of NumPy."""

    cell: Any
    position: Any
    """How many earlier users that cell has."""
    gain: Any
    """The mean gain from that cell, over the user's noise and interference."""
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

    def rates(self, of_cells: Callable[[Array], Array], cells: int, most_users: int) -> Array:
        """Each user's rate, from `of_cells` on `[C, most_users]`. NaN for one who does not fit."""
        found = of_cells(self.packed(self.gain, cells, most_users))
        return found.at[self.cell, self.position].get(mode="fill", fill_value=np.nan)

    def shared_by_separation(self, rates: np.ndarray) -> np.ndarray:
        """The rates of one cell's users add up as before, but those who stand apart get more.

        The exact model gives all users the same chance to pass the test. On a panel, a user who
        shares its directions with many others fails more often.
        """
        tilted = rates * np.exp(_RATE_A_DEVIATION * self.separation)
        before, after = (np.bincount(self.cell.ravel(), x.ravel()) for x in (rates, tilted))
        return np.asarray(tilted * (before / np.where(after > 0, after, 1))[self.cell], rates.dtype)


class Heard(NamedTuple):
    """The links of U users: to all C cells, or to each user's K loudest."""

    gains: Array
    """Each link's gain: from all cells, `[C, U]`, or from the K that a user hears, `[K, U]`."""
    cell: Array
    """Each link's cell, `[C, 1]` or `[K, U]`."""
    rest: Any = 0.0
    """`[U]`, the mean interference from all other cells, over the noise."""
    beam_factor: Array | None = None
    """Each link's interference, over that of a cell whose beams go in all directions alike."""

    @classmethod
    def all_of(cls, gains: Array) -> "Heard":
        """The links from every cell to every user, given their gains `[C, U]`."""
        return cls(gains, jnp.arange(len(gains), dtype=jnp.int32)[:, None])


def attach(heard: Heard, snr_db: Array, load: Array, user_antennas: int) -> Attachment:
    """Give each user to its loudest cell. The transmit SNRs and the loads are both `[C]`."""
    floor, cells = 1 + heard.rest, len(load)
    over_floor = heard.gains / jnp.atleast_2d(floor)
    cell, gain, noise = loudest(
        over_floor, snr_db[heard.cell], load[heard.cell], user_antennas, heard.beam_factor
    )
    if len(heard.gains) < cells:
        cell = jnp.take_along_axis(heard.cell, cell[None], 0, mode="clip")[0]
    return Attachment(cell, positions(cell, cells), gain, noise * floor)


def positions(cell: Array, cells: int) -> Array:
    """`[U]`, how many earlier users each user's cell has."""
    order, crowds = in_order_of(cell, cells), jnp.bincount(cell, length=cells + 1)
    place = jnp.zeros_like(cell).at[order].set(jnp.arange(len(cell), dtype=cell.dtype))
    return place - (jnp.cumsum(crowds) - crowds)[cell].astype(cell.dtype)
