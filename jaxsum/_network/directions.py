"""What the directions of a drop's links do to its exact rates, on a panel.

The exact model supposes that all directions are alike. On a panel, a cell's users crowd into a few,
and so do its beams. Both corrections come from the overlaps of `_propagation/overlap.py`, and are
described under "The exact model of a handset" in docs/handsets.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._network.evaluator import Heard

LINKS_WITH_DIRECTIONS = 6
"""A user's own link, and its strongest interferers."""
_AIMED_SHARE = 0.3
"""How far a cell's beams follow its users' directions. It is a fit to UMa."""


class Directions(NamedTuple):
    """Each user's n loudest links, with its own first."""

    rows: Array
    """`[n, U]`, their rows in the drop's `Heard`."""
    signatures: Array
    """`[n, U, F]`. The inner product of two is the mean squared cosine of their channels."""


def with_beam_factors(heard: Heard, directions: Directions, cells: int, ports: int) -> Heard:
    """`heard`, with more interference on the links that leave a cell as those of its users do.

    A beam in a random direction has an overlap of 1 / `ports` with any link.
    """
    rows, signatures = directions
    cell = jnp.take_along_axis(jnp.broadcast_to(heard.cell, heard.gains.shape), rows, 0)
    users = jnp.bincount(cell[0], length=cells)[cell]
    of_its_users = jax.ops.segment_sum(signatures[0], cell[0], cells)[cell]
    overlap = (signatures * of_its_users).sum(-1) / jnp.maximum(users, 1)
    factor = jnp.where(users > 0, 1 + _AIMED_SHARE * (ports * overlap - 1), 1)
    everywhere = jnp.put_along_axis(jnp.ones_like(heard.gains), rows, factor, 0, inplace=False)
    return heard._replace(beam_factor=everywhere)


def separations(signatures: Array, cell: Array, cells: int) -> Array:
    """`[U]`: how far each user's mean overlap with the others in its cell lies below the cell's.

    It counts in standard deviations over the drop. `signatures`, `[U, F]`, give the overlaps.
    """

    def over_the_cell(values: Array) -> Array:
        return jax.ops.segment_sum(values, cell, cells)[cell]

    users = over_the_cell(jnp.ones_like(signatures[:, 0]))
    overlap = (signatures * (over_the_cell(signatures) - signatures)).sum(1) / jnp.maximum(
        users - 1, 1
    )
    below = over_the_cell(overlap) / users - overlap
    # Where all are alike, as two users always are, only rounding would be left.
    return below / jnp.sqrt((below**2).mean() + (0.05 * overlap.mean()) ** 2 + 1e-12)
