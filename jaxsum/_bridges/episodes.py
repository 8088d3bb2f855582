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
from jaxsum._simulation.policy import Policy, Scheduler, as_scheduler
from jaxsum._simulation.states import LEAST_THROUGHPUT, AnyState, QueuedState

SNR_DB_RANGE = (-100.0, 150.0)
MOST_THROUGHPUT, MOST_BACKLOG = 64.0, 1e9
USUAL_SLOTS = 1000
_LEAST_WEIGHT = 1e-20


class Slot(NamedTuple):
    """What each copy's agent learns from one step."""

    observation: Any
    reward: Any
    info: dict[str, Any]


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
        fairness: float | None = None,
        slots: int | None = USUAL_SLOTS,
        correlation: float = 0.0,
        memory: float = 100.0,
        power: str = "equal",
        real_cells: RealCells | None = None,
        arrivals: Any = None,
        packet: float | None = None,
        policy: Policy | None = None,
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
        if arrivals is not None and fairness is not None:
            raise ValueError("with arrivals the reward is the delay: drop fairness")
        check_values(fairness=(fairness := 1.0 if fairness is None else fairness))
        fading_model({**keywords, "scheme": "weighted", "weights": 1, "power": power})
        channel: dict[str, Any] = {**keywords, "correlation": correlation, "memory": memory}
        service = {name: channel.pop(name) for name in declared(ServiceKeywords)}
        traffic = {"arrivals": arrivals, "packet": packet}
        self._reset: Any = functools.partial(_reset, snr_db=snr_db, **channel, **traffic)
        self._scheduler = None if policy is None else as_scheduler(policy)
        self._settings = float(fairness), (*service.items(), ("power", power))
        self._has_queues = arrivals is not None
        self._state: Any = None
        self._passed = 0

    @property
    def actions(self) -> int:
        """The length of an action: a weight for each user, and α unless a policy serves."""
        return self.users + (self._scheduler is None)

    @property
    def bounds(self) -> np.ndarray:
        """`[2, n]`, the least and the most of each entry of an observation."""
        parts = [SNR_DB_RANGE, (0, MOST_THROUGHPUT), *[(0, MOST_BACKLOG)] * self._has_queues]
        return np.repeat(parts, self.users, 0).T.astype(np.float32)

    @property
    def is_over(self) -> bool:
        """Whether the last slot has passed."""
        return self.length is not None and self._passed >= self.length

    def reset(self, random: np.random.Generator) -> np.ndarray:
        """Draw the cells. Gives each one's observation."""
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
        """Serve one slot, for each cell's action."""
        check_not_forked()
        actions = np.asarray(actions, np.float32)
        if self._state is None:
            raise ValueError("call reset before step")
        if actions.shape != (self._cells, self.actions):
            parts = "weights and α" if self._scheduler is None else "priorities"
            raise ValueError(f"an action is {self.users} {parts}, got shape {actions.shape}")
        if not (actions.min() >= 0 and actions.max() <= 1):
            check_values(alpha=actions[:, -1] if self._scheduler is None else None)
            wrong = ~((actions >= 0) & (actions < np.inf))
            reject("action", actions, wrong, "Weights must be finite and at least 0")
        state, slot = _step(self._state, actions, self._scheduler, *self._settings)
        found: Slot = jax.tree.map(np.array, slot)
        if self._scheduler is not None and np.isnan(found.reward).any():
            slots.step(self._state, actions, policy=self._scheduler)  # Untraced, it says why.
        self._state, self._passed = state, self._passed + 1
        return found


def _reset(seed: int, gains: np.ndarray, **settings: Any) -> AnyState:
    state: AnyState = slots.reset(jax.random.key(seed), gains, **settings)
    return state


@jax.jit
def _observation(state: AnyState) -> Array:
    snr_db = jnp.clip(10 * jnp.log10(state.snr), *SNR_DB_RANGE)
    parts = [snr_db, jnp.minimum(state.throughput, MOST_THROUGHPUT)]
    if isinstance(state, QueuedState):
        parts.append(jnp.minimum(state.queues.backlog, MOST_BACKLOG))
    return jnp.hstack(parts).astype(jnp.float32)


def _utility(state: AnyState, fairness: float) -> Array:
    """The mean that `fair_weights` maximises, of the present users' throughputs."""
    present, rates = state.gains > 0, state.throughput + LEAST_THROUGHPUT
    order = jnp.full(len(rates), 1 - fairness, rates.dtype)
    return jnp.where(present.any(-1), jnp.exp(log_mean(rates.T, present.T, order)), 0)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _step(
    state: Any,
    actions: Array,
    scheduler: Scheduler | None,
    fairness: float,
    service: tuple[tuple[str, Any], ...],
) -> tuple[AnyState, Slot]:
    weights, alpha = (actions[:, :-1], actions[:, -1]) if scheduler is None else (actions, None)
    if scheduler is None:
        relative = weights / jnp.maximum(weights.max(1, keepdims=True), 1e-30)
        # Without queues, an action of 0 ranks last. Trained agents rely on that.
        waits = (weights == 0) & isinstance(state, QueuedState)
        weights = jnp.where(waits, 0, jnp.maximum(relative, _LEAST_WEIGHT))
    after, sent = slots.step(state, weights, alpha, policy=scheduler, **dict(service))
    info = {"rates": sent.rates}
    if isinstance(state, QueuedState):
        info |= {"backlog": after.backlog, "delay": after.delay}
        # By Little's law, its mean is minus the slots that data waits before the one that sends it.
        left, offered = (state.backlog - sent.rates).sum(1), state.arrivals.sum(1)
        reward = -left / jnp.where(offered > 0, offered, 1)
    else:
        reward = _utility(after, fairness) - _utility(state, fairness)
    return after, Slot(_observation(after), reward, info)
