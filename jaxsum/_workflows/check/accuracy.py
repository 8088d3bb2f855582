"""Each exact function on a device against float64 on the CPU, and a simulation."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsum._exact.api import rate_terms, sum_rate, sum_rate_grid, user_rates
from jaxsum._model.choices import CELL_KM, MEAN_SNR_RANGE_DB, PATH_LOSS_EXPONENT
from jaxsum._search.api import optimal_alpha
from jaxsum._simulation.api import simulate

_COMPARED = 512
_DRAWS = 200_000
_MOST_STANDARD_ERRORS = 4.0

Cells = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Gains `[N, K]`, α `[N]` and SNRs in dB `[N]`."""

_STRONGEST_DB = -90
_WIDEST_SPREAD_DB = 140


def over_the_range(count: int, users: int) -> Cells:
    """Cells from all over the promised range, its corners included. Some users are absent."""
    random = np.random.default_rng(0)
    spread = _WIDEST_SPREAD_DB * random.choice([0, 0.1, 0.3, 0.6, 1], (count, 1))
    below = random.uniform(size=(count, users))
    below[:, -1], below[:, 0] = 1, 0
    present = np.arange(users) < random.integers(1, 2 * users, (count, 1))
    gains = present * 10 ** ((_STRONGEST_DB - spread * below) / 10)
    alpha = np.minimum(random.choice([0, 1e-3, 0.1, 1, 1.5], count) * random.uniform(size=count), 1)
    low, high = MEAN_SNR_RANGE_DB
    snr_db = np.clip(random.uniform(low - 10, high + 10, count), low, high) - _STRONGEST_DB
    return gains.astype("float32"), alpha.astype("float32"), snr_db.astype("float32")


def ordinary(count: int, users: int) -> Cells:
    """Like the paper's, at 0 to 30 dB: the benchmarks' standard workload."""
    random = np.random.default_rng(0)
    gains = random.uniform(*CELL_KM, (count, users)) ** -PATH_LOSS_EXPONENT
    alpha, snr_db = random.uniform(0, 1, count), random.uniform(0, 30, count)
    return gains.astype("float32"), alpha.astype("float32"), snr_db.astype("float32")


class Case(NamedTuple):
    """A function of gains, α and SNR, with the model's keywords."""

    name: str
    function: Callable[..., Array]
    """Gives `[N, parts]`. A part's error counts relative to the sum of all parts."""
    model: dict[str, Any]
    users: int = 10
    work: int = 1
    """The work of one scenario, in ordinary sum rates. It sizes the batch."""
    promise: tuple[float, float] = (1e-5, 1e-9)
    """The largest error that is promised, in float32 and in float64."""


class Finding(NamedTuple):
    """A row of the report."""

    function: str
    case: str
    precision: str
    error: float
    limit: float
    unit: str
    per_second: float
    """Scenarios, or the simulator's draws."""

    @property
    def holds(self) -> bool:
        """Whether the error is within the promise, which NaN is not."""
        return self.error <= self.limit


def _sum_rate(*cell: Array, **model: Any) -> Array:
    return sum_rate(*cell, **model)[:, None]


def _rate_terms(*cell: Array, **model: Any) -> Array:
    single, first, second, alone = rate_terms(*cell, **model)
    return jax.numpy.stack([alone * single, (1 - alone) * first, (1 - alone) * second], 1)


def _user_rates(gains: Array, alpha: Array, snr_db: Array, **model: Any) -> Array:
    return user_rates(gains, alpha, snr_db, weights=gains**0.25, **model).rate


def _grid(gains: Array, _alpha: Array, snr_db: Array, **model: Any) -> Array:
    """A grid's scenarios share its SNRs, so theirs go into the gains."""
    received = gains * 10 ** (snr_db[:, None] / 10)
    return sum_rate_grid(received, [0.0, 0.5, 1.0], [0.0], **model)[:, 0]


