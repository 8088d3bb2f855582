"""Complex arrays as two real ones. XLA vectorises those on a CPU, and complex ones it does not."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.folds import sum_over
from jaxsum._backend.fusion import stored


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Planar:
    """A complex array. A plain array that it meets is real."""

    real: Array
    imag: Array

    @classmethod
    def of(cls, x: Array) -> "Planar":
        """Split a complex or a real array."""
        return cls(x.real, x.imag).each(stored)

    @classmethod
    def constant(cls, x: np.ndarray, dtype: Any) -> "Planar":
        """A complex table, with parts of this type."""
        return cls(jnp.asarray(x.real, dtype), jnp.asarray(x.imag, dtype))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of either part."""
        return self.real.shape

    def joined(self) -> Array:
        """The same numbers as one complex array."""
        return lax.complex(self.real, self.imag)

    def each(self, function: Callable[..., Array], *others: "Planar") -> "Planar":
        """A function that is linear over the reals, on both parts."""
        result: Planar = jax.tree.map(function, self, *others)
        return result

    def __getitem__(self, index: Any) -> "Planar":
        return self.each(lambda x: x[index])

    def __add__(self, other: "Planar") -> "Planar":
        return self.each(jnp.add, other)

    def __sub__(self, other: "Planar") -> "Planar":
        return self.each(jnp.subtract, other)

    def __mul__(self, other: "Planar | Array") -> "Planar":
        if not isinstance(other, Planar):
            return self.each(lambda x: x * other.astype(x.dtype))
        real = self.real * other.real - self.imag * other.imag
        return Planar(real, self.real * other.imag + self.imag * other.real)

    def conj(self) -> "Planar":
        """The conjugate."""
        return Planar(self.real, -self.imag)

    def swapped(self) -> "Planar":
        """The array with its first two axes exchanged."""
        return self.each(lambda x: x.swapaxes(0, 1))

    def where(self, condition: Array, otherwise: "Planar") -> "Planar":
        """Itself where `condition` holds."""
        return self.each(lambda x, y: jnp.where(condition, x, y), otherwise)

    def power(self) -> Array:
        """|x|²."""
        return self.real**2 + self.imag**2

    def squared_norm(self) -> Array:
        """Σ |x|² over the last axis but one."""
        return stored(sum_over(lambda x, y: x * x + y * y, -2, self.real, self.imag))

    def inner(self, other: "Planar") -> "Planar":
        """Σ self·conj(other) over the last axis but one."""
        parts = self.real, self.imag, other.real, other.imag
        real = sum_over(lambda a, b, c, d: a * c + b * d, -2, *parts)
        return Planar(real, sum_over(lambda a, b, c, d: b * c - a * d, -2, *parts)).each(stored)
