"""Episodes of the slot loop for many cells at once, with NumPy arrays in and out."""

import functools
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.keywords import declared, lists_keywords
from jaxsum._backend.threads import check_not_forked
from jaxsum._bridges.real_cells import RealCells
from jaxsum._model.checks import check_values, reject
from jaxsum._model.choices import (
    CELL_KM,
    MAX_USERS,
    PATH_LOSS_EXPONENT,
    check_count,
    fading_model,
)
from jaxsum._model.conversion import as_gains
from jaxsum._model.fairness import log_mean
from jaxsum._model.keywords import CellKeywords, ServiceKeywords
from jaxsum._propagation.layouts import SCENARIOS
from jaxsum._simulation import slots

SNR_DB_RANGE = (-100.0, 150.0)
MOST_THROUGHPUT = 64.0
USUAL_SLOTS = 1000
_LEAST_WEIGHT = 1e-20


class Slot(NamedTuple):
    """What each cell's agent learns from one."""

    observation: Any
    reward: Any
    rates: Any


class Episodes:
    """All cells start and end together."""

    @lists_keywords
    def __init__(
        self,
        cells: int,
        *,
        gains: Any = None,
        users: int | None = None,
        snr_db: float | None = None,
        fairness: float = 1.0,
        slots: int | None = USUAL_SLOTS,
        correlation: float = 0.0,
        memory: float = 100.0,
        power: str = "equal",
        real_cells: RealCells | None = None,
        **keywords: Unpack[CellKeywords],
    ) -> None:
        if real_cells is not None:
            if gains is not None:
                raise ValueError("a scenario draws its own gains: drop those")
            if keywords["antennas"] not in (2, real_cells.panel.ports):
                raise ValueError("antennas contradicts the array's ports: drop it")
            keywords["antennas"] = real_cells.panel.ports
        if snr_db is None:
            snr_db = 10.0 if real_cells is None else SCENARIOS[real_cells.scenario].snr_db
        self._cells, self._real_cells = cells, real_cells
        self.length = None if slots is None else check_count("slots", slots, 1)
        self._pool = None if gains is None else np.atleast_2d(as_gains(gains))
        self.users = check_count("users", 10 if users is None else users, 1, MAX_USERS)
        if self._pool is not None:
            if (
                self._pool.ndim > 2
                or not self._pool.size
                or users not in (None, self._pool.shape[1])
            ):
                raise ValueError(f"gains must be [users] or [cells, users], got {np.shape(gains)}")
            check_values(gains=self._pool, snr_db=snr_db)
            self.users = self._pool.shape[1]
        check_values(fairness=fairness)
        fading_model({**keywords, "scheme": "weighted", "weights": 1, "power": power})
        channel: dict[str, Any] = {**keywords, "correlation": correlation, "memory": memory}
        service = {name: channel.pop(name) for name in declared(ServiceKeywords)}
        self._reset: Any = functools.partial(_reset, snr_db=snr_db, **channel)
        self._settings = float(fairness), (*service.items(), ("power", power))
        self._state: Any = None
        self._passed = 0

    @property
    def is_over(self) -> bool:
        """Whether the last slot has passed."""
        return self.length is not None and self._passed >= self.length

    def reset(self, random: np.random.Generator) -> np.ndarray:
        """Draw the cells. Gives the observations, `[cells, 2K]`."""
        check_not_forked()
        gains: Any
        fading = None
        if self._real_cells is not None:
            gains, fading = self._real_cells.draw(
                int(random.integers(1 << 31)), self._cells, self.users
            )
        elif self._pool is None:
            gains = random.uniform(*CELL_KM, (self._cells, self.users)) ** -PATH_LOSS_EXPONENT
        else:
            gains = random.choice(self._pool, self._cells)
        self._state = self._reset(int(random.integers(1 << 31)), gains, fading=fading)
        self._passed = 0
        return np.array(_observation(self._state))

    def step(self, actions: Any) -> Slot:
        """Serve one slot, for actions `[cells, K + 1]` that hold the weights and then α."""
        check_not_forked()
        actions = np.asarray(actions, np.float32)
        if self._state is None:
            raise ValueError("call reset before step")
        if actions.shape != (self._cells, self.users + 1):
            raise ValueError(f"an action is {self.users} weights and α, got shape {actions.shape}")
        if not (actions.min() >= 0 and actions.max() <= 1):
            check_values(alpha=actions[:, -1])
            wrong = ~((actions >= 0) & (actions < np.inf))
            reject("action", actions, wrong, "Weights must be finite and at least 0")
        self._state, slot = _step(self._state, actions, *self._settings)
        self._passed += 1
        return Slot(*map(np.array, slot))


def _reset(seed: int, gains: np.ndarray, **settings: Any) -> slots.State:
    return slots.reset(jax.random.key(seed), gains, **settings)


@jax.jit
def _observation(state: slots.State) -> Array:
    snr_db = jnp.clip(10 * jnp.log10(state.snr), *SNR_DB_RANGE)
    return jnp.hstack([snr_db, jnp.minimum(state.throughput, MOST_THROUGHPUT)]).astype(jnp.float32)


def _utility(state: slots.State, fairness: float) -> Array:
    """The mean that `fair_weights` maximises, of the present users' throughputs."""
    present, rates = state.gains > 0, state.throughput + slots.LEAST_THROUGHPUT
    order = jnp.full(len(rates), 1 - fairness, rates.dtype)
    return jnp.where(present.any(-1), jnp.exp(log_mean(rates.T, present.T, order)), 0)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _step(
    state: slots.State, actions: Array, fairness: float, service: tuple[tuple[str, Any], ...]
) -> tuple[slots.State, Slot]:
    weights = actions[:, :-1] / jnp.maximum(actions[:, :-1].max(1, keepdims=True), 1e-30)
    after, sent = slots.step(
        state, jnp.maximum(weights, _LEAST_WEIGHT), actions[:, -1], **dict(service)
    )
    reward = _utility(after, fairness) - _utility(state, fairness)
    return after, Slot(_observation(after), reward, sent.rates)
