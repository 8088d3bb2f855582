"""Selection and precoding on given channel matrices."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxsum._machine.batching import map_rows
from jaxsum._machine.folds import scaled, sum_over
from jaxsum._machine.layout import Footprint, current_layout
from jaxsum._model.checks import working_dtype
from jaxsum._model.choices import Model
from jaxsum._model.screening import poison, screen_alpha, screen_gains, screen_snr, screen_weights
from jaxsum._model.units import MOST_MEAN_SNR, amplitude
from jaxsum._simulation.channels import Links, normalise
from jaxsum._simulation.precoding import transmit
from jaxsum._simulation.selection import select


class Schedule(NamedTuple):
    """One transmission."""

    users: Array
    """`[..., max_users]`, those served in order of selection, padded with −1."""
    beams: Array
    """`[..., M, max_users]`, a unit-norm column for each of `users`, padded with zeros."""
    rates: Array
    """`[..., K]`, each user's rate in bit/s/Hz. 0 for a user who is not served."""


def serve(
    links: Links, rank: Array, alpha: Array, model: Model, room: int
) -> tuple[Array, Array, Array]:
    """The users `[n, D]`, their beams `[n, M, D]` and their rates `[n, D]`."""
    users = select(links, rank, alpha, model, room)
    return users, *transmit(links.of(users), users >= 0, model.beamformer)


def by_user(users: Array, values: Array, count: int) -> Array:
    """Spread the served users' `values` over all `count` users."""
    everyone = jnp.arange(count, dtype=users.dtype)[:, None]
    return sum_over(
        lambda user, value: scaled(value[None], everyone == user[None]), 0, users, values
    )


def held_per_channel(users: int, model: Model) -> int:
    """About how many intermediate values one channel matrix needs."""
    slots = model.max_users
    return 8 * (users * model.antennas + slots**2 * (model.antennas + slots))


def spare_room(dtype: Any) -> int:
    """Values that a chunk may hold besides its channels."""
    layout = current_layout()
    return layout.room(dtype.itemsize) // (1 if layout.is_cpu else 8)


@functools.partial(jax.jit, static_argnames="model")
def schedule_batch(
    channels: Array,
    alpha: Array,
    snr_db: Array,
    gains: Array | None,
    weights: Array | None,
    key: Array | None,
    model: Model,
) -> Schedule:
    """`schedule`, for arguments of checked shapes."""
    dtype = working_dtype(channels.real, alpha, snr_db, gains, weights)
    channels = channels.astype(np.result_type(dtype, np.complex64))
    users = channels.shape[-2]
    if model.scheme == "rus":
        assert key is not None
        weights = jax.random.uniform(key, channels.shape[:-1], dtype, minval=1, maxval=2)
    gains, weights = (
        None if x is None else jnp.broadcast_to(x.astype(dtype), (*x.shape[:-1], users))
        for x in (gains, weights)
    )
    arrays = channels, alpha.astype(dtype), snr_db.astype(dtype), gains, weights
    result = (
        ShapeDtypeStruct((model.max_users,), jnp.int32),
        ShapeDtypeStruct((model.antennas, model.max_users), channels.dtype),
        ShapeDtypeStruct((users,), dtype),
    )
    held = held_per_channel(users, model)
    kernel = functools.partial(_schedule_chunk, model=model)
    return map_rows(kernel, arrays, (2, 0, 0, 1, 1), Schedule._make(result), Footprint(held, held))


def _schedule_chunk(chunk: tuple[Any, ...], model: Model) -> Schedule:
    channels, alpha, snr_db, gains, weights = chunk
    (alpha, good_alpha), (snr_db, good_snr) = screen_alpha(alpha), screen_snr(snr_db)
    valid = good_alpha & good_snr & jnp.isfinite(channels).all((0, 1))
    channels = jnp.where(valid[None, None], channels, 0)
    if gains is not None:
        gains, good_gains = screen_gains(gains)
        channels, valid = scaled(channels, gains[:, None] > 0), valid & good_gains
    # Each row is scaled before it is squared, so that no magnitude is too small.
    peak = jnp.maximum(abs(channels.real), abs(channels.imag)).max(1)
    present = peak >= jnp.finfo(peak.dtype).tiny
    direction, squared = normalise(scaled(channels, jnp.where(present, 1 / peak, 0)[:, None]))
    norm = peak * jnp.sqrt(squared)
    links = Links(direction, jnp.minimum((norm * amplitude(snr_db)[None]) ** 2, MOST_MEAN_SNR))

    rank = norm  # The square root of each scheme's metric ranks the same.
    if model.scheme in ("cus", "weighted"):
        rank = norm / jnp.sqrt(gains)
    if weights is not None:
        weights, good_weights = screen_weights(weights, present)
        rank = weights if model.scheme == "rus" else rank * jnp.sqrt(weights)
        valid &= good_weights
    room = spare_room(alpha.dtype) // len(alpha)
    users, beams, rates = serve(
        links, jnp.where(present & valid[None], rank, -1), alpha, model, room
    )
    rates = by_user(users, rates, len(channels))
    return Schedule(users, poison(beams.swapaxes(0, 1), valid), poison(rates, valid))
