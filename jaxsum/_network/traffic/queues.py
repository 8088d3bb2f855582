"""Each cell as a birth-death queue, and the loads at which all cells agree.

These are equations (22) and (23) of docs/traffic.md.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._model.choices import MOST_BLOCKED
from jaxsum._network.traffic.places import Places
from jaxsum._network.traffic.rates import ALPHAS, RateTable

MOST_STEPS = 300
UNSETTLED = (
    f"the loads did not settle in {MOST_STEPS} steps. The traffic is at the very edge of what the "
    "network carries, and the figures are too good"
)
_ROUGHLY, _MOST_LEAP = 0.02, 1.0
_FIRST_ALPHA = 14
"""The place among `ALPHAS` at which a search for each cell's best first settles the loads."""


class Traffic(NamedTuple):
    """What the places and the cells of one drop get. Throughputs and traffic are in bit/s/Hz."""

    throughput: Array
    """`[U]`, a file's mean size over its mean time at each place. 0 where it is not covered."""
    cell: Array
    """`[U]`, each place's cell, or −1 if no cell that is on reaches it."""
    load: Array
    """`[C]`, the share of the time for which each cell has a file to send."""
    blocked: Array
    """`[C]`, the share of its covered places' files that a cell turns away, as it is full."""
    carried: Array
    """`[C]`, the traffic that each cell delivers."""
    active: Array
    """`[C]`, the mean number of files in progress."""
    cell_throughput: Array
    """`[C]`, the data that each cell delivers, over the time that its files take."""
    mean_throughput: Array
    """The same of all cells together."""
    covered: Array
    """`[U]`, the share of each place's traffic that has a useful rate. With no border, 0 or 1."""
    alpha: Array
    """`[C]`, each cell's threshold."""
    settled: Array
    """Whether the loads came to rest. If not, they are still rising, and all is too good."""

    @property
    def overloaded(self) -> Array:
        """`[C]`, whether a cell turns away more than 1% of its files."""
        return self.blocked > MOST_BLOCKED


class _Queues(NamedTuple):
    chances: Array
    """`[C, most_active + 1]`, π: the chance of each number of files in progress."""
    time: Array
    """`[B·U]`, the mean time for a bit of an admitted file."""

    @classmethod
    def of(cls, rates: Array, offered: Array, cell: Array, cells: int) -> "_Queues":
        work = jax.ops.segment_sum(offered[:, None] / rates, cell, cells)
        active = jnp.arange(1, rates.shape[1] + 1, dtype=rates.dtype)
        logs = jnp.pad(jnp.log((work + 1e-18) / active[None]).cumsum(1), ((0, 0), (1, 0)))
        found = jax.nn.softmax(logs[:, :-1], 1).take(cell, 0, mode="clip")
        return cls(jax.nn.softmax(logs, 1), (found / rates).sum(1))

    @property
    def load(self) -> Array:
        return jnp.minimum(self.chances[:, 1:].sum(1), 1)


def serve_files(
    places: Places, table: RateTable, alpha: Array | None, offered: Array, user_antennas: int
) -> Traffic:
    """One drop's traffic, `[U]`. The `table` is `RateTable.for_cells` of this `alpha`."""
    start = jnp.zeros(places.cells, offered.dtype)
    if alpha is None:
        best, start = _best_alpha(*lax.stop_gradient((places, table, offered)), user_antennas)
        alpha, table = jnp.asarray(ALPHAS, offered.dtype)[best], RateTable(table.logs[best])
    alpha = jnp.broadcast_to(alpha, places.cells)
    cells, users = len(alpha), len(offered)
    share = places.covered_share(table)
    own = (share * offered[None]).ravel()

    def queues_at(load: Array) -> _Queues:
        rates = places.rates(table, *places.sinrs(load, user_antennas))
        return _Queues.of(rates, own, places.cell, cells)

    load, settled = _fixed_point(lambda load: queues_at(load).load, start)
    queues = queues_at(load)
    blocked = queues.chances[:, -1]
    admitted = own * queues.chances[:, :-1].sum(1).take(places.cell, mode="clip")
    carried, active = (
        jax.ops.segment_sum(x, places.cell, cells) for x in (admitted, admitted * queues.time)
    )
    covered, time = share.sum(0), (share.ravel() * queues.time).reshape(share.shape).sum(0)
    first = places.cell[:users]
    return Traffic(
        throughput=_ratio(covered, time),
        cell=jnp.where(first < cells, first, -1),
        load=jnp.where(
            queues.load > 1e-15, queues.load, queues.load - lax.stop_gradient(queues.load)
        ),
        blocked=blocked,
        carried=carried,
        active=active,
        cell_throughput=_ratio(carried, active),
        mean_throughput=_ratio(carried.sum(), active.sum()),
        covered=covered,
        alpha=alpha,
        settled=settled,
    )


