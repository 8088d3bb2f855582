"""Average many scheduled transmissions on drawn channels, in constant memory.

The draws come in blocks (`draws.py`), each with a key of its own. Sums over the blocks are
compensated, so float32 does not drift, and the spread of the sum rate gives its standard error.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.batching import map_rows
from jaxsum._backend.tiling import MemoryEstimate, current_tiling
from jaxsum._model.arguments import (
    ARGUMENTS,
    CORE_RANKS,
    PER_USER,
    Scenarios,
    nan_unless,
    sanitise,
    sanitised,
    standardise,
)
from jaxsum._model.calling import with_array_gain
from jaxsum._model.choices import PRIORITISED, Model
from jaxsum._model.layers import as_layers, model_of_layers, over_layers
from jaxsum._simulation.draws import RAYLEIGH, Block, Propagation, with_beams, without_beams
from jaxsum._simulation.gram import draw_memory, has_gram_form
from jaxsum._simulation.scheduling import held_per_channel, spare_values
from jaxsum._simulation.thresholds import ThresholdScan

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


@functools.partial(jax.jit, static_argnames=("draws", "model", "propagation"))
def simulate_batch(
    key: Array, scenarios: Scenarios, draws: int, model: Model, propagation: Propagation = RAYLEIGH
) -> Simulation:
    """`simulate`. Each row of `gains` has its own stream of channels."""
    scenarios = with_array_gain(standardise(scenarios), model.array_gain)
    if scenarios.layer_gains is not None:
        return _with_layers(key, scenarios, draws, model._replace(array_gain=1.0), propagation)
    rows = scenarios.gains.shape[:-1]
    streams = jnp.arange(math.prod(rows), dtype=jnp.uint32).reshape(rows)
    is_bound = scenarios.csi_error is None or propagation.receiver == "bound"
    has_priorities = model.scheme in PRIORITISED and scenarios.weights is not None
    is_plain = has_gram_form(model) and propagation.fading is None and is_bound
    is_plain &= not has_priorities
    is_beamless = is_plain and model.serves_groups  # A pair's beams cost next to nothing.
    # A group's beams cost far more than its channels, and hold much memory.
    scan = ThresholdScan(scenarios, can_share=is_beamless or not model.serves_groups)

    block, users = _block_size(draws, scenarios.users, model.antennas), scenarios.users
    held = MemoryEstimate(*[scan.width * held_per_channel(users, model)] * 2)
    held = draw_memory(users, scan.width, model) if is_beamless else held
    memory = MemoryEstimate(block * max(held.on_cpu, _LEAST_HELD), block * held.on_gpu)

    def simulate_chunk(chunk: tuple[Array, ...]) -> Simulation:
        *arrays, stream, bits = chunk
        dtype = arrays[0].dtype
        blocks_at_once = current_tiling().chunk(memory, dtype.itemsize)
        side_by_side = max(1, min(blocks_at_once // len(stream), -(-draws // block)))
        spare = spare_values(dtype) // (len(stream) * side_by_side * block * scan.width)
        draw = functools.partial(with_beams, propagation=propagation, spare=spare)
        draw = functools.partial(without_beams if is_beamless else draw, model=model)

        def one(scenario: Scenarios, stream: Array, bits: Array) -> Simulation:
            own_key = jax.random.fold_in(jax.random.wrap_key_data(bits, impl=_THREEFRY), stream)
            return _average(draw, own_key, scenario, draws, block, side_by_side)

        given = Scenarios(*arrays)
        alpha, is_good = sanitised("alpha", given.alpha)
        clean, is_valid = sanitise(given._replace(alpha=alpha[0]))
        found = jax.vmap(one, -1, -1)(clean._replace(alpha=alpha), stream, bits)
        is_good &= is_valid[None]
        return Simulation(
            *(nan_unless(x, is_good if x.ndim == 2 else is_good[:, None]) for x in found)
        )

    # As plain bits, a key is one more argument that rows may share or not.
    arrays = *scan.scenarios, streams[..., None], _threefry_bits(key)
    ranks = CORE_RANKS[0], 1, *CORE_RANKS[2:], 0, 1
    result = [scenarios.each(scan.width)] * 2 + [scenarios.each(scan.width, users)] * 2
    found: Simulation = map_rows(simulate_chunk, arrays, ranks, Simulation._make(result), memory)
    return Simulation(*map(scan.spread, found))


def _with_layers(
    key: Array, scenarios: Scenarios, draws: int, model: Model, propagation: Propagation
) -> Simulation:
    """Each layer fades like a user of its own."""
    layers, names = scenarios.layers, (*PER_USER, "layer_gains")
    given = {name: getattr(scenarios, name) for name in names}
    rank = max(x.ndim for x in jax.tree.leaves(given))
    first = jax.tree.map(lambda x: jnp.expand_dims(x, range(rank - x.ndim)).T, given)
    is_good = ARGUMENTS["layer_gains"].holds(first["layer_gains"]).all()
    layered = as_layers(scenarios._replace(**first), model.scheme)
    last = jax.tree.map(jnp.transpose, {name: getattr(layered, name) for name in names})
    last["gains"] = last["gains"].reshape(*scenarios.gains.shape[:-1], scenarios.users * layers)
    model = model_of_layers(model, layers)
    rate, stderr, *each = simulate_batch(key, layered._replace(**last), draws, model, propagation)
    found = rate, stderr, *(over_layers(x, layers, -1) for x in each)
    return Simulation._make(nan_unless(x, is_good) for x in found)


def _threefry_bits(key: Array) -> Array:
    """Other generators give other numbers under `vmap`, so settings would not share channels."""
    if not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    is_threefry = key.dtype == jax.eval_shape(lambda: jax.random.key(0, impl=_THREEFRY)).dtype
    return jax.random.key_data(key) if is_threefry else jax.random.bits(key, (2,), jnp.uint32)


def _average(
    draw_block: Callable[[Array, Array, Array, Scenarios], Block],
    key: Array,
    scenario: Scenarios,
    draws: int,
    block: int,
    side_by_side: int,
) -> Simulation:
    dtype = scenario.gains.dtype
    full_blocks, rest = divmod(draws, block)

    @functools.partial(jax.checkpoint, prevent_cse=False)  # A gradient must not keep the draws.
    def add_blocks(
        iteration: Array, carry: tuple[Array, _Sums, _Sums]
    ) -> tuple[Array, _Sums, _Sums]:
        centre, sums, lost = carry
        index = iteration * side_by_side + jnp.arange(side_by_side, dtype=iteration.dtype)

        wanted = jnp.where(index < full_blocks, block, jnp.where(index == full_blocks, rest, 0))
        counted = (jnp.arange(block)[None] < wanted[:, None]).astype(dtype)

        def draw(index: Array, counted: Array) -> Block:
            return draw_block(jax.random.fold_in(key, index), iteration >= 0, counted, scenario)

        rate, *per_user = jax.vmap(draw)(index, counted)
        # Deviations from the first block's mean keep the variance from cancelling.
        centre = jnp.where(iteration == 0, rate[0].mean(1), centre)
        deviation = counted[:, None] * (rate - centre[None, :, None])
        more = _Sums(
            deviation.sum((0, 2)), (deviation**2).sum((0, 2)), *(x.sum(0) for x in per_user)
        )
        # Kahan's compensation: a float32 total would soon swallow each block's last digits.
        more = jax.tree.map(jnp.add, more, lost)
        grown = jax.tree.map(jnp.add, sums, more)
        return centre, grown, jax.tree.map(lambda m, g, s: m - (g - s), more, grown, sums)

    zero = jnp.zeros_like(scenario.alpha)
    nothing = _Sums(zero, zero, *[jnp.zeros((len(zero), scenario.users), dtype)] * 2)
    iterations = np.int32(-(-draws // (block * side_by_side)))
    centre, sums, _ = lax.fori_loop(np.int32(0), iterations, add_blocks, (zero, nothing, nothing))
    offset, mean_square, user_rates, user_shares = (x / float(draws) for x in sums)
    variance = (mean_square - offset**2) / float(draws - 1)
    stderr = jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))
    return Simulation(centre + offset, stderr, user_rates, user_shares)
