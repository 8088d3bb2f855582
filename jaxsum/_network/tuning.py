"""A network's settings that maximise the generalised mean of its users' rates, by Adam.

The mean is equation (19) of docs/training.md, of the order q = 1 − fairness. Each step draws new
drops, and differentiates their exact rates. That gradient cannot see users change cells, so a term
for handovers is added to it: see "Tuning" in docs/networks.md. C counts the cells, U the users, and
K the cells that one user can hear.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._exact.api import user_rates
from jaxsum._network.evaluator import Heard, attach

Settings = dict[str, Array]
"""Arrays `[C]`: "alpha", "snr_db", and whatever else the gains depend on."""

_LEAST_RATE = 1e-4
_BORDER_DB = 1.0
_STEP_SIZES = {"alpha": 0.02, "snr_db": 0.4, "tilt_deg": 0.5}


class Capacity(NamedTuple):
    """What the arrays of a drop can hold."""

    cells: int
    """The most cells that have any users."""
    users: int
    """The most users in one cell."""


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """The network that is tuned, and its objective."""

    draw: Callable[[Array, Settings], Heard]
    """One drop's links, from a key and the settings."""
    order: float
    """The order of the generalised mean: 1 − fairness."""
    model: dict[str, Any]
    """The keywords of `user_rates`."""
    load: Array
    """`[C]`, the share of its power that each cell sends."""
    user_antennas: int = 1
    drops_a_step: int = 8

    def rates(self, heard: Heard, settings: Settings, capacity: Capacity) -> tuple[Array, Array]:
        """Each user's rate and its cell, both `[U]`. Users past the `capacity` get NaN."""
        alpha, snr_db, cells = settings["alpha"], settings["snr_db"], len(self.load)
        users = slots = attach(heard, snr_db, self.load, self.user_antennas)
        if capacity.cells < cells:  # Around a district, most cells only interfere.
            crowds = jnp.bincount(users.cell, length=cells)
            (busy,) = jnp.nonzero(crowds, size=capacity.cells, fill_value=cells - 1)
            slots = users._replace(cell=jnp.searchsorted(busy, users.cell))
            alpha, snr_db = alpha[busy], snr_db[busy]
        rates = slots.rates(lambda x: user_rates(x, alpha, snr_db, **self.model).rate, *capacity)
        return jnp.maximum(rates, 1e-12), users.cell

    def evaluate(self, keys: Array, settings: Settings, capacity: Capacity) -> np.ndarray:
        """The users' rates `[drops, U]` under the hard attachment, in cells of any size."""
        while np.isnan(rates := np.asarray(_rates(self, keys, settings, capacity))).any():
            if capacity.users >= rates.shape[1]:
                raise ValueError("the network's rates are not finite: check its settings")
            capacity = Capacity(min(2 * capacity.cells, len(self.load)), 2 * capacity.users)
        return rates


@functools.partial(jax.jit, static_argnums=(0, 3))
def _rates(network: Network, keys: Array, settings: Settings, capacity: Capacity) -> Array:
    def of_one(key: Array) -> Array:
        return network.rates(network.draw(key, settings), settings, capacity)[0]

    found: Array = lax.map(of_one, keys, batch_size=network.drops_a_step)
    return found


def _received_db(heard: Heard, settings: Settings) -> Array:
    return 10 * jnp.log10(jnp.maximum(heard.gains, 1e-30)) + settings["snr_db"][heard.cell]


def utility(rates: Any, order: float) -> Any:
    """(r^q − 1) / q, or log r at q = 0. Its mean rises with the generalised mean of order q."""
    logs = jnp.log(rates + _LEAST_RATE)
    return logs if abs(order) < 1e-6 else jnp.expm1(order * logs) / order


def handover_values(
    rates: Array, own: Array, candidates: Array, cells: int, shares: Array, order: float
) -> Array:
    """`[K, U]`: what a user on the border of each candidate cell adds to the utility there.

    There it has the same SINR as in its `own`, so only the loads count. Among n users, every rate
    is taken to be in proportion to `shares[n]`, which the exact model gives.
    """

    def share(count: Array) -> Array:
        return shares.take(jnp.maximum(count, 1), mode="clip")

    crowds, is_own = jnp.bincount(own, length=cells), candidates == own[None]
    alone, others = rates / share(crowds[own]), crowds[candidates] - is_own
    after, before = share(others + 1), share(others)
    weight = jax.ops.segment_sum(alone**order, own, cells)[candidates]
    weight -= jnp.where(is_own, (alone**order)[None], 0)
    crowding = weight * (utility(after, order) - utility(before, order))
    return utility(alone[None] * after, order) + crowding


def usual_capacity(network: Network, keys: Array, settings: Settings) -> Capacity:
    """Capacity for the cells and their users in nearly every drop."""
    cells = len(network.load)

    def most(key: Array) -> Array:
        users = attach(network.draw(key, settings), settings["snr_db"], network.load, 1)
        return jnp.stack([(users.position == 0).sum(), users.position.max() + 1])

    busy, crowd = 1.25 * np.asarray(jax.jit(lambda x: lax.map(most, x))(keys)).max(0)
    return Capacity(int(busy) + 8 if 2 * busy < cells - 16 else cells, -(-int(crowd) // 8) * 8)


def ascend(
    network: Network,
    key: Array,
    start: Settings,
    bounds: Mapping[str, tuple[Any, Any]],
    capacity: Capacity,
    steps: int,
    progress: Callable[[int, int], object] | None,
) -> Settings:
    """The settings after so many steps on fresh drops. Only those that have `bounds` move."""
    import optax

    model: Any = network.model | {"scheme": "cus", "weights": None}

    @jax.jit
    def load_shares() -> Array:
        """A typical user's rate among 1 to `capacity.users` like it, at index 1 on."""
        equal = jnp.tril(jnp.ones((capacity.users, capacity.users)))
        rates = user_rates(equal, start["alpha"].mean(), 5.0, **model).rate[:, 0] + _LEAST_RATE
        return jnp.append(1, rates / rates[0])

    shares = load_shares()

    def objective(moving: Settings, key: Array) -> Array:
        """A drop's mean utility, with a term for the gradient alone that counts handovers."""
        settings = start | moving
        heard = network.draw(key, settings)
        rates, cell = network.rates(heard, settings, capacity)
        fits = ~jnp.isnan(rates).any()
        rates = jnp.where(fits, rates, 1)
        values = lax.stop_gradient(
            handover_values(rates, cell, heard.cell, len(network.load), shares, network.order)
        )
        flow = (jax.nn.softmax(_received_db(heard, settings) / _BORDER_DB, 0) * values).sum(0)
        return jnp.where(fits, (utility(rates, network.order) + flow).mean(), 0)

    adam = optax.adam(optax.cosine_decay_schedule(1.0, steps, 0.02))

    @jax.jit
    def step(moving: Settings, state: Any, key: Array) -> tuple[Settings, Any]:
        keys = jax.random.split(key, network.drops_a_step)
        slope = jax.grad(lambda x: -jax.vmap(objective, (None, 0))(x, keys).mean())(moving)
        change, state = adam.update(slope, state)
        return {
            name: jnp.clip(value + _STEP_SIZES[name] * change[name], *bounds[name])
            for name, value in moving.items()
        }, state

    moving = {name: jnp.clip(start[name], *bounds[name]) for name in bounds}
    state = adam.init(moving)
    for done in range(steps):
        moving, state = jax.block_until_ready(step(moving, state, jax.random.fold_in(key, done)))
        if progress is not None:
            progress(done + 1, steps)
    return start | moving
