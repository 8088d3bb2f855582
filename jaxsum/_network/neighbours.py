"""Neighbours that are on or off. At a partial load, their mean power hides the quiet slots."""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.folds import reduce_over
from jaxsum._backend.fusion import stored
from jaxsum._model.rejection import noise_and_interference

ON_OR_OFF = 3
"""How many of a user's loudest neighbours count by their state. The others keep their mean."""
_ONE_BY_ONE = 5
_SERVED_OVER_MEAN = 2
"""About how much a beam's gain exceeds the loss from sharing the power, on any panel."""


def noise_by_state(
    powers: Array, load: Array, antennas: int, nulling: Any = None
) -> tuple[Array, Array]:
    """The noise and interference in each state of three neighbours, and its chance, both `[8, U]`.

    Args:
        powers: `[K, U]`, what each neighbour adds while it sends, over the noise. The first three
            count by their state.
        load: `[K, U]`, the share of the time for which each sends.
        nulling: `[1, U]`, if it is not that of fully loaded cells.
    """
    count = min(ON_OR_OFF, len(powers))
    is_on = np.array(list(itertools.product((False, True), repeat=count))).T[..., None]
    factors = jnp.where(is_on, load[:count, None], 1 - load[:count, None])
    # A product's own derivative would divide by a load of 0.
    chance = functools.reduce(jnp.multiply, factors)
    steady = jnp.broadcast_to(load[count:, None], (len(load) - count, *chance.shape))
    loads = jnp.concatenate([jnp.broadcast_to(is_on, factors.shape).astype(load.dtype), steady])
    return noise_and_interference(powers[:, None], loads, antennas, nulling), chance


def with_the_faint_as_one(powers: Array, load: Array) -> tuple[Array, Array]:
    """The loudest few of neighbours that are in order, `[K, U]`, and one that stands for the rest.

    That one has their Σ load·p and Σ load·p², so a handset rejects it alike, to second order.
    """
    if len(powers) <= _ONE_BY_ONE + 1:
        return powers, load
    unit = lax.stop_gradient(powers[_ONE_BY_ONE]) + 1e-12
    faint = powers[_ONE_BY_ONE:] / unit[None]
    first, second = (reduce_over(jnp.add, load[_ONE_BY_ONE:] * x) for x in (faint, faint**2))
    power = (second + 1e-9) / (first + 1e-9)
    one = stored(power * unit)[None], stored(first / power)[None]
    return jnp.vstack([powers[:_ONE_BY_ONE], one[0]]), jnp.vstack([load[:_ONE_BY_ONE], one[1]])


def loudest_first(powers: Array, count: int) -> Array:
    """`[count, U]`, the rows of each user's loudest neighbours, out of `[K, U]`."""
    return lax.top_k(lax.stop_gradient(powers).T, min(count, len(powers)))[1].T


def gain_from_quiet_slots(
    received: Array, mean_noise: Array, others: Array, load: Array, antennas: int
) -> Array:
    """`[U]`, the steady SINR that gives a user its mean rate over the states, over its mean SINR.

    Args:
        received: `[U]`, its own cell's power over the noise.
        mean_noise: `[U]`, its noise and interference, with all neighbours at their mean.
        others, load: `[K, U]`, as for `noise_by_state`.
    """
    rows = loudest_first(others, len(others))
    powers, busy = (jnp.take_along_axis(x, rows, 0) for x in (others, load))
    noise, chance = noise_by_state(powers, busy, antennas)
    served = _SERVED_OVER_MEAN * jnp.maximum(received, 1e-20)
    steady = jnp.expm1((chance * jnp.log1p(served[None] / noise)).sum(0))
    return steady * mean_noise / served
