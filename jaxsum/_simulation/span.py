"""The ZF gains of a growing set of users, with no beam built. Arrays end in an axis of draws."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.folds import first_highest, pick
from jaxsum._backend.fusion import stored
from jaxsum._backend.planar import Planar
from jaxsum._model.choices import WITHOUT_THRESHOLD, Model
from jaxsum._simulation.channels import Links, passes
from jaxsum._simulation.precoding import RateOf, equal_shares


class Span(NamedTuple):
    """Zero forcing among those served, from which each candidate's effect follows at once."""

    outside: Planar
    """`[K, M, D]`, each direction's part outside their span."""
    inside: Planar
    """`[n, K, D]`, the rest of it, as multiples of their directions."""
    inverse_gains: Array
    """`[n, D]`, by what factor each one's gain falls short of its best."""

    @classmethod
    def of_nobody(cls, links: Links, slots: int) -> "Span":
        """The span before anybody is served."""
        nothing = Planar.of(jnp.zeros((slots, *links.snr.shape), links.snr.dtype))
        return cls(Planar.of(links.direction), nothing, jnp.ones_like(nothing.real[:, 0]))

    def with_user(self, slot: Array, user: Array) -> tuple["Span", Array]:
        """The span with `user` in this slot, and each direction's added power, `[K, D]`."""
        chosen, places = jnp.maximum(user, 0)[None, None], jnp.arange(len(self.inverse_gains))
        axis = self.outside.each(lambda x: stored(jnp.take_along_axis(x, chosen, 0)))
        own = self.inside.each(lambda x: stored(jnp.take_along_axis(x, chosen, 1)))
        inverse_gain = 1 / jnp.maximum(axis.squared_norm(), 1e-30)
        overlap = self.outside.inner(axis)
        along, is_new = overlap * inverse_gain, places[:, None] == slot
        wider = Span(
            self.outside - along[:, None] * axis,
            along[None].where(is_new[:, None], self.inside - own * along[None]),
            jnp.where(is_new, inverse_gain, self.inverse_gains + own.power()[:, 0] * inverse_gain),
        )
        return wider, overlap.power() * inverse_gain


def has_beamless_rates(model: Model) -> bool:
    """Whether `beamless_rates` serves this model. For pairs, the beams cost next to nothing."""
    is_plain = (model.beamformer, model.power) == ("zf", "equal")
    return is_plain and model.serves_groups and model.scheme not in WITHOUT_THRESHOLD


def beamless_rates(
    links: Links, rank: Array, alpha: Array, model: Model, rate_of: RateOf
) -> tuple[Array, Array]:
    """The users whom `select_users` serves, and the rates that `transmit` gives them, `[n, D]`.

    A user who lies wholly in the others' span, which α = 1 lets in, leaves their gains imprecise.
    """
    fixed, rank, alpha = lax.stop_gradient((links, rank, alpha))
    direction = Planar.of(fixed.direction)

    def serve_next(state: tuple[Span, Array, Array], slot: Array) -> tuple[Any, Array]:
        span, score, alignment = state
        user = first_highest(score)
        wider, added = span.with_user(slot, user)
        if model.scheme == "sus":
            alignment = added
            score = jnp.where(score >= 0, fixed.snr * wider.outside.squared_norm(), -1)
        elif model.admit == "span":
            alignment += added
        else:
            newest = direction.each(lambda x: stored(pick(x, user[None, None])))
            alignment = direction.inner(newest).power()
        kept = jnp.where(user[None] >= 0, wider.inverse_gains, span.inverse_gains)
        score = jnp.where(passes(alignment, user, alpha), score, -1)
        return (wider._replace(inverse_gains=kept), score, alignment), user

    score = jnp.where(rank >= 0, fixed.snr, -1) if model.scheme == "sus" else rank
    start = Span.of_nobody(fixed, model.max_users), score, jnp.zeros_like(score)
    (span, _, _), users = lax.scan(serve_next, start, jnp.arange(model.max_users))
    shares = equal_shares(users >= 0, score.dtype)
    return users, rate_of(pick(links.effective_snr, users) * shares / span.inverse_gains)
