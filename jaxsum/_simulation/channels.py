"""Channel vectors, with axes `[..., antennas, draws]`, and the little algebra that they need."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.folds import pick, scaled, sum_over
from jaxsum._model.units import MOST_MEAN_SNR, amplitude


class UserLinks(NamedTuple):
    """The channels of K users in D independent draws."""

    direction: Array
    """`[K, M, D]`, of unit norm, or zero for an absent user."""
    snr: Array
    """`[K, D]`, what a user would get with all the power and its own best beam."""
    noise: Array | None = None
    """`[K, D]`, where these are estimates: the noise and their error's power, over the noise."""
    priority: Array | None = None
    """`[K, D]`, what a bit to each user is worth, where they differ."""

    @property
    def effective_snr(self) -> Array:
        """`snr`, with the estimation error counted as noise."""
        return self.snr if self.noise is None else self.snr / self.noise

    def worth(self, rates: Array) -> Array:
        """The users' rates times their priorities."""
        return rates if self.priority is None else rates * self.priority

    def with_priorities(self, priorities: Array) -> "UserLinks":
        """With these priorities, `[K, D or 1]`, of which some are positive."""
        relative = lax.stop_gradient(priorities / priorities.max(0, keepdims=True))
        return self._replace(priority=jnp.broadcast_to(relative, self.snr.shape))

    def of(self, users: Array) -> "UserLinks":
        """The links of `users`, `[n, D]`. Where that is −1, they are zero."""
        noise = None if self.noise is None else jnp.where(users >= 0, pick(self.noise, users), 1)
        snr, priority = jax.tree.map(lambda x: pick(x, users), (self.snr, self.priority))
        return UserLinks(pick(self.direction, users[:, None]), snr, noise, priority)


def as_links(channels: Array, snr_db: Array) -> tuple[UserLinks, Array]:
    """The links of channels `[K, M, D]`, and their norms `[K, D]`, which are 0 if absent."""
    # Each row is scaled before it is squared, so that no magnitude is too small.
    peak = lax.stop_gradient(jnp.maximum(abs(channels.real), abs(channels.imag)).max(1))
    present = peak >= jnp.finfo(peak.dtype).tiny
    direction, squared = normalise(scaled(channels, jnp.where(present, 1 / peak, 0)[:, None]))
    norm = jnp.where(present, peak * jnp.sqrt(jnp.where(present, squared, 1)), 0)
    return UserLinks(
        direction, jnp.minimum((norm * amplitude(snr_db)[None]) ** 2, MOST_MEAN_SNR)
    ), norm


def estimated(links: UserLinks, mean_snr: Array, csi_error: Array) -> UserLinks:
    """The links as estimates. Any unit beam passes the same mean power through their error."""
    return links._replace(noise=jnp.broadcast_to(1 + csi_error * mean_snr, links.snr.shape))


def others(rows: Array) -> Array:
    """`[n, n − 1, ...]`, each row's companions. A lone row gets one companion of zeros."""
    count = len(rows)
    if count <= 2:
        return (rows[::-1] if count == 2 else jnp.zeros_like(rows))[:, None]
    return rows[(jnp.arange(count)[:, None] + jnp.arange(1, count)[None]) % count]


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
    # At the smallest number, the root's derivative would overflow, and meet a 0.
    is_something = squared > float(jnp.finfo(squared.dtype).tiny)
    factor = jnp.where(is_something, lax.rsqrt(jnp.where(is_something, squared, 1)), 0)
    return scaled(vectors, factor[..., None, :]), squared


def is_more_than_rounding(squared_norm: Array) -> Array:
    """Whether a unit vector had a part outside a span, given what was left of it."""
    return squared_norm[:, None] > (4 * float(jnp.finfo(squared_norm.dtype).eps)) ** 2
