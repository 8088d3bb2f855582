"""Random numbers that belong to one link. They depend on no batch, chunk or other link."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend import random
from jaxsum._backend.elementary import logarithm, phasor


class Seed(NamedTuple):
    """A key of the Threefry generator for each link, as two arrays of 32 bits."""

    high: Array
    low: Array

    @classmethod
    def of(cls, first: Array, second: Array) -> "Seed":
        """A seed from two of a drop's own draws, which are the same in either precision."""
        draws = (lax.stop_gradient(x).astype(jnp.float32) for x in (first, second))
        return cls(*(lax.bitcast_convert_type(x, jnp.uint32) for x in draws))

    @classmethod
    def of_key(cls, key: Array) -> "Seed":
        """A seed from a JAX key."""
        return cls(*random.bits(key, (2,)))

    def split(self, first: Any, second: Any) -> "Seed":
        """An independent seed for each pair of whole numbers. All four arrays broadcast."""
        counters = [jnp.asarray(x).astype(jnp.uint32) for x in (first, second)]
        high, low, *counters = jnp.broadcast_arrays(*self, *counters)
        return Seed(*random.threefry((high, low), *counters))

    def series(self, purpose: int, count: int) -> "Seed":
        """`[count, ...]` independent seeds."""
        return self.split(purpose, jnp.arange(count).reshape(count, *[1] * self.high.ndim))

    def uniforms(self, dtype: Any) -> tuple[Array, Array]:
        """Two numbers in (0, 1)."""
        high, low = ((_whole(x >> 9, dtype) + 0.5) * 2.0**-23 for x in self)
        return high, low

    def normals(self, dtype: Any) -> tuple[Array, Array]:
        """Two standard normal numbers, by Box and Muller's method."""
        size, turns = self.uniforms(dtype)
        radius, (cosine, sine) = jnp.sqrt(-2 * logarithm(size)), phasor(turns)
        return radius * cosine, radius * sine

    def sign(self, dtype: Any) -> Array:
        """±1, from a bit that neither `uniforms` nor `normals` uses."""
        return 2 * _whole(self.low & 1, dtype) - 1


def _whole(bits: Array, dtype: Any) -> Array:
    return bits.astype(jnp.int32).astype(dtype)  # A CPU converts only signed ones in vectors.
