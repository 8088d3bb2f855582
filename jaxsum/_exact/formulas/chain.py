"""The span test, as a Markov chain in the number of users served.

With n served, the share of a candidate's power inside their span is Beta(n, M − n), whatever the
norms and the earlier tests were. So each rank's chance of each seat depends on α and K alone.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._exact.formulas.losses import seats


class Test(NamedTuple):
    """The chances of a candidate when n are served, for n from 0 to `max_users`: `[N + 1, B]`."""

    passing: Array
    """p_n."""
    failing: Array
    """1 − p_n."""


def make_test(bound: Array, slack: Array, antennas: int, max_users: int) -> Test:
    """p_n = I_a(n, M − n), the chance of at least n hits in M − 1 trials of chance a."""
    ways = np.array([float(math.comb(antennas - 1, hits)) for hits in range(antennas)])
    at_least = np.arange(antennas) >= np.arange(max_users + 1)[:, None]
    at_least[max_users] = False
    chances = _powers(bound, antennas) * _powers(slack, antennas)[::-1]
    passing, failing = (
        jnp.matmul((x * ways).astype(bound.dtype), chances, precision="highest")
        for x in (at_least, ~at_least)
    )
    # The smaller of the two is the more precise, and K steps would add up any lack in their sum.
    rare = passing < 0.5
    return Test(jnp.where(rare, passing, 1 - failing), jnp.where(rare, 1 - passing, failing))


def _powers(x: Array, count: int) -> Array:
    """From x^0, by products, which have finite derivatives at 0."""
    powers, leap = jnp.ones_like(x)[None], x[None]
    while len(powers) < count:
        powers, leap = jnp.concatenate([powers, powers * leap]), leap * leap
    return powers[:count]


def seat_chances(test: Test, present: Array, ranks: int) -> Array:
    """W, `[ranks, seats, B]`: the chance that rank r is served in place i of a final set of n.

    W[r, i, n] = P(0 → i − 1 in r − 1 steps) · p_(i−1) · P(i → n in K − r steps)
    """
    place, size = seats(len(test.passing) - 1)
    is_present = jnp.arange(ranks, dtype=present.dtype)[:, None, None] < present[None, None]

    def before(served: Array, _: None) -> tuple[Array, Array]:
        joining = served * test.passing[:-1]
        return served * test.failing[:-1] + _one_more(joining), joining

    staying = test.failing[size]
    growing = test.passing[size - 1] * (size > place).astype(present.dtype)[:, None]

    def after(final: Array, here: Array) -> tuple[Array, Array]:
        onward = final * staying + _one_more(final) * growing
        return jnp.where(here, onward, final), jnp.where(here, final, 0)

    nobody = jnp.zeros_like(test.passing[:-1]).at[0].set(1)
    as_it_is = jnp.broadcast_to((size == place).astype(present.dtype)[:, None], staying.shape)
    joining = lax.scan(before, nobody, length=ranks)[1]
    final = lax.scan(after, as_it_is, is_present, reverse=True)[1]
    return joining[:, place - 1] * final


def _one_more(by_number: Array) -> Array:
    return jnp.pad(by_number[:-1], ((1, 0), (0, 0)))
