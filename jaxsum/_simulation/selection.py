"""Which users to serve. Every array ends in an axis of draws, and −1 pads the list.

A scheme gives each user a score, and the highest is served. Then every candidate whose alignment y
with those served exceeds α² drops out, and the highest score left is served next: see "Selection"
in docs/model.md. An `Admission` supplies y. Greedy and exhaustive search compare sum rates instead.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.folds import first_highest, pick, scaled
from jaxsum._backend.fusion import unfused
from jaxsum._model.choices import Model
from jaxsum._model.power import power_rule
from jaxsum._simulation.channels import (
    UserLinks,
    inner,
    is_more_than_rounding,
    normalise,
    power,
    squared_norm,
)
from jaxsum._simulation.greedy import greedy
from jaxsum._simulation.precoding import RateOf, transmit

MOST_SETS = 1_000_000
"""The most sets of users that exhaustive search will try for one channel."""


class Admission(NamedTuple):
    """A test, which may remember something of those already served."""

    start: Callable[[UserLinks], Any]
    """Its memory while nobody is served."""
    alignment: Callable[[UserLinks, Array, Any], tuple[Array, Any]]
    """Once this user is served too: what each candidate must keep within α², and the memory."""


def passes(alignment: Array, served: Array, alpha: Array) -> Array:
    """Who, other than the user just `served`, has an alignment of at most α²."""
    others = jnp.arange(len(alignment), dtype=served.dtype)[:, None] != served[None]
    return others & (jnp.minimum(alignment, 1) <= (alpha * alpha)[None])


def outside_of(vectors: Array, axis: Array) -> Array:
    """Each of the vectors, less its part along the unit vector `axis`."""
    return vectors - inner(vectors, axis)[:, None] * axis


def _with_the_newest(links: UserLinks, user: Array, _: None) -> tuple[Array, None]:
    axis = pick(links.direction, user[None, None])
    axis = unfused(lambda: axis, user[0] > -2)  # Or each rival would pick it anew.
    return power(inner(links.direction, axis)), None


def _with_the_span(
    _links: UserLinks, user: Array, memory: tuple[Array, Array]
) -> tuple[Array, Any]:
    """The memory is each direction's power inside the span, and its part outside."""
    inside, outside = memory
    axis, left = normalise(pick(outside, user[None, None]))
    axis = unfused(lambda: scaled(axis, is_more_than_rounding(left)), user[0] > -2)
    inside += power(inner(outside, axis))
    return inside, (inside, outside_of(outside, axis))


TESTS = {
    "pairwise": Admission(lambda _: None, _with_the_newest),
    "span": Admission(lambda links: (jnp.zeros_like(links.snr), links.direction), _with_the_span),
}


def select_users(
    links: UserLinks, rank: Array, alpha: Array, model: Model, rate_of: RateOf, spare: int
) -> Array:
    """`[max_users, D]`. A `rank` is higher for a better user, and negative for an absent one.

    A search holds about `spare` values for each draw.
    """
    if model.scheme == "exhaustive":
        return _exhaustive(links, rank >= 0, model, rate_of, spare)
    if model.scheme == "greedy":
        return greedy(links, rank >= 0, model, rate_of, spare)
    if model.scheme == "sus":
        return _semi_orthogonal(links, rank >= 0, alpha, model)
    return _by_rank(links, rank, alpha, TESTS[model.admit], model.max_users)


def _by_rank(links: UserLinks, rank: Array, alpha: Array, test: Admission, max_users: int) -> Array:
    """Serve the next in rank who passes the test. Who has failed once stays out."""

    def after(user: Array, state: tuple[Array, Any]) -> tuple[Array, tuple[Array, Any]]:
        alignment, memory = test.alignment(links, user, state[1])
        rank = jnp.where(passes(alignment, user, alpha), state[0], -1)
        return rank, (rank, memory)

    return _in_turn(after, rank, (rank, test.start(links)), max_users)


def _semi_orthogonal(links: UserLinks, present: Array, alpha: Array, model: Model) -> Array:
    """Yoo and Goldsmith: serve the largest component outside the span of those served.

    With priorities, a component counts by the rate that it would carry in a full group.
    """

    def score(candidate: Array, snr: Array) -> Array:
        if links.priority is not None:
            snr = links.worth(jnp.log1p(snr * power_rule(model).power_share(model.max_users)))
        return jnp.where(candidate, snr, -1)

    def after(user: Array, state: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        candidate, outside = state
        axis = normalise(pick(outside, user[None, None]))[0]
        outside = outside_of(outside, axis)
        candidate &= passes(power(inner(links.direction, axis)), user, alpha)
        return score(candidate, links.snr * squared_norm(outside)), (candidate, outside)

    return _in_turn(after, score(present, links.snr), (present, links.direction), model.max_users)


def _in_turn(after: Callable[..., Any], score: Array, state: Any, max_users: int) -> Array:
    """Serve the highest score in turn. `after(user, state)` gives the next scores and state."""

    def serve_next(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], Array]:
        score, state = after(*carry)
        user = first_highest(score)
        return (user, state), user

    first = first_highest(score)
    return jnp.vstack([first[None], lax.scan(serve_next, (first, state), length=max_users - 1)[1]])


def check_set_count(users: int, model: Model) -> None:
    """Refuse an exhaustive search that would not end in reasonable time."""
    sets = sum(math.comb(users, size) for size in range(1, model.max_users + 1))
    if model.scheme == "exhaustive" and sets > MOST_SETS:
        raise ValueError(
            f"exhaustive search of {users:,} users with max_users={model.max_users} needs "
            f"{sets:,} sets, past the limit of {MOST_SETS:,}: lower max_users, or use scheme='sus'"
        )


def _exhaustive(
    links: UserLinks, present: Array, model: Model, rate_of: RateOf, spare: int
) -> Array:
    """The set with the highest sum of rates times priorities. Of equals, the smallest."""
    sets = _all_sets(len(present), model.max_users)
    held = 8 * model.max_users**2 * (model.antennas + model.max_users)
    chunks = -(-len(sets) // max(1, spare // held))
    sets = np.resize(sets, (chunks, -(-len(sets) // chunks), model.max_users))

    def sum_rate(users: Array) -> Array:
        served = (users >= 0)[:, None]
        members = jax.tree.map(lambda x: x[users], links)
        members = members._replace(direction=scaled(members.direction, served[:, None]))
        rates = members.worth(transmit(members, served, model, rate_of).rates)
        return jnp.where(jnp.all(present[users] | ~served, axis=0), rates.sum(0), -1)

    def try_chunk(best: tuple[Array, Array], sets: Array) -> tuple[tuple[Array, Array], None]:
        rates = jax.vmap(sum_rate)(sets)
        top, winner = rates.max(0), sets[rates.argmax(0)].T
        return (jnp.maximum(top, best[0]), jnp.where((top > best[0])[None], winner, best[1])), None

    nobody = jnp.full((model.max_users, present.shape[1]), -1, jnp.int32)
    return lax.scan(try_chunk, (jnp.full_like(links.snr[0], -1), nobody), jnp.asarray(sets))[0][1]


def _all_sets(users: int, max_users: int) -> np.ndarray:
    padded = [
        (*members, *[-1] * (max_users - size))
        for size in range(1, max_users + 1)
        for members in itertools.combinations(range(users), size)
    ]
    return np.array(padded, np.int32)
