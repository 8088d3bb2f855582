"""How those served share the power. Arrays are `[n, ...]`, and the shares add up to 1."""

import jax.numpy as jnp
from jax import Array

from jaxsum._machine.folds import sum_over
from jaxsum._machine.fusion import stored

_LEAST_GAIN = 1e-30


def equal_shares(served: Array, dtype: jnp.dtype) -> Array:
    """The same for all who are `served`."""
    each = served.astype(dtype)
    return each / jnp.maximum(sum_over(lambda x: x, 0, each), 1)[None]


def waterfilling(gains: Array, priorities: Array) -> Array:
    """The shares p that maximise Σ priority·log(1 + gain·p). A priority of 0 gets nothing.

    Only differences between floors appear: at a low SNR, the water's level would cancel.
    """
    worth = gains * priorities
    floors = 1 / jnp.where(worth > _LEAST_GAIN, worth, _LEAST_GAIN)
    water_below = sum_over(
        lambda x, y: y[None] * jnp.maximum(floors - x[None], 0), 0, floors, priorities
    )
    widths = stored(jnp.where(water_below < 1, priorities, 0))
    surplus = sum_over(lambda x, y: y[None] * (x[None] - floors), 0, floors, widths)
    width = stored(sum_over(lambda x: x, 0, widths))[None]
    return widths * jnp.maximum(1 + surplus, 0) / jnp.where(width > 0, width, 1)
