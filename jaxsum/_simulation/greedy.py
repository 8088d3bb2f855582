"""Add the user who raises the sum rate most, until none does. Arrays end in an axis of draws.

The rates are those of equation (20) of docs/simulation.md. Each counts times its user's priority.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.folds import pick, sum_over
from jaxsum._backend.fusion import stored
from jaxsum._model.choices import Model
from jaxsum._model.power import SPLIT_EQUALLY, PowerRule, power_rule
from jaxsum._simulation.channels import UserLinks, is_more_than_rounding
from jaxsum._simulation.precoding import RateOf, equal_shares, transmit, waterfilling
from jaxsum._simulation.span import Span

Worth = Callable[[Array, Array], Array]
"""Each candidate's set's worth, `[K, D]`, from its members' gains and priorities, `[n, K, D]`."""


def greedy(links: UserLinks, present: Array, model: Model, rate_of: RateOf, spare: int) -> Array:
    """`[max_users, D]`. It holds about `spare` values for each draw."""
    if model.beamformer == "zf":
        priorities = links.worth(present.astype(links.snr.dtype))
        worth = weighted_sum_rate(rate_of, model.power, power_rule(model))
        return greedy_zero_forcing(links, priorities, model.max_users, worth)

    def totals(users: Array, slot: Array, _: None) -> Array:
        def total(candidate: Array) -> Array:
            members = users.at[slot].set(candidate)
            chosen = links.of(members)
            return chosen.worth(transmit(chosen, members >= 0, model, rate_of).rates).sum(0)

        held = 8 * model.max_users**2 * (model.antennas + model.max_users)
        everyone = jnp.arange(len(present), dtype=jnp.int32)
        # Equal batches, or the last would be compiled apart.
        most = max(1, min(spare // held, len(present)))
        batch = max(x for x in range(1, most + 1) if len(present) % x == 0)
        found: Array = lax.map(total, everyone, batch_size=batch)
        return found

    return _while_it_pays(totals, lambda *_: None, None, present, model.max_users, links.snr.dtype)


def weighted_sum_rate(rate_of: RateOf, power: str, rule: PowerRule = SPLIT_EQUALLY) -> Worth:
    """The worth of a set whose members share the power equally, or by water-filling."""

    def worth(gains: Array, priorities: Array) -> Array:
        if power == "equal":
            shares = equal_shares(priorities > 0, gains.dtype, rule)
        else:
            shares = waterfilling(gains, priorities)
        return sum_over(lambda sinr, own: own * rate_of(sinr), 0, gains * shares, priorities)

    return worth


def greedy_zero_forcing(links: UserLinks, priorities: Array, slots: int, worth: Worth) -> Array:
    """`[slots, D]`, out of the users with a positive priority, `[K, D]`."""
    snr, places = links.effective_snr, jnp.arange(slots)[:, None, None]

    def totals(users: Array, slot: Array, span: Span) -> Array:
        left = span.outside.squared_norm()
        is_apart = is_more_than_rounding(left)[:, 0]
        left = jnp.where(is_apart, left, 1)[None]
        inverse_gains = span.inverse_gains[:, None] + span.inside.power() / left
        gains = jnp.where(
            places == slot, snr[None] * left, stored(pick(snr, users))[:, None] / inverse_gains
        )
        own = jnp.where(places == slot, priorities[None], stored(pick(priorities, users))[:, None])
        return jnp.where(is_apart, worth(stored(gains), stored(own)), -1)

    return _while_it_pays(
        totals, Span.with_user, Span.of_nobody(links, slots), priorities > 0, slots, snr.dtype
    )


def _while_it_pays(
    totals: Callable[..., Array],
    remember: Callable[..., Any],
    memory: Any,
    present: Array,
    slots: int,
    dtype: Any,
) -> Array:
    """`totals(users, slot, memory)` gives `[K, D]`, and `remember(memory, slot, user)` follows."""
    everyone = jnp.arange(len(present), dtype=jnp.int32)[:, None]

    def fill(slot: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        users, reached, candidate, memory = state
        found = totals(users, slot, memory)
        found = jnp.where(candidate & (found > reached[None]), found, -1)
        user = jnp.where(found.max(0) >= 0, found.argmax(0).astype(jnp.int32), -1)
        candidate &= (everyone != user[None]) & (user >= 0)[None]
        return users.at[slot].set(user), found.max(0), candidate, remember(memory, slot, user)

    nobody = jnp.full((slots, present.shape[1]), -1, jnp.int32)
    users: Array = lax.fori_loop(
        0, slots, fill, (nobody, nobody[0].astype(dtype), present, memory)
    )[0]
    return users
