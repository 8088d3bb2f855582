"""Neighbours that are on or off. At a partial load, their mean power hides the quiet slots."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._model.rejection import noise_and_interference

ON_OR_OFF = 3
"""How many of a user's loudest neighbours count by their state. The others keep their mean."""
_SERVED_OVER_MEAN = 2
"""About how much a beam's gain exceeds the loss from sharing the power, on any panel."""


def noise_by_state(powers: Array, load: Array, rows: Array, antennas: int) -> tuple[Array, Array]:
    """The noise and interference in each state of some neighbours, and its chance, both `[8, U]`.

    Args:
        powers: `[K, U]`, what each neighbour adds while it sends, over the noise.
        load: `[K, U]`, the share of the time for which each sends.
        rows: `[3, U]`, those that count by their state. With fewer, there are fewer states.
    """
    is_on = np.array(list(itertools.product((False, True), repeat=len(rows))))[..., None]
    own = jnp.take_along_axis(load, rows, 0)[None]
    factors = jnp.where(is_on, own, 1 - own)
    chance = jnp.ones_like(factors[:, 0])
    for neighbour in range(len(rows)):  # A product's own derivative would divide by a load of 0.
        chance *= factors[:, neighbour]

    def in_state(is_on: Array) -> Array:
        state = jnp.broadcast_to(is_on, rows.shape).astype(load.dtype)
        loads = jnp.put_along_axis(load, rows, state, 0, inplace=False)
        return noise_and_interference(powers, loads, antennas)

    return jax.vmap(in_state)(jnp.asarray(is_on)), chance


def loudest_rows(powers: Array) -> Array:
    """`[3, U]`, the rows of each user's loudest neighbours, out of `[K, U]`."""
    return lax.top_k(lax.stop_gradient(powers).T, min(ON_OR_OFF, len(powers)))[1].T


def gain_from_quiet_slots(received: Array, others: Array, load: Array, antennas: int) -> Array:
    """`[U]`, the steady SINR that gives a user its mean rate over the states, over its mean SINR.

    Args:
        received: `[U]`, its own cell's power over the noise.
        others, load: `[K, U]`, as for `noise_by_state`.
    """
    noise, chance = noise_by_state(others, load, loudest_rows(others), antennas)
    served = _SERVED_OVER_MEAN * jnp.maximum(received, 1e-20)
    steady = jnp.expm1((chance * jnp.log1p(served[None] / noise)).sum(0))
    return steady * noise_and_interference(others, load, antennas) / served
