"""The span test, as a Markov chain in the number of users served.

With n served, the share of a candidate's power inside their span is Beta(n, M − n), whatever the
norms and the earlier tests were. So each rank's chance of each position depends on α and K alone.

Equations (6) and (7) of docs/model.md give that chance W[r, i, n], of place i in a final set of n.
The weights ω[r, j] are its mean of the coefficients c_j of `zf_gain.py`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._exact.common.polynomials import lanewise_product, table_product
from jaxsum._exact.groups.zf_gain import Warp, positions
from jaxsum._model.choices import Model


class Test(NamedTuple):
    """The chances of a candidate when n are served, for n from 0 to `max_users`: `[N + 1, B]`."""

    passing: Array
    """p_n, equation (6) of docs/model.md."""
    failing: Array
    """1 − p_n, the chance that a candidate fails while n are served."""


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
    """`count` powers of x from x^0, by products, which have finite derivatives at 0."""
    powers, leap = jnp.ones_like(x)[None], x[None]
    while len(powers) < count:
        powers, leap = jnp.concatenate([powers, powers * leap]), leap * leap
    return powers[:count]


def position_chances(test: Test, present: Array, ranks: int) -> Array:
    """W, `[ranks, positions, B]`: the chance that rank r is served in place i of a final set of n.

    This is equation (7) of docs/model.md:

    W[r, i, n] = P(0 → i − 1 in r − 1 steps) · p_(i−1) · P(i → n in K − r steps)
    """
    is_present = jnp.arange(ranks, dtype=present.dtype)[:, None, None] < present[None, None]
    return joining_chances(test, ranks) * final_chances(test, is_present)


def joining_chances(test: Test, ranks: int) -> Array:
    """`[ranks, positions, B]`, the chance that rank r is served in place i."""

    def next_rank(served: Array, _: None) -> tuple[Array, Array]:
        joining = served * test.passing[:-1]
        return served * test.failing[:-1] + _one_more(joining), joining

    place, nobody = positions(len(test.passing) - 1)[0], jnp.zeros_like(test.passing[:-1])
    return lax.scan(next_rank, nobody.at[0].set(1), length=ranks)[1][:, place - 1]


def final_chances(test: Test, is_present: Array) -> Array:
    """`[ranks, positions, B]`, the chance that the ranks after r take the set from i users to n."""
    (place, size), dtype = positions(len(test.passing) - 1), test.passing.dtype
    staying = test.failing[size]
    growing = test.passing[size - 1] * (size > place).astype(dtype)[:, None]

    def previous_rank(final: Array, here: Array) -> tuple[Array, Array]:
        onward = final * staying + _one_more(final) * growing
        return jnp.where(here, onward, final), jnp.where(here, final, 0)

    as_it_is = jnp.broadcast_to((size == place).astype(dtype)[:, None], staying.shape)
    return lax.scan(previous_rank, as_it_is, is_present, reverse=True)[1]


def mean_served(alpha: Array, present: Array, ranks: int, model: Model) -> Array:
    """`[B]`, the mean number served out of the `present` users, who are at most `ranks`."""
    test = make_test(alpha * alpha, (1 - alpha) * (1 + alpha), model.antennas, model.max_users)

    def add_rank(state: tuple[Array, Array], rank: Array) -> tuple[tuple[Array, Array], None]:
        served, mean = state
        joining = served * test.passing[:-1]
        mean += jnp.where(rank < present, joining.sum(0), 0)
        return (served * test.failing[:-1] + _one_more(joining), mean), None

    nobody = jnp.zeros_like(test.passing[:-1]).at[0].set(1), jnp.zeros_like(alpha)
    return lax.scan(add_rank, nobody, jnp.arange(ranks, dtype=present.dtype))[0][1]


def width_of_test(served: float, antennas: int) -> float:
    """The standard deviation of the log-odds of Beta(n, M − n), with n users `served`."""
    return math.sqrt(1 / served + 1 / (antennas - served))


def sharpness_of_tests(odds: float, users: int, model: Model) -> float:
    """Points for each unit of the log-odds of a that show every bend of a rate near `odds`."""
    served = min(max(model.antennas / (1 + math.exp(-odds)), 1), model.max_users - 1)
    return (2 + 0.25 * math.log(users)) / width_of_test(served, model.antennas)


def _one_more(by_number: Array) -> Array:
    return jnp.pad(by_number[:-1], ((1, 0), (0, 0)))


class Mixture(NamedTuple):
    """What each rank gets at one threshold."""

    weights: Array
    """ω, `[K, J, B]`. At the SNR x, a rank gets Σ ω_j·log(1 + x·b_j), or the like for coverage."""
    served: Array
    """`[K, B]`, its chance to be served."""


def make_mixture(
    alpha: Array, present: Array, ranks: int, series: np.ndarray, warp: Warp, model: Model
) -> Mixture:
    """The weights of each rank, for thresholds `[B]` in cells of `present` users.

    The `series` is `[positions, J, D]`.
    """
    bound, slack = alpha * alpha, (1 - alpha) * (1 + alpha)
    test = make_test(bound, slack, model.antennas, model.max_users)
    chances = position_chances(test, present, ranks)
    basis = warp.basis(slack, series.shape[-1])
    return Mixture(lanewise_product(chances, table_product(series, basis)), chances.sum(1))
