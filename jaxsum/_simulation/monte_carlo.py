"""Average many scheduled transmissions, in constant memory."""

import functools
import math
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
from jaxsum._model.units import mean_snr
from jaxsum._simulation.channels import Links, normalise
from jaxsum._simulation.fading import rayleigh_fading
from jaxsum._simulation.scheduling import by_user, held_per_channel, serve, spare_room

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


@functools.partial(jax.jit, static_argnames=("draws", "model"))
def simulate_batch(key: Array, scenarios: Scenarios, draws: int, model: Model) -> Simulation:
    """`simulate`. Each row of `gains` has its own stream of channels."""
    scenarios = standardise(scenarios)
    rows = scenarios.gains.shape[:-1]
    streams = jnp.arange(math.prod(rows), dtype=jnp.uint32).reshape(rows)
    block = _block_size(draws, scenarios.users, model.antennas)
    # As plain bits, a key is one more argument that rows may share or not.
    if not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    generator = jax.random.key_impl(key)
    held = held_per_channel(scenarios.users, model)
    footprint = Footprint(block * max(held, _LEAST_HELD), block * held)

    def simulate_chunk(chunk: tuple[Array, ...]) -> Simulation:
        *arrays, stream, bits = chunk
        dtype = arrays[0].dtype
        blocks_at_once = current_layout().chunk(footprint, dtype.itemsize)
        side_by_side = max(1, min(blocks_at_once // len(stream), -(-draws // block)))
        room = spare_room(dtype) // (len(stream) * side_by_side * block)

        def one(scenario: Scenarios, stream: Array, bits: Array) -> Simulation:
            own_key = jax.random.fold_in(jax.random.wrap_key_data(bits, impl=generator), stream)
            return _average(own_key, scenario, draws, block, side_by_side, model, room)

        each = jax.vmap(one, -1, -1)
        return screened(lambda clean: each(clean, stream, bits), Scenarios(*arrays))

    arrays = *scenarios, streams, jax.random.key_data(key)
    result = [scenarios.each()] * 2 + [scenarios.each(scenarios.users)] * 2
    return map_rows(
        simulate_chunk, arrays, (*CORE_RANKS, 0, 1), Simulation._make(result), footprint
    )


def _average(
    key: Array,
    scenario: Scenarios,
    draws: int,
    block: int,
    side_by_side: int,
    model: Model,
    room: int,
) -> Simulation:
    dtype = scenario.gains.dtype
    full_blocks, rest = divmod(draws, block)

    @functools.partial(jax.checkpoint, prevent_cse=False)  # A gradient must not keep the draws.
    def add_blocks(trip: Array, carry: tuple[Array, _Sums, _Sums]) -> tuple[Array, _Sums, _Sums]:
        centre, sums, lost = carry
        index = trip * side_by_side + jnp.arange(side_by_side, dtype=trip.dtype)

        def draw(index: Array) -> tuple[Array, Array]:
            return _draw_block(
                jax.random.fold_in(key, index), trip >= 0, scenario, block, model, room
            )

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
    stderr = jnp.sqrt(jnp.maximum(mean_square - offset**2, 0) / float(draws - 1))
    return Simulation(centre + offset, stderr, user_rates, user_shares)


def _draw_block(
    key: Array, always: Array, scenario: Scenarios, size: int, model: Model, room: int
) -> tuple[Array, Array]:
    """The users served in each of `size` draws, and their rates: twice `[max_users, size]`."""
    gains, alpha, snr_db, weights = scenario
    for_fading, for_order = jax.random.split(key)
    shape = len(gains), model.antennas, size
    fading = kept_apart(lambda: rayleigh_fading(for_fading, shape, gains.dtype), always)
    direction, strength = kept_apart(lambda: normalise(fading), always)
    if model.scheme == "rus":
        rank = jax.random.uniform(for_order, strength.shape, gains.dtype)
    else:
        if weights is None:
            weights = jnp.ones_like(gains) if model.scheme == "cus" else gains
        rank = (weights / weights.max())[:, None] * strength
    links = Links(direction, mean_snr(gains, snr_db)[:, None] * strength)
    users, _, rates = serve(
        links, jnp.where(gains[:, None] > 0, rank, -1), alpha[None], model, room
    )
    return users, rates
