"""Average many scheduled transmissions on drawn channels, in constant memory."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.batching import map_rows
from jaxsum._backend.folds import scaled, sum_over
from jaxsum._backend.fusion import unfused
from jaxsum._backend.layout import MemoryEstimate, current_layout
from jaxsum._model.arguments import CORE_RANKS, Scenarios, standardise, with_nan_mask
from jaxsum._model.calling import with_array_gain
from jaxsum._model.choices import Model
from jaxsum._model.units import mean_snr
from jaxsum._simulation.channels import Links, estimated, normalise
from jaxsum._simulation.fading import Fading, rayleigh_fading
from jaxsum._simulation.precoding import rate_of, sinrs
from jaxsum._simulation.scheduling import by_user, held_per_channel, serve, spare_room
from jaxsum._simulation.span import beamless_rates, has_beamless_rates

_THREEFRY = "threefry2x32"
_LEAST_HELD = 256  # So that a CPU's chunk has no more draws than it has lanes.


class Propagation(NamedTuple):
    """What the simulator knows, and the exact model does not."""

    fading: Fading | None = None
    """None for independent Rayleigh fading."""
    receiver: str = "bound"


RAYLEIGH = Propagation()


def draw_block(
    key: Array,
    always: Array,
    scenario: Scenarios,
    size: int,
    model: Model,
    propagation: Propagation,
    room: int,
) -> tuple[Array, Array]:
    """The users served in each of `size` draws, and their rates: twice `[max_users, size]`."""
    gains, error = scenario.gains, scenario.csi_error
    for_fading, for_order = jax.random.split(key)
    shape = len(gains), model.antennas, size
    fading = unfused(lambda: _fading(for_fading, shape, gains.dtype, propagation), always)
    direction, strength = unfused(lambda: normalise(fading), always)
    snr = mean_snr(gains, scenario.snr_db)[:, None]
    links = Links(direction, snr * strength)
    if error is not None:
        links = estimated(Links(direction, links.snr * (1 - error[:, None])), snr, error[:, None])
    rank = jnp.where(gains[:, None] > 0, _rank(for_order, scenario, strength, model), -1)
    rate = rate_of(*jax.tree.map(lambda x: x[:, None], (scenario.sinr_db, scenario.link_rates)))
    is_usual = propagation.fading is None and (error is None or propagation.receiver == "bound")
    if is_usual and has_beamless_rates(model):
        return beamless_rates(links, rank, scenario.alpha[None], model, rate)
    users, sent = serve(links, rank, scenario.alpha[None], model, rate, room)
    if error is None or propagation.receiver == "bound":
        return users, sent.rates
    missed = rayleigh_fading(jax.random.fold_in(key, 2), shape, gains.dtype)
    true = scaled(fading, _root(1 - error)) + scaled(missed, _root(error))
    direction, strength = normalise(true)
    return users, rate(sinrs(Links(direction, snr * strength).of(users), sent.aims, sent.powers))


def _root(share: Array) -> Array:
    """The square root of each user's share, with the derivative 0, not infinity, at 0."""
    return jnp.where(share > 0, jnp.sqrt(jnp.where(share > 0, share, 1)), 0)[:, None, None]


def _fading(
    key: Array, shape: tuple[int, int, int], dtype: np.dtype, propagation: Propagation
) -> Array:
    if propagation.fading is None:
        return rayleigh_fading(key, shape, dtype)
    drawn = jnp.asarray(propagation.fading(key, (shape[2], *shape[:2])))
    return jnp.moveaxis(drawn, 0, -1).astype(np.result_type(dtype, np.complex64))


def _rank(key: Array, scenario: Scenarios, strength: Array, model: Model) -> Array:
    """`strength` is the fading of the estimate, in units of its own mean."""
    if model.scheme == "rus":
        return jax.random.uniform(key, strength.shape, strength.dtype)
    weights = scenario.weights
    if model.scheme == "cus":
        weights = jnp.ones_like(scenario.gains)
    elif weights is None:
        error = scenario.csi_error
        weights = scenario.gains if error is None else scenario.gains * (1 - error)
    return (weights / weights.max())[:, None] * strength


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
    rows = scenarios.gains.shape[:-1]
    streams = jnp.arange(math.prod(rows), dtype=jnp.uint32).reshape(rows)
    block = _block_size(draws, scenarios.users, model.antennas)
    # As plain bits, a key is one more argument that rows may share or not.
    bits = _threefry_bits(key)
    held = held_per_channel(scenarios.users, model)
    memory = MemoryEstimate(block * max(held, _LEAST_HELD), block * held)

    def simulate_chunk(chunk: tuple[Array, ...]) -> Simulation:
        *arrays, stream, bits = chunk
        dtype = arrays[0].dtype
        blocks_at_once = current_layout().chunk(memory, dtype.itemsize)
        side_by_side = max(1, min(blocks_at_once // len(stream), -(-draws // block)))
        room = spare_room(dtype) // (len(stream) * side_by_side * block)

        def one(scenario: Scenarios, stream: Array, bits: Array) -> Simulation:
            own_key = jax.random.fold_in(jax.random.wrap_key_data(bits, impl=_THREEFRY), stream)
            draw = functools.partial(
                draw_block, size=block, model=model, propagation=propagation, room=room
            )
            return _average(draw, own_key, scenario, draws, block, side_by_side)

        each = jax.vmap(one, -1, -1)
        return with_nan_mask(lambda clean: each(clean, stream, bits), Scenarios(*arrays))

    arrays = *scenarios, streams, bits
    result = [scenarios.each()] * 2 + [scenarios.each(scenarios.users)] * 2
    return map_rows(simulate_chunk, arrays, (*CORE_RANKS, 0, 1), Simulation._make(result), memory)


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
    def add_blocks(
        iteration: Array, carry: tuple[Array, _Sums, _Sums]
    ) -> tuple[Array, _Sums, _Sums]:
        centre, sums, lost = carry
        index = iteration * side_by_side + jnp.arange(side_by_side, dtype=iteration.dtype)

        def draw(index: Array) -> tuple[Array, Array]:
            return draw_block(jax.random.fold_in(key, index), iteration >= 0, scenario)

        users, rates = unfused(lambda: jax.vmap(draw)(index), iteration >= 0)
        rate = sum_over(lambda x: x, 1, rates)
        wanted = jnp.where(index < full_blocks, block, jnp.where(index == full_blocks, rest, 0))
        counted = (jnp.arange(block)[None] < wanted[:, None]).astype(dtype)
        # Deviations from the first block's mean keep the variance from cancelling.
        centre = jnp.where(iteration == 0, rate[0].mean(), centre)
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
    iterations = np.int32(-(-draws // (block * side_by_side)))
    centre, sums, _ = lax.fori_loop(np.int32(0), iterations, add_blocks, (zero, nothing, nothing))
    offset, mean_square, user_rates, user_shares = (x / float(draws) for x in sums)
    variance = (mean_square - offset**2) / float(draws - 1)
    stderr = jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))
    return Simulation(centre + offset, stderr, user_rates, user_shares)
