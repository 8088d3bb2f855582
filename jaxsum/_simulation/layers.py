"""The layers of users with several antennas: the rows σ_l·v_lᴴ of each channel's SVD."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jaxsum._backend.batching import map_rows
from jaxsum._backend.fusion import stored
from jaxsum._backend.planar import Planar
from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._model.arguments import PER_USER, Scenarios, working_dtype
from jaxsum._model.choices import Model
from jaxsum._model.layers import over_layers
from jaxsum._simulation.scheduling import Schedule, schedule_batch


@functools.partial(jax.jit, static_argnums=1)
def strongest_layers(channels: Array, layers: int) -> Array:
    """`[..., L, M]` from `[..., N, M]`, the strongest first. Past a channel's rank they are 0."""
    channels = channels.astype(np.result_type(working_dtype(channels.real), np.complex64))
    antennas, ports = channels.shape[-2:]
    if antennas == 1:
        return channels
    result = ShapeDtypeStruct((min(layers, antennas), ports), channels.dtype)
    kernel, held = functools.partial(_singular_rows, layers=result.shape[0]), 12 * antennas * ports
    found: Array = map_rows(kernel, (channels,), (2,), result, MemoryEstimate(held, held))
    return found


def _singular_rows(chunk: tuple[Array], layers: int) -> Array:
    """Hestenes's one-sided Jacobi method: turn pairs of rows until all are orthogonal.

    Unlike a call of LAPACK, it is vectorised over the batch, and a stored program can hold it.
    """
    rows = Planar.of(chunk[0])
    peak = lax.stop_gradient(jnp.maximum(abs(rows.real), abs(rows.imag)).max((0, 1), keepdims=True))
    peak = jnp.where(peak == 0, 1, peak)
    count = rows.shape[0] + rows.shape[0] % 2
    rows = rows.each(lambda x: jnp.pad(x / peak, [(0, count - len(x)), (0, 0), (0, 0)]))
    sweeps = 1 if count == 2 else count.bit_length() + (2 if peak.dtype == jnp.float32 else 4)
    rows = lax.fori_loop(0, sweeps * (count - 1), lambda _, x: _next_pairs(_turned(x)), rows)

    power = lax.stop_gradient(rows.power().sum(1))
    is_earlier = np.tri(count, k=-1, dtype=bool)[..., None]
    place = ((power[None] > power[:, None]) | (power[None] == power[:, None]) & is_earlier).sum(1)
    is_real = power > (16 * jnp.finfo(power.dtype).eps) ** 2 * power.max(0, keepdims=True)
    chosen = (place[None] == jnp.arange(layers)[:, None, None]) & is_real[None]
    factor = chosen[:, :, None].astype(peak.dtype) * peak[None]
    return (rows[None] * factor).each(lambda x: x.sum(1)).joined()


def _turned(rows: Planar) -> Planar:
    """Each row of the first half made orthogonal to its partner in the second."""
    half = rows.shape[0] // 2
    first, second = rows[:half], rows[half:]
    overlap = (first * second.conj()).each(lambda x: x.sum(1, keepdims=True))
    gap = (second.power() - first.power()).sum(1, keepdims=True) / 2
    # The smaller of the two angles that do it, as a complex tangent.
    size = abs(gap) + jnp.sqrt(gap**2 + overlap.power() + 1e-30)
    tangent = (overlap * (jnp.where(gap < 0, -1, 1) / size)).each(stored)
    cosine = stored(lax.rsqrt(1 + tangent.power()))
    turned = (first - second * tangent) * cosine, (second + first * tangent.conj()) * cosine
    return turned[0].each(lambda x, y: jnp.concatenate([x, y]), turned[1])


def _next_pairs(rows: Planar) -> Planar:
    """The next round of a tournament, in which one row stays and the others go round."""
    half = rows.shape[0] // 2
    if half == 1:
        return rows
    order = [0, half, *range(1, half - 1), *range(half + 1, 2 * half), half - 1]
    return rows.each(lambda x: jnp.stack([x[i] for i in order]))


@functools.partial(jax.jit, static_argnames="model")
def schedule_layers(rows: Array, given: Scenarios, key: Array | None, model: Model) -> Schedule:
    """`schedule_batch` on layers `[..., K, L, M]`. Arguments and rates stay one a user."""
    *batch, users, layers, ports = rows.shape

    def by_layer(values: Any) -> Array:
        values = jnp.broadcast_to(values, (*jnp.shape(values)[:-1], users))
        return jnp.repeat(values, layers, -1)

    per_user = jax.tree.map(by_layer, {name: getattr(given, name) for name in PER_USER})
    flat = rows.reshape(*batch, users * layers, ports)
    return of_users(schedule_batch(flat, given._replace(**per_user), key, model), layers)


def of_users(sent: Schedule, layers: int) -> Schedule:
    """A schedule of layers, in terms of their users."""
    return sent._replace(users=sent.users // layers, rates=over_layers(sent.rates, layers, -1))
