"""Each method's sum rates on the same channels."""

import functools
import time
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxsum._backend.batching import map_rows
from jaxsum._backend.devices import Devices, pinned_settings
from jaxsum._backend.planar import Planar
from jaxsum._baselines.api import ITERATIONS, capacity_batch, wmmse_batch
from jaxsum._model.arguments import Scenarios
from jaxsum._model.choices import ADMISSIONS, Model
from jaxsum._simulation.channels import as_links
from jaxsum._simulation.gram import (
    by_draw,
    draw_memory,
    equal_power_sinrs,
    has_gram_form,
    zf_gains,
)
from jaxsum._simulation.layers import strongest_layers
from jaxsum._simulation.precoding import rate_of
from jaxsum._simulation.scheduling import schedule_batch
from jaxsum._workflows.compare.channels import Channels

BASELINES = ("capacity", "wmmse")
RANKED = ("mus", "cus", "rus")
WITH_THRESHOLD = ("sus", *RANKED)
METHODS = (*BASELINES, "exhaustive", "greedy-waterfilling", "greedy", *WITH_THRESHOLD)
WITH_NAMED_TEST = tuple(f"{scheme}-{test}" for scheme in RANKED for test in ADMISSIONS)
_LEAST_GAIN = 1e3  # In units of the precision. Above it, a ZF gain has three digits.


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

    def __init__(self, channels: Channels, layers: int, seed: int, precision: str) -> None:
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
            self._weights["cus"] = scale / np.where(gains > 0, gains, scale)
        self._precision, self.devices = precision, Devices.in_use()

    def rates(
        self,
        method: str,
        model: Model | None,
        snr_db: float,
        alphas: Sequence[float],
        count: int = 0,
    ) -> np.ndarray:
        """The sum rates `[draws, alphas]`, of the first `count` draws or else of all."""
        weights = self._weights.get(scheme_of(method), self._weights["mus"])

        def rows_at(draw: np.ndarray) -> tuple[np.ndarray, ...]:
            reals = np.tile(alphas, (len(draw), 1)), snr_db + self._shift_db[draw], weights[draw]
            return self.channels[draw], *(array.astype(self._precision) for array in reals)

        draws, size = len(self.channels), self.channels[0].size
        # What is timed gets the compiler's full effort, however little work there is.
        devices = self.devices.for_all_of(draws * size) if len(alphas) > 1 else self.devices
        tile = min(devices.tile(size, draws), draws)
        with pinned_settings(self._precision):
            found = np.array(
                devices.run(_sum_rates, (model or method,), rows_at, count or draws, tile)
            )
        if len(alphas) > 1:  # Where users were nearly in each other's span, beams keep the digits.
            for column in np.flatnonzero(np.isnan(found).any(0)).tolist():
                found[:, column] = self.rates(method, model, snr_db, [alphas[column]], count)[:, 0]
        return found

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


def _sum_rates(rows: tuple[Array, ...], method: str | Model) -> Any:
    channels, alphas, snr_db, weights = rows
    if method == "capacity":
        return capacity_batch(channels, snr_db)[:, None]
    if not isinstance(method, Model):
        return wmmse_batch(channels, snr_db, jnp.ones(1), ITERATIONS).rates.sum(-1, keepdims=True)
    if alphas.shape[1] > 1 and has_gram_form(method):
        memory = draw_memory(weights.shape[1], alphas.shape[1], method)
        result = ShapeDtypeStruct(alphas.shape[1:], alphas.dtype)
        kernel = functools.partial(_scan, model=method)
        return map_rows(kernel, rows, (2, 1, 0, 1), result, memory)
    weights = weights[:, None]
    given = Scenarios(
        jnp.ones_like(weights), alphas, snr_db[:, None], weights if method.has_weights else None
    )
    return schedule_batch(channels[:, None], given, None, method).rates.sum(-1)


def _scan(chunk: tuple[Array, ...], model: Model) -> Array:
    """A scheduler's sum rates `[A, B]` with no beam built, and NaN where that is imprecise."""
    channels, alphas, snr_db, weights = chunk
    links, norm = as_links(channels, snr_db)
    score = jnp.where(
        norm > 0, links.snr if model.scheme == "sus" else norm * jnp.sqrt(weights), -1
    )
    direction, snr = Planar.of(links.direction).each(by_draw).joined(), by_draw(links.snr)
    gains = zf_gains(direction, jnp.ones_like(snr), by_draw(score, -1), alphas.T, model)
    rates = rate_of(None, None)(equal_power_sinrs(snr, gains))
    is_rough = (gains > 0) & (gains < _LEAST_GAIN * jnp.finfo(gains.dtype).eps)
    return jnp.where(is_rough, jnp.nan, rates).sum(-1).T
