"""Channel vectors, with axes `[..., antennas, draws]`, and the little algebra that they need."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._machine.folds import pick, scaled, sum_over


class Links(NamedTuple):
    """The channels of K users in D independent draws."""

    direction: Array
    """`[K, M, D]`, of unit norm, or zero for an absent user."""
    snr: Array
    """`[K, D]`, what a user would get with all the power and its own best beam."""

    def of(self, users: Array) -> "Links":
        """The links of `users`, `[n, D]`. Where that is −1, they are zero."""
        return Links(pick(self.direction, users[:, None]), pick(self.snr, users))


def power(x: Array) -> Array:
    """|x|², without a square root."""
    return x.real**2 + x.imag**2


def inner(left: Array, right: Array) -> Array:
    """Σ left·conj(right) over the antennas."""
    return sum_over(lambda x, y: x * y.conj(), -2, left, right)


def squared_norm(vectors: Array) -> Array:
    """Σ |x|² over the antennas."""
    return sum_over(power, -2, vectors)


def normalise(vectors: Array) -> tuple[Array, Array]:
    """The vectors scaled to unit norm, or left zero; and their squared norms."""
    squared = squared_norm(vectors)
    return scaled(
        vectors, lax.rsqrt(jnp.maximum(squared, jnp.finfo(squared.dtype).tiny))[..., None, :]
    ), squared


def is_more_than_rounding(squared_norm: Array) -> Array:
    """Whether a unit vector had a part outside a span, given what was left of it."""
    return squared_norm[:, None] > (4 * float(jnp.finfo(squared_norm.dtype).eps)) ** 2