def _best_alpha(
    places: Places, table: RateTable, offered: Array, user_antennas: int
) -> tuple[Array, Array]:
    """`[C]`: the index among `ALPHAS` at which each cell's files take the least time, and loads.

    The `table` is at all of those. The neighbours keep about the loads that they have at α = 0.7.
    """
    cells, first = places.cells, RateTable(table.logs[_FIRST_ALPHA, None])
    own = (places.covered_share(first) * (offered[None] + 1e-9)).ravel()

    def queues_of(table: RateTable, sinr: Array, chance: Array) -> _Queues:
        return _Queues.of(places.rates(table, sinr, chance), own, places.cell, cells)

    def rise(state: tuple[Array, ...]) -> tuple[Array, ...]:
        sinr, chance = places.sinrs(state[0], user_antennas)
        typical = jnp.exp((chance * jnp.log(sinr + 1e-30)).sum(0))  # The best α is not sharp.
        load = queues_of(first, sinr, chance).load
        return load, state[0], typical, state[3] + 1

    def is_rising(state: tuple[Array, ...]) -> Array:
        return ((state[0] - state[1]).max() > _ROUGHLY) & (state[3] < MOST_STEPS)

    idle = jnp.zeros(cells, offered.dtype)
    start: tuple[Array, ...] = idle, idle - 1, own, jnp.int32(0)
    _, below, sinr, _ = lax.while_loop(is_rising, rise, start)

    def time_at(logs: Array) -> Array:
        time = queues_of(RateTable(logs[None]), sinr[None], jnp.ones_like(sinr)[None]).time
        return jax.ops.segment_sum(own * time, places.cell, cells)

    return lax.map(time_at, table.logs).argmin(0), below


def _ratio(above: Array, below: Array, least: float = 1e-18) -> Array:
    return above / jnp.where(below > least, below, 1)


def _fixed_point(update: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """The x = update(x) to which iterating leads, and whether it got there.

    Its derivatives are implicit, so they keep no step. Their linear system is solved the same way.
    """

    def solve(residual: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        found, has_settled = _iterated(lambda x: x - residual(x), start)
        return found, has_settled.astype(found.dtype)

    def by_iterating(product: Callable[[Array], Array], right: Array) -> Array:
        return _iterated(lambda x: x - product(x) + right, right)[0]

    def solve_linear(product: Callable[[Array], Array], right: Array) -> Any:
        return lax.custom_linear_solve(product, right, by_iterating, by_iterating)

    root, settled = lax.custom_root(lambda x: x - update(x), start, solve, solve_linear, True)
    return root, settled > 0


class _Iteration(NamedTuple):
    guess: Array
    value: Array
    """The update of the previous guess."""
    change: Array
    """What that update added."""
    is_moving: Array
    steps: Array


def _iterated(update: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Plain steps at first, as a leap might pass the least fixed point. Then Anderson's method."""
    tolerance = 3e-6 if start.dtype == jnp.float32 else 1e-12

    def step(last: _Iteration) -> _Iteration:
        value = update(last.guess)
        change, scale = value - last.guess, abs(value).max()
        turn, size = last.change - change, abs(change).max()
        leap = jnp.clip(_ratio((change * turn).sum(), (turn * turn).sum(), least=0), 0, _MOST_LEAP)
        guess = value + jnp.where(size < _ROUGHLY * scale, leap, 0) * (value - last.value)
        return _Iteration(guess, value, change, size > tolerance * scale, last.steps + 1)

    first = _Iteration(start, start, 0 * start, jnp.array(True), jnp.int32(0))
    found = lax.while_loop(lambda x: x.is_moving & (x.steps < MOST_STEPS), step, first)
    return found.value, ~found.is_moving
