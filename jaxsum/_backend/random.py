"""The numbers of `jax.random`, bit for bit, in code that fuses with its neighbours.

On a CPU, JAX runs its Threefry generator as a loop through memory, which is slow to compile and to
run. A key of another generator, or JAX's older stream, goes to `jax.random` itself.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.fusion import stored

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_THREEFRY = "threefry2x32"


@jax.jit
def threefry(key: Array | tuple[Array, Array], first: Array, second: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds: two words of random bits for each pair of counters."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    first, second = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            first += second
            second = first ^ ((second << rotation) | (second >> (32 - rotation)))
        first, second = first + keys[group % 3], second + (keys[(group + 1) % 3] + group)
    return first, second


def _is_usual(key: Array) -> bool:
    typed = key if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else None
    is_threefry = typed is not None and jax.random.key_impl(typed) == _THREEFRY
    return is_threefry and bool(jax.config.values["jax_threefry_partitionable"])


def _words(key: Array, counters: Array) -> tuple[Array, Array]:
    found: tuple[Array, Array] = threefry(jax.random.key_data(key), 0 * counters, counters)
    return found


def child_keys(key: Array, indices: Array) -> Array:
    """`jax.random.fold_in` of each index into a Threefry key. They are the keys of `split` too."""
    words = jnp.stack(_words(key, indices.astype(jnp.uint32)), -1)
    # XLA never repeats a division, so each reader finds the key instead of working it out again.
    return jax.random.wrap_key_data(words // (1 + (words == 0)), impl=_THREEFRY)


def split(key: Array, count: int) -> Array:
    """`jax.random.split`."""
    return child_keys(key, jnp.arange(count)) if _is_usual(key) else jax.random.split(key, count)


def bits(key: Array, shape: tuple[int, ...]) -> Array:
    """`jax.random.bits`, of 32 bits each."""
    if not _is_usual(key) or math.prod(shape) >> 32:
        return jax.random.bits(key, shape, jnp.uint32)
    return jnp.bitwise_xor(*_words(key, lax.iota(jnp.uint32, math.prod(shape)))).reshape(shape)


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """`jax.random.uniform` in float32."""
    one = np.float32(1).view(np.uint32)
    return lax.bitcast_convert_type((bits(key, shape) >> 9) | one, jnp.float32) - 1


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """`jax.random.normal` in float32."""
    least = np.nextafter(np.float32(-1), np.float32(0))
    return np.float32(math.sqrt(2)) * lax.erf_inv(stored(2 * uniform(key, shape) + least))


def seed_words(seed: int) -> np.ndarray:
    """The two halves of a 64-bit seed."""
    return np.array(divmod(seed, 1 << 32), np.uint32)


def as_key(words: Any) -> Array:
    """The Threefry key of `seed_words`, whatever JAX's default generator is."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl=_THREEFRY)


def key_of(seed: int) -> Array:
    """The Threefry key of any 64-bit seed."""
    return as_key(seed_words(seed))
