"""Episodes of the slot loop for many cells at once, with NumPy arrays in and out."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._model.checks import check_values, reject
from jaxsum._model.choices import (
    CELL_KM,
    MAX_USERS,
    MOST_FAIRNESS,
    PATH_LOSS_EXPONENT,
    channel_model,
    check_count,
)
from jaxsum._model.fairness import log_mean
from jaxsum._model.intake import as_gains
from jaxsum._model.links import LinkTable
from jaxsum._simulation import slots

SNR_DB_RANGE = (-100.0, 150.0)
MOST_THROUGHPUT = 64.0
_LEAST_WEIGHT = 1e-20


class Slot(NamedTuple):
    """What each cell's agent learns from one."""

    observation: Any
    reward: Any
    rates: Any


class Episodes:
    """All cells start and end together."""

    def __init__(
        self,
        cells: int,
        *,
        gains: Any = None,
        users: int | None = None,
        snr_db: float = 10.0,
        fairness: float = 1.0,
        slots: int = 1000,
        antennas: int = 2,
        correlation: float = 0.0,
        memory: float = 100.0,
        csi_error: Any = 0.0,
        link: LinkTable | None = None,
        beamformer: str = "zf",
        max_users: int = 2,
        admit: str = "pairwise",
        power: str = "equal",
    ) -> None:
        self._cells, self._length = cells, check_count("slots", slots, 1)
        self._pool = None if gains is None else np.atleast_2d(as_gains(gains))
        self.users = check_count("users", 10 if users is None else users, 1, MAX_USERS)
        if self._pool is not None:
            if (
                self._pool.ndim > 2
                or not self._pool.size
                or users not in (None, self._pool.shape[1])
            ):
                raise ValueError(f"gains must be [users] or [cells, users], got {np.shape(gains)}")
            check_values(self._pool, None, snr_db)
            self.users = self._pool.shape[1]
        if not 0 <= fairness <= MOST_FAIRNESS:
            raise ValueError(f"fairness must lie in [0, {MOST_FAIRNESS}], got {fairness}")
        channel_model("weighted", beamformer, antennas, 1, max_users, admit, power)
        self._reset = functools.partial(
            _reset,
            snr_db=snr_db,
            antennas=antennas,
            correlation=correlation,
            memory=memory,
            csi_error=csi_error,
            link=link,
        )
        self._settings = float(fairness), beamformer, max_users, admit, power
        self._state: Any = None
        self._passed = 0

    @property
    def is_over(self) -> bool:
        """Whether the last slot has passed."""
        return self._passed >= self._length

    def reset(self, random: np.random.Generator) -> np.ndarray:
        """Draw the cells. Gives the observations, `[cells, 2K]`."""
        if self._pool is None:
            gains = random.uniform(*CELL_KM, (self._cells, self.users)) ** -PATH_LOSS_EXPONENT
        else:
            gains = random.choice(self._pool, self._cells)
        self._state, self._passed = self._reset(int(random.integers(1 << 31)), gains), 0
        return np.array(_observation(self._state))

    def step(self, actions: Any) -> Slot:
        """From `[cells, K + 1]`: the weights, and then α."""
        actions = np.asarray(actions, np.float32)
        if self._state is None:
            raise ValueError("call reset before step")
        if actions.shape != (self._cells, self.users + 1):
            raise ValueError(f"an action is {self.users} weights and α, got shape {actions.shape}")
        if not (actions.min() >= 0 and actions.max() <= 1):
            check_values(None, actions[:, -1], None)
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


@functools.partial(jax.jit, static_argnums=range(2, 7))
def _step(
    state: slots.State,
    actions: Array,
    fairness: float,
    beamformer: str,
    max_users: int,
    admit: str,
    power: str,
) -> tuple[slots.State, Slot]:
    weights = actions[:, :-1] / jnp.maximum(actions[:, :-1].max(1, keepdims=True), 1e-30)
    after, sent = slots.step(
        state,
        jnp.maximum(weights, _LEAST_WEIGHT),
        actions[:, -1],
        beamformer=beamformer,
        max_users=max_users,
        admit=admit,
        power=power,
    )
    reward = _utility(after, fairness) - _utility(state, fairness)
    return after, Slot(_observation(after), reward, sent.rates)
