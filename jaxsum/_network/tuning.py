"""A network's settings that maximise the generalised mean of its users' rates, by Adam."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._exact.api import user_rates
from jaxsum._network.evaluator import attach

Settings = dict[str, Array]
"""Arrays `[C]`: "alpha", "snr_db", and whatever else the gains depend on."""

_LEAST_RATE = 1e-4
_BORDER_DB = 1.0
_DROPS_A_STEP = 8
_STEP_SIZES = {"alpha": 0.02, "snr_db": 0.4, "tilt_deg": 0.5}


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """What is tuned."""

    draw: Callable[[Array, Settings], Array]
    """One drop's gains `[C, U]`, from a key and the settings."""
    order: float
    """Of the mean: 1 − fairness."""
    model: dict[str, Any]
    """The keywords of `user_rates`."""
    load: Array
    """`[C]`."""
    user_antennas: int = 1

    def rates(self, gains: Array, settings: Settings, room: int) -> tuple[Array, Array]:
        """Each user's rate and its cell, both `[U]`. Users past a cell's `room` get NaN."""
        alpha, snr_db = settings["alpha"], settings["snr_db"]
        users = attach(gains, snr_db, self.load, self.user_antennas)
        rates = users.rates(
            lambda x: user_rates(x, alpha, snr_db, **self.model).rate, len(gains), room
        )
        return jnp.maximum(rates, 1e-12), users.cell

    def evaluate(self, keys: Array, settings: Settings, room: int) -> np.ndarray:
        """The users' rates `[drops, U]` under the hard attachment, in cells of any size."""
        while np.isnan(rates := np.asarray(_rates(self, keys, settings, room))).any():
            if room >= rates.shape[1]:
                raise ValueError("the network's rates are not finite: check its settings")
            room *= 2
        return rates


@functools.partial(jax.jit, static_argnums=(0, 3))
def _rates(network: Network, keys: Array, settings: Settings, room: int) -> Array:
    def of_one(key: Array) -> Array:
        return network.rates(network.draw(key, settings), settings, room)[0]

    found: Array = lax.map(of_one, keys, batch_size=_DROPS_A_STEP)
    return found


def _received_db(gains: Array, settings: Settings) -> Array:
    return 10 * jnp.log10(jnp.maximum(gains, 1e-30)) + settings["snr_db"][:, None]


def _members(cell: Array, gains: Array) -> Array:
    return (cell[None] == jnp.arange(len(gains))[:, None]).astype(gains.dtype)


def utility(rates: Any, order: float) -> Any:
    """(r^q − 1) / q, or log r at q = 0. Its mean rises with the generalised mean of order q."""
    logs = jnp.log(rates + _LEAST_RATE)
    return logs if abs(order) < 1e-6 else jnp.expm1(order * logs) / order


def handover_values(rates: Array, members: Array, shares: Array, order: float) -> Array:
    """`[C, U]`: what a user on the border of a cell adds to the total utility by being in it.

    There it has the same SINR on both sides, so only the loads count. Among n users, every rate is
    taken to be in proportion to `shares[n]`, which the exact model gives.
    """
    load = members.sum(1, keepdims=True)

    def share(count: Array) -> Array:
        return shares.take(jnp.maximum(count, 1).astype(jnp.int32), mode="clip")

    alone = rates / (members * share(load)).sum(0)
    others = load - members
    after, before = share(others + 1), share(others)
    weight = members * (alone**order)[None]
    weight = weight.sum(1, keepdims=True) - weight
    crowding = weight * (utility(after, order) - utility(before, order))
    return utility(alone[None] * after, order) + crowding


def usual_room(network: Network, keys: Array, settings: Settings) -> int:
    """Room for each cell's users in nearly every drop."""

    def most(key: Array) -> Array:
        gains = network.draw(key, settings)
        return _members(_received_db(gains, settings).argmax(0), gains).sum(1).max()

    return -(-int(1.25 * jax.jit(jax.vmap(most))(keys).max()) // 8) * 8


def ascend(
    network: Network,
    key: Array,
    start: Settings,
    bounds: Mapping[str, tuple[Any, Any]],
    room: int,
    steps: int,
    progress: Callable[[int, int], object] | None,
) -> Settings:
    """The settings after so many steps on fresh drops. Only those that have `bounds` move."""
    import optax

    model: Any = network.model | {"scheme": "cus", "weights": None}

    @jax.jit
    def load_shares() -> Array:
        """A typical user's rate among 1 to `room` like it, at index 1 on."""
        equal = jnp.tril(jnp.ones((room, room)))
        rates = user_rates(equal, start["alpha"].mean(), 5.0, **model).rate[:, 0] + _LEAST_RATE
        return jnp.append(1, rates / rates[0])

    shares = load_shares()

    def objective(moving: Settings, key: Array) -> Array:
        """A drop's mean utility, with a term for the gradient alone that counts handovers."""
        settings = start | moving
        gains = network.draw(key, settings)
        rates, cell = network.rates(gains, settings, room)
        fits = ~jnp.isnan(rates).any()
        rates = jnp.where(fits, rates, 1)
        values = lax.stop_gradient(
            handover_values(rates, _members(cell, gains), shares, network.order)
        )
        flow = (jax.nn.softmax(_received_db(gains, settings) / _BORDER_DB, 0) * values).sum(0)
        return jnp.where(fits, (utility(rates, network.order) + flow).mean(), 0)

    adam = optax.adam(optax.cosine_decay_schedule(1.0, steps, 0.02))

    @jax.jit
    def step(moving: Settings, state: Any, key: Array) -> tuple[Settings, Any]:
        keys = jax.random.split(key, _DROPS_A_STEP)
        slope = jax.grad(lambda x: -jax.vmap(objective, (None, 0))(x, keys).mean())(moving)
        change, state = adam.update(slope, state)
        return {
            x: jnp.clip(y + _STEP_SIZES[x] * change[x], *bounds[x]) for x, y in moving.items()
        }, state

    moving = {name: jnp.clip(start[name], *bounds[name]) for name in bounds}
    state = adam.init(moving)
    for done in range(steps):
        moving, state = jax.block_until_ready(step(moving, state, jax.random.fold_in(key, done)))
        if progress is not None:
            progress(done + 1, steps)
    return start | moving
