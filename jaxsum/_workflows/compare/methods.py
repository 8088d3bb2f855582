"""Each method's sum rates on the same channels."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import numpy as np
from jax import Array

from jaxsum._backend.devices import Devices, pinned_settings
from jaxsum._baselines import programs
from jaxsum._model.choices import ADMISSIONS, Model
from jaxsum._simulation.layers import strongest_layers
from jaxsum._simulation.policy import Scheduler, policy_rates
from jaxsum._simulation.ranking import by_mean_gain
from jaxsum._workflows.compare.channels import Channels

BASELINES = ("capacity", "wmmse")
RANKED = ("mus", "cus", "rus")
WITH_THRESHOLD = ("sus", *RANKED)
METHODS = (*BASELINES, "exhaustive", "greedy-waterfilling", "greedy", *WITH_THRESHOLD)
WITH_NAMED_TEST = tuple(f"{scheme}-{test}" for scheme in RANKED for test in ADMISSIONS)
_POLICY_VALUES = 1 << 20


def scheme_of(method: str) -> str:
    """A method's name without its admission test or its power."""
    return method.partition("-")[0]


def model_of(method: str, antennas: int, max_users: int, admit: str) -> Model:
    """A scheduler's model. All use zero forcing, and those that rank users share a program."""
    scheme, _, variant = method.partition("-")
    if scheme not in RANKED:
        return Model(scheme, "zf", antennas, max_users, power=variant or "equal")
    return Model(
        "weighted", "zf", antennas, max_users, (variant or admit) if max_users > 2 else "pairwise"
    )


class Bench:
    """Runs methods on the draws of all drops, one after another. Each layer stands as a user."""

    def __init__(
        self,
        channels: Channels,
        layers: int,
        seed: int,
        precision: str,
        policies: Mapping[str, Scheduler],
    ) -> None:
        self.policies = policies
        values = _as_layers(
            channels.values.reshape(-1, *channels.values.shape[2:]), layers, precision
        )
        power = np.square(abs(values), dtype=float).mean(-1)
        self.strongest = power.max(1, keepdims=True)
        # Each draw's scale moves into its SNR, so that float32 holds any magnitude.
        scale = np.where(self.strongest > 0, self.strongest, 1)
        self._shift_db = 10 * np.log10(scale[:, 0])
        self.channels = (values / np.sqrt(scale[..., None])).astype(
            np.result_type(precision, np.complex64)
        )
        order = np.random.default_rng([seed, 2]).uniform(1, 2, power.shape)
        self._weights = {
            "mus": np.ones_like(power),
            "rus": order / np.maximum(power / scale, 1e-30),
        }
        if channels.gains is not None:
            gains = channels.gains.repeat(channels.values.shape[1], 0).repeat(layers, 1)
            self._weights["cus"] = by_mean_gain(scale, np.where(gains > 0, gains, scale))
        self._precision, self.devices = precision, Devices.in_use()
        self._expected: tuple[Model, ...] = ()

    def expect(self, models: Iterable[Model]) -> None:
        """Name the schedulers that will run, so that their beams are compiled once for all."""
        self._expected = tuple(dict.fromkeys(models))

    def rates(
        self,
        method: str,
        model: Model | None,
        snr_db: float,
        alphas: Sequence[float],
        count: int = 0,
    ) -> np.ndarray:
        """The sum rates `[draws, alphas]`, of the first `count` draws or else of all."""
        if method in self.policies:
            return self._policy_rates(self.policies[method], snr_db, count or len(self.channels))
        weights = self._weights.get(scheme_of(method), self._weights["mus"])
        program, static, place = self._program(method, model, is_scan=len(alphas) > 1)

        def rows_at(draw: np.ndarray) -> programs.Draws:
            reals = np.tile(alphas, (len(draw), 1)), snr_db + self._shift_db[draw], weights[draw]
            typed = (array.astype(self._precision) for array in reals)
            scheduler = np.full(len(draw), place, np.int32)
            return programs.Draws._make([self.channels[draw], *typed, scheduler])

        draws, size = len(self.channels), self.channels[0].size
        # What is timed gets the compiler's full effort, however little work there is.
        devices = self.devices.for_all_of(draws * size) if len(alphas) > 1 else self.devices
        tile = min(devices.tile(size, draws), draws)
        with pinned_settings(self._precision):
            found = np.array(devices.run(program, static, rows_at, count or draws, tile))
        if len(alphas) > 1:  # Where users were nearly in each other's span, beams keep the digits.
            for column in np.flatnonzero(np.isnan(found).any(0)).tolist():
                found[:, column] = self.rates(method, model, snr_db, [alphas[column]], count)[:, 0]
        return found

    def _policy_rates(self, policy: Scheduler, snr_db: float, count: int) -> np.ndarray:
        """`[count, 1]`. A policy's code is the caller's, so it cannot be a stored program."""
        (draws, users, antennas), found = self.channels.shape, []
        tile = min(max(1, _POLICY_VALUES // (users * (users + antennas))), draws)
        for start in range(0, count, tile):
            draw = np.minimum(np.arange(start, start + tile), draws - 1)
            size = 10 ** ((snr_db + self._shift_db[draw]) / 20)
            channels = (self.channels[draw] * size[:, None, None]).astype(self.channels.dtype)
            with pinned_settings(self._precision):
                rates, spent = policy_rates(
                    policy, channels, np.ones((tile, users), self._precision)
                )
            policy.check(spent)
            found.append(np.asarray(rates).sum(1, keepdims=True))
        return np.concatenate(found)[:count]

    def _program(
        self, method: str, model: Model | None, is_scan: bool
    ) -> tuple[Callable[..., Array], tuple[Model, ...], int]:
        """The function that gives this method's rates, its models, and the method's place there."""
        if model is None:
            return programs.capacity if method == "capacity" else programs.wmmse, (), 0
        if is_scan:
            return programs.scanned, (model,), 0
        alike = [other for other in self._expected if other.power == model.power]
        together = tuple(alike) if model in alike else (model,)
        return programs.scheduled, together, together.index(model)

    def timed(
        self, method: str, model: Model | None, snr_db: float, alpha: float
    ) -> tuple[np.ndarray, float]:
        """The sum rates `[draws]` at one α, and the seconds that they take."""
        start = time.perf_counter()
        return self.rates(method, model, snr_db, [alpha])[:, 0], time.perf_counter() - start


def _as_layers(matrices: np.ndarray, layers: int, precision: str) -> np.ndarray:
    """`[draws, K·L, M]` from `[draws, K, N, M]`, of any magnitude."""
    if matrices.shape[2] > 1:
        peak = np.maximum(abs(matrices).max((2, 3), keepdims=True).astype(float), 1e-300)
        unit = (matrices / peak).astype(np.result_type(precision, np.complex64))
        with jax.enable_x64(precision == "float64"):
            matrices = np.asarray(strongest_layers(unit, layers)) * peak
    return matrices.reshape(len(matrices), -1, matrices.shape[-1])
