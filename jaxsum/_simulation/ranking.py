"""The two ways in which `cus` says how good a user's channel is for that user.

Where all users fade alike, as in the exact model, both give the same order. On 3GPP's channels they
do not, and only the second gives every user the same airtime.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_QUANTILES = 4096


def by_mean_gain(power: Any, mean_gain: Any) -> Any:
    """A channel's power over its user's mean gain. It needs one draw, and the gains.

    `simulate`, `schedule`, `slots` and `compare` rank so. The arrays are JAX's or NumPy's.
    """
    return power / mean_gain


def by_own_cdf(power: Array, ties: Array, dimensions: int) -> Array:
    """A channel's place among its user's own draws, as the fading of the exact model.

    This is the paper's definition, by which a network's simulation ranks. The place becomes the
    quantile of Gamma(`dimensions`), so that weights and the gains of layers scale it as usual.

    Args:
        power: `[draws, ...]`. The draws are the sample of each one's distribution.
        ties: Uniform numbers of the same shape, which fill the steps between the draws fairly.
    """
    from scipy.special import gammaincinv

    rank = lax.map(lambda x: (power < x[None]).sum(0).astype(x.dtype), power)
    place = (rank + ties) * (_QUANTILES / len(power))
    levels = np.linspace(0.1, _QUANTILES - 0.1, _QUANTILES + 1) / _QUANTILES
    law = jnp.asarray(gammaincinv(dimensions, levels), power.dtype)
    below = jnp.minimum(place.astype(jnp.int32), _QUANTILES - 1)
    return law[below] + (place - below) * (law[below + 1] - law[below])