def _best_rate(gains: Array, _alpha: Array, snr_db: Array, **model: Any) -> Array:
    return optimal_alpha(gains, snr_db, **model).rate[:, None]


def _model(scheme: str, beamformer: str, antennas: int) -> dict[str, Any]:
    return {"scheme": scheme, "beamformer": beamformer, "antennas": antennas}


_GROUP = {"max_users": 6, "admit": "span"}
CASES = (
    Case("sum_rate", _sum_rate, _model("mus", "zf", 2)),
    Case("sum_rate", _sum_rate, _model("cus", "mrt", 64), work=32),
    Case("sum_rate", _sum_rate, _model("mus", "zf", 4), 4096, 1024, (1e-4, 1e-9)),
    Case("sum_rate", _sum_rate, _model("mus", "zf", 8) | _GROUP, 20, 32, (1e-4, 1e-7)),
    Case("rate_terms", _rate_terms, _model("rus", "mrt", 2)),
    Case("user_rates", _user_rates, _model("weighted", "zf", 2), work=32),
    Case("sum_rate_grid", _grid, _model("mus", "mrt", 2), work=2),
    Case("optimal_alpha", _best_rate, _model("mus", "zf", 2), work=16),
)


def findings(device: Any) -> Iterator[Finding]:
    """A CPU's float64 is the reference, so only other devices are tried in both precisions."""
    precisions = ("float32",) if device.platform == "cpu" else ("float32", "float64")
    for trial in CASES:
        for precision, limit in zip(precisions, trial.promise, strict=False):
            yield _try(trial, device, precision, limit)
    yield _against_the_simulator(device)


def _try(trial: Case, device: Any, precision: str, limit: float) -> Finding:
    count = (1 << (16 if device.platform == "cpu" else 20)) // trial.work
    hard = over_the_range(min(count, _COMPARED), trial.users)
    program = jax.jit(functools.partial(trial.function, **trial.model))
    with jax.enable_x64():
        exact = np.asarray(program(*_placed(hard, _cpu(), "float64")))
    with jax.enable_x64(precision == "float64"):
        repeated = [np.resize(array, (count, *array.shape[1:])) for array in hard]
        found = np.asarray(program(*_placed(repeated, device, precision)))
        timed = _placed(ordinary(count, trial.users), device, precision)
        seconds = best_seconds(lambda: program(*timed))
    exact = np.resize(exact, found.shape)
    error = float((abs(found - exact) / exact.sum(1, keepdims=True)).max())
    case = _described(trial.model, trial.users)
    return Finding(trial.name, case, precision, error, limit, "relative", count / seconds)


def _against_the_simulator(device: Any) -> Finding:
    model = _model("mus", "zf", 2)
    gains, alpha, snr_db = _placed([array[0] for array in ordinary(1, 10)], device, "float32")
    key = jax.device_put(jax.random.key(0), device)
    run = functools.partial(simulate, key, gains, alpha, snr_db, draws=_DRAWS, **model)
    drawn = run()
    error = float(abs(drawn.rate - sum_rate(gains, alpha, snr_db, **model)) / drawn.stderr)
    measured = error, _MOST_STANDARD_ERRORS, "stderr", _DRAWS / best_seconds(run)
    return Finding("simulate", _described(model, len(gains)), "float32", *measured)


def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise ValueError("the reference needs JAX's CPU too: add cpu to JAX_PLATFORMS") from None


def _placed(arrays: Any, device: Any, precision: str) -> list[Array]:
    return [jax.device_put(array.astype(precision), device) for array in arrays]


def best_seconds(run: Callable[[], Any], runs: int = 3) -> float:
    """The best of some runs of a program that is already compiled."""
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return min(times)


def _described(model: dict[str, Any], users: int) -> str:
    served = f" n={model['max_users']}" if "max_users" in model else ""
    return f"{model['scheme']} {model['beamformer']} K={users} M={model['antennas']}{served}"
