"""Users who always have data: the means over blocks of slots, in either direction."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._network.simulation.cells import BATCHES, Cells, History, Simulator
from jaxsum._propagation.seeds import Seed
from jaxsum._simulation.beams import worst_spent

Block = Callable[[Seed, History], tuple[Array, History, Array]]
"""It gives the rates `[draws, U]`, the history after them, and the most power spent."""


class SimulatedRates(NamedTuple):
    """The means over the slots of one drop, in bit/s/Hz."""

    rate: Array
    """`[U]`, each user's rate."""
    stderr: Array
    """`[U]`, its standard error."""
    cell: Array
    """`[U]`, each user's cell, or −1 if no cell that is on reaches it."""
    cell_rate: Array
    """`[C]`, the sum of each cell's users' rates."""
    batches: Array
    """`[16, U]`, the rates in 16 consecutive parts of the slots. Two policies under one key see the
    same channels, so the spread of their batches' differences gives a paired standard error."""


def over_blocks(
    block_of: Block, seed: Seed, cells: Cells, memory: Any, simulator: Simulator, slots: int
) -> tuple[SimulatedRates, Array]:
    """The result, and the power that the policy spent at worst."""
    cell, count, dtype = cells.attachment.cell, len(cells.load), cells.load.dtype

    def add_block(state: tuple[Any, ...], block: Array) -> tuple[tuple[Any, ...], Array]:
        rates, history, spent = block_of(seed.split(0, block), state[0])
        batch = (block * simulator.draws + jnp.arange(simulator.draws)) * BATCHES // slots
        return (history, state[1].at[batch].add(rates, mode="drop")), spent

    nothing = jnp.zeros((count, simulator.most_users), dtype)
    start = History(nothing, 0, jnp.asarray(memory, dtype)), jnp.zeros((BATCHES, len(cell)), dtype)
    (_, sums), spent = lax.scan(add_block, start, jnp.arange(-(-slots // simulator.draws)))
    sums = jnp.where(cells.is_cut(simulator), jnp.nan, jnp.where((cell < count)[None], sums, 0))
    lengths = np.diff(-(-np.arange(BATCHES + 1) * slots // BATCHES))
    rate, batches = sums.sum(0) / slots, sums / lengths[:, None].astype(dtype)
    stderr = batches.std(0, ddof=1) / BATCHES**0.5
    by_cell = jax.ops.segment_sum(rate, cell, count)
    found = SimulatedRates(rate, stderr, jnp.where(cell < count, cell, -1), by_cell, batches)
    return found, worst_spent(spent)
