"""The ZF gains of a growing set of users, with no beam built. Arrays end in an axis of draws."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsum._backend.fusion import stored
from jaxsum._backend.planar import Planar
from jaxsum._simulation.channels import UserLinks


class Span(NamedTuple):
    """Zero forcing among those served, from which each candidate's effect follows at once."""

    outside: Planar
    """`[K, M, D]`, each direction's part outside their span."""
    inside: Planar
    """`[n, K, D]`, the rest of it, as multiples of their directions."""
    inverse_gains: Array
    """`[n, D]`, by what factor each one's gain falls short of its best."""

    @classmethod
    def of_nobody(cls, links: UserLinks, slots: int) -> "Span":
        """The span before anybody is served."""
        nothing = Planar.of(jnp.zeros((slots, *links.snr.shape), links.snr.dtype))
        return cls(Planar.of(links.direction), nothing, jnp.ones_like(nothing.real[:, 0]))

    def with_user(self, slot: Array, user: Array) -> "Span":
        """The span with `user` in this slot."""
        chosen, places = jnp.maximum(user, 0)[None, None], jnp.arange(len(self.inverse_gains))
        axis = self.outside.each(lambda x: stored(jnp.take_along_axis(x, chosen, 0)))
        own = self.inside.each(lambda x: stored(jnp.take_along_axis(x, chosen, 1)))
        inverse_gain = 1 / jnp.maximum(axis.squared_norm(), 1e-30)
        along, is_new = self.outside.inner(axis) * inverse_gain, places[:, None] == slot
        return Span(
            self.outside - along[:, None] * axis,
            along[None].where(is_new[:, None], self.inside - own * along[None]),
            jnp.where(is_new, inverse_gain, self.inverse_gains + own.power()[:, 0] * inverse_gain),
        )
