"""Channel vectors, with axes `[..., antennas, draws]`, and the little algebra that they need."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._model.fusion import is_few, short_sum


class Links(NamedTuple):
    """The channels of K users in D independent draws."""

    direction: Array
    """`[K, M, D]`, of unit norm, or zero for an absent user."""
    snr: Array
    """`[K, D]`, what a user would get with all the power and its own best beam."""

    def of(self, users: Array) -> "Links":
        """The links of `users`, `[n, D]`. Where that is −1, they are zero."""
        return Links(pick(self.direction, users[:, None]), pick(self.snr, users))


def pick(per_user: Array, users: Array) -> Array:
    """Entries of `[K, ...]` at `users`, `[n, ...]`, and zero at −1."""
    if is_few(len(per_user)):  # Masks vectorise, and a gather does not.
        index = jnp.arange(len(per_user), dtype=users.dtype)
        return short_sum(lambda k, row: scaled(row[None], users == k), 0, index, per_user)
    return scaled(jnp.take_along_axis(per_user, users, 0), users >= 0)


def power(x: Array) -> Array:
    """|x|², without a square root."""
    return x.real**2 + x.imag**2


def scaled(x: Array, factor: Array) -> Array:
    """`x` times a real or boolean factor."""
    factor = factor.astype(x.real.dtype)
    return lax.complex(x.real * factor, x.imag * factor) if jnp.iscomplexobj(x) else x * factor


def inner(left: Array, right: Array) -> Array:
    """Σ left·conj(right) over the antennas."""
    return short_sum(lambda x, y: x * y.conj(), -2, left, right)


def squared_norm(vectors: Array) -> Array:
    """Σ |x|² over the antennas."""
    return short_sum(power, -2, vectors)


def normalise(vectors: Array) -> tuple[Array, Array]:
    """The vectors scaled to unit norm, or left zero; and their squared norms."""
    squared = squared_norm(vectors)
    return scaled(
        vectors, lax.rsqrt(jnp.maximum(squared, jnp.finfo(squared.dtype).tiny))[..., None, :]
    ), squared
