"""Selection and precoding on given channel matrices."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jaxsum._backend.batching import map_rows
from jaxsum._backend.folds import scaled, sum_over
from jaxsum._backend.tiling import MemoryEstimate, current_tiling
from jaxsum._model.arguments import (
    CORE_RANKS,
    PER_USER,
    Scenarios,
    nan_unless,
    sanitise,
    sanitise_weights,
    working_dtype,
)
from jaxsum._model.choices import PRIORITISED, Model
from jaxsum._model.power import SPLIT_EQUALLY, power_rule
from jaxsum._model.units import mean_snr
from jaxsum._simulation.channels import UserLinks, as_links, estimated
from jaxsum._simulation.precoding import RateOf, Transmission, as_beams, rate_of, transmit
from jaxsum._simulation.ranking import by_mean_gain
from jaxsum._simulation.selection import select_users


class Schedule(NamedTuple):
    """One transmission."""

    users: Array
    """`[..., max_users]`, those served in order of selection, padded with −1."""
    beams: Array
    """`[..., M, max_users]`, a unit-norm column for each of `users`, padded with zeros."""
    rates: Array
    """`[..., K]`, each user's rate in bit/s/Hz. 0 for a user who is not served."""

    @property
    def powers(self) -> Array:
        """`[..., max_users]`, each beam's share of the total power. It is no field of the tuple."""
        served = (self.users >= 0).astype(self.rates.dtype)
        return served * SPLIT_EQUALLY.power_share(jnp.maximum(served.sum(-1, keepdims=True), 1))


@jax.tree_util.register_pytree_node_class
class _UnequalSchedule(Schedule):
    """Holds its powers beside the three fields, which callers may unpack."""

    _powers: Array

    @property
    def powers(self) -> Array:
        return self._powers

    def _replace(self, **fields: Array) -> Schedule:  # type: ignore[override]
        return self.tree_unflatten(None, (*Schedule(*self)._replace(**fields), self._powers))

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return (*self, self._powers), None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: Any) -> Schedule:
        whole = cls(*arrays[:3])
        whole._powers = arrays[3]
        return whole


def with_powers(users: Array, beams: Array, rates: Array, powers: Array) -> Schedule:
    """A schedule whose beams do not split one power equally."""
    return _UnequalSchedule.tree_unflatten(None, (users, beams, rates, powers))


def _schedule_of(model: Model, *arrays: Any) -> Schedule:
    is_split_equally = model.power == "equal" and power_rule(model) == SPLIT_EQUALLY
    return Schedule(*arrays[:3]) if is_split_equally else with_powers(*arrays)


def serve(
    links: UserLinks, rank: Array, alpha: Array, model: Model, rate_of: RateOf, spare: int
) -> tuple[Array, Transmission]:
    """The users `[n, D]`, and what is sent to them. Derivatives hold the choice of users fixed."""
    users = select_users(*lax.stop_gradient((links, rank, alpha)), model, rate_of, spare)
    return users, transmit(links.of(users), users >= 0, model, rate_of)


def by_user(users: Array, values: Array, count: int) -> Array:
    """Spread the served users' `values` over all `count` users."""
    everyone = jnp.arange(count, dtype=users.dtype)[:, None]
    return sum_over(
        lambda user, value: scaled(value[None], everyone == user[None]), 0, users, values
    )


def held_per_channel(users: int, model: Model) -> int:
    """About how many intermediate values one channel matrix needs."""
    slots = model.max_users
    trials = 2 * users * slots if model.scheme == "greedy" else 0
    return 8 * (users * model.antennas + trials + slots**2 * (model.antennas + slots))


def spare_values(dtype: Any) -> int:
    """Values that a chunk may hold besides its channels."""
    tiling = current_tiling()
    return tiling.values_a_chunk(dtype.itemsize) // (1 if tiling.is_cpu else 8)


@functools.partial(jax.jit, static_argnames="model")
def schedule_batch(channels: Array, given: Scenarios, key: Array | None, model: Model) -> Schedule:
    """`schedule`, for arguments of checked shapes. The mean gains may be None."""
    channels, given = jax.tree.map(jnp.asarray, (channels, given))
    dtype = working_dtype(channels.real, *given.of_cells.values())
    channels = channels.astype(np.result_type(dtype, np.complex64))
    given, users = jax.tree.map(lambda x: x.astype(dtype), given), channels.shape[-2]
    if model.scheme == "rus":
        assert key is not None
        order = jax.random.uniform(key, channels.shape[:-1], dtype, minval=1, maxval=2)
        given = given._replace(weights=order)
    per_user = {name: getattr(given, name) for name in PER_USER}
    per_user = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], users)), per_user)
    arrays = channels, *given._replace(**per_user)
    result = (
        ShapeDtypeStruct((model.max_users,), jnp.int32),
        ShapeDtypeStruct((model.antennas, model.max_users), channels.dtype),
        ShapeDtypeStruct((users,), dtype),
        ShapeDtypeStruct((model.max_users,), dtype),
    )
    held = held_per_channel(users, model)
    kernel = functools.partial(_schedule_chunk, model=model)
    memory = MemoryEstimate(held, held)
    return map_rows(kernel, arrays, (2, *CORE_RANKS), _schedule_of(model, *result), memory)


def _schedule_chunk(chunk: tuple[Any, ...], model: Model) -> Schedule:
    channels, given = chunk[0], Scenarios._make(chunk[1:])
    # A weight counts only where a channel is there, so the weights are checked below.
    clean, valid = sanitise(given._replace(weights=None))
    gains, alpha, snr_db, error = clean.gains, clean.alpha, clean.snr_db, clean.csi_error
    weights, table = given.weights, (clean.sinr_db, clean.link_rates)
    valid &= jnp.isfinite(channels).all((0, 1))
    channels = jnp.where(valid[None, None], channels, 0)
    if gains is not None:
        channels = scaled(channels, gains[:, None] > 0)
    if weights is not None:
        channels = scaled(channels, weights[:, None] != 0)
    links, norm = as_links(channels, snr_db)
    if error is not None:
        links = estimated(links, mean_snr(gains, snr_db[None]), error)
        gains = gains * (1 - error)

    rank = norm  # The square root of each scheme's metric ranks the same.
    if model.scheme in ("cus", "weighted"):
        rank = by_mean_gain(norm, jnp.sqrt(gains))
    if weights is not None:
        weights, good_weights = sanitise_weights(weights, norm > 0)
        rank = weights if model.scheme == "rus" else rank * jnp.sqrt(weights)
        links = links.with_priorities(weights) if model.scheme in PRIORITISED else links
        valid &= good_weights
    rank = jnp.where((norm > 0) & valid[None], rank, -1)
    spare = spare_values(alpha.dtype) // len(alpha)
    users, sent = serve(links, rank, alpha, model, rate_of(*table), spare)
    beams, rates = as_beams(sent.aims, links.of(users)), by_user(users, sent.rates, len(channels))
    sent_out = (nan_unless(x, valid) for x in (beams.swapaxes(0, 1), rates, sent.powers))
    return _schedule_of(model, users, *sent_out)
