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


class Attachment(NamedTuple):
    """Each user in its cell. All are `[U]`, of JAX or of NumPy."""

    cell: Any
    position: Any
    """How many earlier users that cell has."""
    gain: Any
    """The mean gain from that cell, over the user's noise and interference."""
    noise: Any
    """That noise and interference, over the noise alone."""

    def packed(self, values: Any, cells: int, room: int) -> Any:
        """`[C, room, ...]` from `[U, ...]`, with 0 where a cell has no more users."""
        shape = cells, room, *values.shape[self.cell.ndim :]
        if isinstance(values, np.ndarray):
            packed = np.zeros(shape, values.dtype)
            packed[self.cell, self.position] = values
            return packed
        return jnp.zeros(shape, values.dtype).at[self.cell, self.position].set(values, mode="drop")

    def rates(self, of_cells: Callable[[Array], Array], cells: int, room: int) -> Array:
        """Each user's rate, given what finds them in cells `[C, room]`. NaN past the room."""
        found = of_cells(self.packed(self.gain, cells, room))
        return found.at[self.cell, self.position].get(mode="fill", fill_value=np.nan)


def attach(gains: Array, snr_db: Array, load: Array, user_antennas: int) -> Attachment:
    """From the gains `[C, U]`, and each cell's transmit SNR and load, both `[C]`."""
    cell, gain, noise = loudest(gains, snr_db[:, None], load[:, None], user_antennas)
    return Attachment(cell, positions(cell, len(gains)), gain, noise)


def positions(cell: Array, cells: int) -> Array:
    """`[U]`, how many earlier users each user's cell has."""
    order, crowds = in_order_of(cell, cells), jnp.bincount(cell, length=cells + 1)
    place = jnp.zeros_like(cell).at[order].set(jnp.arange(len(cell), dtype=cell.dtype))
    return place - (jnp.cumsum(crowds) - crowds)[cell].astype(cell.dtype)
