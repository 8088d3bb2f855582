"""Rayleigh fading from random bits, in one fused kernel."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._machine.elementary import cos_sin

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def rayleigh_fading(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Independent CN(0, 1) entries by Box and Muller's method, with parts of type `dtype`.

    Both precisions use the same bits, so a key gives the same channels in either.
    """
    rest = math.prod(shape[1:])
    outer = lax.broadcasted_iota(jnp.uint32, shape, 0)
    inner = jnp.broadcast_to(lax.iota(jnp.uint32, rest).reshape(1, *shape[1:]), shape)
    for_radius, for_phase = threefry(jax.random.bits(key, (2,), jnp.uint32), outer, inner)
    uniform = ((for_radius >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31
    # The floor stands for the values that round to 1, so that no user ever seems absent.
    radius = jnp.sqrt(jnp.maximum(-jnp.log(uniform), jnp.finfo(dtype).epsneg / 4))
    turns = lax.bitcast_convert_type(for_phase, jnp.int32).astype(dtype)
    cosine, sine = cos_sin(turns * (math.pi * 2.0**-31))
    return lax.complex(radius * cosine, radius * sine)


def threefry(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """JAX's own generator, Threefry-2x32 with 20 rounds, on pairs of counters.

    On a CPU, `jax.random` runs it as a loop through memory and keeps half of the bits.
    """
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    first, second = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            first += second
            second = first ^ ((second << rotation) | (second >> (32 - rotation)))
        first, second = first + keys[group % 3], second + (keys[(group + 1) % 3] + group)
    return first, second
