"""What the directions of a drop's links do to its exact rates, on a panel.

The exact model supposes that all directions are alike. On a panel, a cell's users crowd into a few,
and so do its beams. Both corrections come from the overlaps of `_propagation/overlap.py`, and are
described under "The exact model of a handset" in docs/handsets.md.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._model.choices import Model
from jaxsum._network.links import LoudLinks

_AIMED_SHARE = 0.3
"""How far a cell's beams follow its users' directions. It is a fit to UMa."""
_RATE_A_DEVIATION = 0.27
"""The rise in the logarithm of a rate for each deviation of `separations`. It is a fit to UMa."""


def beam_factors(loud: LoudLinks, cells: int, ports: int, aimed: float = _AIMED_SHARE) -> Array:
    """`[K, U]`: each link's interference, over that of a cell whose beams go in all directions.

    It is more for a link that leaves a cell as those of its users do. A beam in a random direction
    has an overlap of 1 / `ports` with any link. `aimed` is how far beams follow their users.
    """
    assert loud.rows is not None
    assert loud.signatures is not None
    cell = jnp.take_along_axis(jnp.broadcast_to(loud.cell, loud.gains.shape), loud.rows, 0)
    users = jnp.bincount(cell[0], length=cells)[cell]
    of_its_users = jax.ops.segment_sum(loud.signatures[0], cell[0], cells)[cell]
    overlap = (loud.signatures * of_its_users).sum(-1) / jnp.maximum(users, 1)
    factor = jnp.where(users > 0, 1 + aimed * (ports * overlap - 1), 1)
    return jnp.put_along_axis(jnp.ones_like(loud.gains), loud.rows, factor, 0, inplace=False)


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


def shared_by_separation(rates: Any, cell: Any, separation: Any, cells: int, model: Model) -> Any:
    """The rates of one cell's users add up as before, but those who stand apart get more.

    The exact model gives all users the same chance to pass the test. On a panel, a user who shares
    its directions with many others fails more often. This was fitted for groups under `cus`, and
    leaves all else alone. The arrays are JAX's or NumPy's, and have one shape.
    """
    if separation is None or not (model.scheme == "cus" and model.serves_groups):
        return rates
    xp = np if isinstance(rates, np.ndarray) else jnp
    tilted = rates * xp.exp(_RATE_A_DEVIATION * separation)
    size = {"minlength": cells + 1} if xp is np else {"length": cells + 1}
    before, after = (xp.bincount(cell.ravel(), x.ravel(), **size) for x in (rates, tilted))
    return (tilted * (before / xp.where(after > 0, after, 1))[cell]).astype(rates.dtype)
