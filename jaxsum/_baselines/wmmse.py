"""Weighted MMSE precoding (Shi, Razaviyayn, Luo and He, 2011). Arrays end in an axis of draws.

With the noise scaled by the beams' power, an update needs no search for a multiplier: user k's beam
is c_k·(I + Σ q_j·h_jᴴh_j)⁻¹·h_kᴴ. Steps in log q and log c gain momentum while they pay.

It maximises a weighted sum of log(1 + SINR), with the SINR of equation (20) of docs/simulation.md.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.folds import pick, select
from jaxsum._backend.fusion import stored
from jaxsum._backend.planar import Planar
from jaxsum._baselines.loading import Table, best_loading
from jaxsum._baselines.whitening import over_the_noise, whiten
from jaxsum._simulation.beams import signal_and_rest
from jaxsum._simulation.channels import UserLinks
from jaxsum._simulation.greedy import greedy_zero_forcing, weighted_sum_rate
from jaxsum._simulation.precoding import RateOf, equal_shares, rate_of, waterfilling

_NO_NOISE = 1e16
"""A power at which the MMSE beams are those of zero forcing, to the last digit."""


class _Point(NamedTuple):
    aims: Planar
    """`[K, M, D]`, the conjugate beams, with a total power of 1."""
    value: Array
    target: Array
    """`[2, K, D]`, the log q and log c of the plain update from here."""


def best_aims(
    links: UserLinks, priorities: Array, iterations: int, table: Table | None = None
) -> Planar:
    """The better end of two climbs: from matched filters, and from greedy zero forcing.

    Under a link table, the beams' powers are then fitted to its thresholds. Greedy zero forcing on
    that table competes too, since Shannon's rate spends power past the table's last step.
    """
    rows = over_the_noise(links)
    matched = _at_full_power(Planar.of(links.direction), (priorities > 0).astype(priorities.dtype))
    of_all = _climb(rows, priorities, matched, iterations)
    users, start = _greedy_start(links, priorities, rate_of(None, None), "waterfilling")
    # A user without a beam never gets one, so this climb needs the chosen alone.
    chosen = rows.each(lambda x: stored(pick(x, users[:, None])))
    of_few = _climb(chosen, pick(priorities, users), start, iterations)
    climbed = of_all.aims, _spread(of_few.aims, users, len(priorities))
    if table is None:
        return climbed[0].where((of_all.value > of_few.value)[None, None], climbed[1])
    users, greedy = _greedy_start(links, priorities, rate_of(*table), "equal")
    return best_loading(
        rows, [*climbed, _spread(greedy, users, len(priorities))], priorities, table
    )


def _spread(aims: Planar, users: Array, count: int) -> Planar:
    """The beams of the chosen `users`, at their places among all `count`."""
    positions = users[None] == jnp.arange(count, dtype=users.dtype)[:, None, None]
    position = jnp.where(positions.any(1), positions.argmax(1), -1)[:, None]
    return aims.each(lambda x: pick(x, position))


def _greedy_start(
    links: UserLinks, priorities: Array, rate: RateOf, power: str
) -> tuple[Array, Planar]:
    """The users that greedy zero forcing serves, `[n, D]`, and their beams."""
    worth = weighted_sum_rate(rate, power)
    users = greedy_zero_forcing(links, priorities, min(links.direction.shape[:2]), worth)
    direction = Planar.of(links.direction).each(lambda x: stored(pick(x, users[:, None])))
    aims = _dual_basis(direction)
    loss = jnp.maximum(aims.squared_norm(), 1)
    if power == "equal":
        shares = equal_shares(users >= 0, loss.dtype)
    else:
        shares = waterfilling(pick(links.snr, users) / loss, pick(priorities, users))
    return users, _at_full_power(aims, jnp.sqrt(shares / loss))


def _dual_basis(rows: Planar) -> Planar:
    """Each has an inner product of 1 with its own row, and of 0 with the others."""
    powers = jnp.full(rows.shape[1:], _NO_NOISE, rows.real.dtype)
    white, transform, _ = whiten(rows.swapped(), powers)
    duals = white[None].inner(transform[:, None]) * powers[None]
    # Newton's step for an inverse squares what rounding lets leak.
    overlaps = duals[:, None].inner(rows[None])
    return duals.each(lambda x, y: 2 * x - y, overlaps[:, None].inner(duals.swapped().conj()[None]))


def _climb(rows: Planar, priorities: Array, start: Planar, iterations: int) -> _Point:
    tiny = jnp.finfo(priorities.dtype).tiny

    def visit(aims: Planar) -> _Point:
        signal, rest = signal_and_rest(rows, aims)
        q, c = signal / (signal + rest) / rest, jnp.sqrt(signal) / rest
        target = jnp.log(jnp.maximum(priorities[None] * jnp.stack([q, c]), tiny))
        value = (priorities * jnp.log1p(signal / rest)).sum(0)
        return _Point(aims, value, target - target.max(1, keepdims=True))

    def advance(_: Array, state: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        here, before, streak = state
        momentum = (jnp.maximum(streak - 3, 0) / (streak + 1))[None, None]
        logs = here.target + momentum * (here.target - before)
        q, c = jnp.exp(logs - logs.max(1, keepdims=True))
        white, transform, _ = whiten(rows, q / q.sum(0, keepdims=True))
        there = visit(_at_full_power(white[:, None].inner(transform[None]), c))
        pays = there.value > here.value
        return select(pays, there, here), here.target, jnp.where(pays, streak + 1, 0)

    first = visit(start)
    last: _Point = lax.fori_loop(0, iterations, advance, (first, first.target, 0 * first.value))[0]
    return last


def _at_full_power(aims: Planar, sizes: Array) -> Planar:
    """Each times its size, and all scaled alike."""
    total = (sizes**2 * aims.squared_norm()).sum(0, keepdims=True)
    return (aims * stored(sizes * jnp.where(total > 0, lax.rsqrt(total), 0))[:, None]).each(stored)
