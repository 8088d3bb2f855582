"""Each method's sum rates on the same channels, and the time that they take."""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.devices import Devices
from jaxsum._baselines.api import ITERATIONS, capacity_batch, wmmse_batch
from jaxsum._model.arguments import Scenarios
from jaxsum._model.choices import Model
from jaxsum._simulation.scheduling import schedule_batch

BASELINES = ("capacity", "wmmse")
WITH_THRESHOLD = ("sus", "mus", "cus", "rus")
METHODS = (*BASELINES, "exhaustive", "greedy-waterfilling", "greedy", *WITH_THRESHOLD)


class MethodRates(NamedTuple):
    """One method at one SNR."""

    method: str
    snr_db: float
    alpha: float | None
    rates: np.ndarray
    seconds: float


def model_of(method: str, antennas: int, max_users: int, admit: str) -> Model:
    """That of a scheduler. All use zero forcing, and those that rank users share a program."""
    scheme, _, power = method.partition("-")
    scheme = "weighted" if scheme in ("mus", "cus", "rus") else scheme
    admit = admit if scheme == "weighted" and max_users > 2 else "pairwise"
    return Model(scheme, "zf", antennas, max_users, admit, power or "equal")


class Bench:
    """Channels `[draws, K, M]`, with their mean `gains` if those are known."""

    def __init__(
        self,
        channels: np.ndarray,
        gains: Any,
        seed: int,
        precision: str,
        max_users: int,
        admit: str,
    ) -> None:
        power = np.square(abs(channels), dtype=float).mean(-1)
        self.strongest = power.max(1, keepdims=True)
        # Each draw's scale moves into its SNR, so that float32 holds any magnitude.
        scale = np.where(self.strongest > 0, self.strongest, 1)
        self._shift_db = 10 * np.log10(scale[:, 0])
        self._channels = (channels / np.sqrt(scale[..., None])).astype(
            np.result_type(precision, np.complex64)
        )
        order = np.random.default_rng([seed, 2]).uniform(1, 2, power.shape)
        self._weights = {
            "mus": np.ones_like(power),
            "rus": order / np.maximum(power / scale, 1e-30),
        }
        self._weights |= {} if gains is None else {"cus": 1 / gains}
        self._precision, self._model = precision, (channels.shape[-1], max_users, admit)
        self.devices, self._compiled = Devices.in_use(), set[str]()

    def best(self, method: str, snr_db: float, alphas: tuple[float, ...]) -> MethodRates:
        """At the one of `alphas` with the highest mean rate."""
        with jax.enable_x64(self._precision == "float64"):
            if method not in self._compiled:
                self._compiled.add(method)
                self._trial(method, snr_db, None, 1)
            tried = alphas if method in WITH_THRESHOLD else (None,)
            trials = (self._trial(method, snr_db, x, len(self._channels)) for x in tried)
            return max(trials, key=lambda x: x.rates.mean(dtype=float))

    def _trial(self, method: str, snr_db: float, alpha: float | None, count: int) -> MethodRates:
        def rows_at(draw: np.ndarray) -> tuple[np.ndarray, ...]:
            weights = self._weights.get(method, self._weights["mus"])[draw]
            reals = np.full(len(draw), alpha or 0), snr_db + self._shift_db[draw], weights
            return self._channels[draw], *(x.astype(self._precision) for x in reals)

        static = method if method in BASELINES else model_of(method, *self._model)
        draws = len(self._channels)
        tile = min(self.devices.tile(4 * self._channels[0].size, draws), draws)
        start = time.perf_counter()
        rates = self.devices.run(_sum_rates, (static,), rows_at, count, tile)
        return MethodRates(method, snr_db, alpha, rates, time.perf_counter() - start)


def _sum_rates(rows: tuple[Array, ...], method: str | Model) -> Any:
    channels, alpha, snr_db, weights = rows
    if method == "capacity":
        return capacity_batch(channels, snr_db)
    if not isinstance(method, Model):
        return wmmse_batch(channels, snr_db, jnp.ones(1), ITERATIONS).rates.sum(-1)
    given = Scenarios(
        jnp.ones_like(weights), alpha, snr_db, weights if method.has_weights else None
    )
    return schedule_batch(channels, given, None, method).rates.sum(-1)
