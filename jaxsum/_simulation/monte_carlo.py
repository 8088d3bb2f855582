"""Average many scheduled transmissions, in constant memory."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._machine.batching import map_rows
from jaxsum._machine.folds import sum_over
from jaxsum._machine.fusion import kept_apart
from jaxsum._machine.layout import Footprint, current_layout
from jaxsum._model.checks import standardise
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import CORE_RANKS, Scenarios
from jaxsum._model.screening import screened
from jaxsum._simulation.draws import USUAL_WORLD, World, draw_block
from jaxsum._simulation.scheduling import by_user, held_per_channel, spare_room

_THREEFRY = "threefry2x32"
_LEAST_HELD = 256  # So that a CPU's chunk has no more draws than it has lanes.


class Simulation(NamedTuple):
    """Means over the draws."""

    rate: Array
    """`[...]`, the sum rate in bit/s/Hz."""
    stderr: Array
    """`[...]`, the standard error of `rate`."""
    user_rates: Array
    """`[..., K]`, each user's rate in bit/s/Hz."""
    user_shares: Array
    """`[..., K]`, the fraction of draws in which each user is served."""


class _Sums(NamedTuple):
    deviation: Array
    squared_deviation: Array
    user_rates: Array
    user_shares: Array


def _block_size(draws: int, users: int, antennas: int) -> int:
    """Draws that come from one key. It ignores scheme and platform, so they see the same draws."""
    blocks = -(-draws // max(1, min(4096, (1 << 17) // (users * antennas))))
    return -(-draws // blocks)


@functools.partial(jax.jit, static_argnames=("draws", "model", "world"))
def simulate_batch(
    key: Array, scenarios: Scenarios, draws: int, model: Model, world: World = USUAL_WORLD
) -> Simulation:
    """`simulate`. Each row of `gains` has its own stream of channels."""
    scenarios = standardise(scenarios)
    rows = scenarios.gains.shape[:-1]
    streams = jnp.arange(math.prod(rows), dtype=jnp.uint32).reshape(rows)
    block = _block_size(draws, scenarios.users, model.antennas)
    # As plain bits, a key is one more argument that rows may share or not.
    bits = _threefry_bits(key)
    held = held_per_channel(scenarios.users, model)
    footprint = Footprint(block * max(held, _LEAST_HELD), block * held)

    def simulate_chunk(chunk: tuple[Array, ...]) -> Simulation:
        *arrays, stream, bits = chunk
        dtype = arrays[0].dtype
        blocks_at_once = current_layout().chunk(footprint, dtype.itemsize)
        side_by_side = max(1, min(blocks_at_once // len(stream), -(-draws // block)))
        room = spare_room(dtype) // (len(stream) * side_by_side * block)

        def one(scenario: Scenarios, stream: Array, bits: Array) -> Simulation:
            own_key = jax.random.fold_in(jax.random.wrap_key_data(bits, impl=_THREEFRY), stream)
            draw = functools.partial(draw_block, size=block, model=model, world=world, room=room)
            return _average(draw, own_key, scenario, draws, block, side_by_side)

        each = jax.vmap(one, -1, -1)
        return screened(lambda clean: each(clean, stream, bits), Scenarios(*arrays))

    arrays = *scenarios, streams, bits
    result = [scenarios.each()] * 2 + [scenarios.each(scenarios.users)] * 2
    return map_rows(
        simulate_chunk, arrays, (*CORE_RANKS, 0, 1), Simulation._make(result), footprint
    )


def _threefry_bits(key: Array) -> Array:
    """Other generators give other numbers under `vmap`, so settings would not share channels."""
    if not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    is_threefry = key.dtype == jax.eval_shape(lambda: jax.random.key(0, impl=_THREEFRY)).dtype
    return jax.random.key_data(key) if is_threefry else jax.random.bits(key, (2,), jnp.uint32)


def _average(
    draw_block: Callable[[Array, Array, Scenarios], tuple[Array, Array]],
    key: Array,
    scenario: Scenarios,
    draws: int,
    block: int,
    side_by_side: int,
) -> Simulation:
    dtype = scenario.gains.dtype
    full_blocks, rest = divmod(draws, block)

    @functools.partial(jax.checkpoint, prevent_cse=False)  # A gradient must not keep the draws.
    def add_blocks(trip: Array, carry: tuple[Array, _Sums, _Sums]) -> tuple[Array, _Sums, _Sums]:
        centre, sums, lost = carry
        index = trip * side_by_side + jnp.arange(side_by_side, dtype=trip.dtype)

        def draw(index: Array) -> tuple[Array, Array]:
            return draw_block(jax.random.fold_in(key, index), trip >= 0, scenario)

        users, rates = kept_apart(lambda: jax.vmap(draw)(index), trip >= 0)
        rate = sum_over(lambda x: x, 1, rates)
        wanted = jnp.where(index < full_blocks, block, jnp.where(index == full_blocks, rest, 0))
        counted = (jnp.arange(block)[None] < wanted[:, None]).astype(dtype)
        # Deviations from the first block's mean keep the variance from cancelling.
        centre = jnp.where(trip == 0, rate[0].mean(), centre)
        deviation = counted * (rate - centre)
        spread = jax.vmap(functools.partial(by_user, count=scenario.users))
        per_user = (
            spread(users, counted[:, None] * x).sum((0, 2)) for x in (rates, jnp.ones_like(rates))
        )
        more = _Sums(deviation.sum(), (deviation**2).sum(), *per_user)
        # Kahan's compensation: a float32 total would soon swallow each block's last digits.
        more = jax.tree.map(jnp.add, more, lost)
        grown = jax.tree.map(jnp.add, sums, more)
        return centre, grown, jax.tree.map(lambda m, g, s: m - (g - s), more, grown, sums)

    zero = jnp.zeros((), dtype)
    nothing = _Sums(zero, zero, *[jnp.zeros_like(scenario.gains)] * 2)
    trips = np.int32(-(-draws // (block * side_by_side)))
    centre, sums, _ = lax.fori_loop(np.int32(0), trips, add_blocks, (zero, nothing, nothing))
    offset, mean_square, user_rates, user_shares = (x / float(draws) for x in sums)
    variance = (mean_square - offset**2) / float(draws - 1)
    stderr = jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))
    return Simulation(centre + offset, stderr, user_rates, user_shares)
