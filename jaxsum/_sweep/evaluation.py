"""The numbers of a sweep, for one chunk of scenarios."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jax import Array

from jaxsum._exact import programs
from jaxsum._machine.devices import Devices
from jaxsum._model.choices import Model
from jaxsum._model.fairness import jain_index
from jaxsum._model.scenarios import Scenarios
from jaxsum._search.axis import alpha_of_pairs
from jaxsum._search.optimum import optimum
from jaxsum._simulation.monte_carlo import Simulation, simulate_batch
from jaxsum._sweep.plan import Plan
from jaxsum._sweep.rows import Results, as_table
from jaxsum._sweep.sources import Chunk

_PILOT_DRAWS = 4096
_PILOT_ODDS = np.array([-np.inf, *np.linspace(-7, 5, 19), np.inf])


def tile_rows(devices: Devices, users: int, draws: int | None, expected: int | None = None) -> int:
    """A simulated row is as much work as `draws` exact ones."""
    tile = devices.tile(max(users, 16) * (draws or 1), expected)
    return min(tile, 64) if draws and devices.layout.is_cpu else tile


def evaluate(plan: Plan, devices: Devices, size: int, chunk: Chunk) -> pa.Table:
    """The rows of a chunk, in a sweep whose chunks have up to `size` scenarios."""
    with jax.enable_x64(plan.precision == "float64"):
        found = [_evaluate(plan, devices, size, chunk, model) for model in plan.models]
        return as_table(plan, chunk, found)


def _evaluate(plan: Plan, devices: Devices, size: int, chunk: Chunk, model: Model) -> Results:
    """One model's rows, by scenario, then SNR, then α."""
    (count, users), dtype = chunk.gains.shape, np.dtype(plan.precision)
    gains = chunk.gains if plan.tx_dbm is None else chunk.gains * 10 ** (-plan.tx_dbm / 10)
    # A user too weak for this precision is still present.
    gains = np.maximum(gains.astype(dtype), (gains > 0) * (4 * np.finfo(dtype).tiny))
    weights = _weights(chunk.gains, plan).astype(dtype) if model.scheme == "weighted" else None
    snr_db = np.repeat(np.array(plan.snr_db, dtype), len(plan.alpha or [0]))
    alpha = np.tile(np.array(plan.alpha or [0], dtype), count * len(plan.snr_db))

    expected = size * plan.points

    def scenarios_at(row: np.ndarray) -> Scenarios:
        scenario, point = np.divmod(row, plan.points)
        own = (None if x is None else x.take(scenario, 0) for x in (gains, weights))
        arrays: list[Any] = [next(own), alpha[row], snr_db[point], next(own)]
        return Scenarios(*arrays)

    def exact(program: Callable[..., Any], *static: str) -> Any:
        # A small sweep pays for a whole tile, so costly models get smaller ones.
        costly = (model.scheme == "weighted") + (model.antennas > 2) + model.serves_groups
        tile = devices.tile(max(users, 16) * 4**costly, expected)
        return devices.run(program, (model, *static), scenarios_at, len(alpha), tile)

    def simulated(program: Callable[..., Any], draws: int) -> Any:
        def rows_at(row: np.ndarray) -> tuple[np.ndarray, Scenarios]:
            return _key_words(plan, chunk.start + row // plan.points), scenarios_at(row)

        tile = tile_rows(devices, users, draws, expected)
        return devices.run(program, (draws, model), rows_at, len(alpha), tile)

    results, is_exact = Results(), plan.is_exact(model, users)
    if plan.alpha is not None:
        results.sum_rate = exact(programs.sum_rate) if is_exact else None
    elif is_exact:
        results.alpha, results.sum_rate = alpha, _ = exact(optimum, "golden")
    elif model.scheme != "exhaustive":
        results.alpha = alpha = simulated(_pilot, min(plan.simulate or 0, _PILOT_DRAWS))
    if plan.simulate is not None:
        found = simulated(_simulate, plan.simulate)
        results.simulated_rate, results.simulated_stderr = found.rate, found.stderr
    if plan.per_user:
        rates = exact(programs.user_rates).rate if is_exact else found.user_rates
        present = np.repeat(gains > 0, plan.points, 0)
        results.user_rates = rates
        results.jain_index = devices.run(
            _jain,
            (),
            lambda row: (rates[row], present[row]),
            len(rates),
            tile_rows(devices, users, None, expected),
        )
    return results


def _weights(gains: np.ndarray, plan: Plan) -> np.ndarray:
    """g^B, scaled so that each scenario's largest is 1."""
    assert plan.weight_exponent is not None
    present = gains > 0
    logs = plan.weight_exponent * np.log(np.where(present, gains, 1))
    top = logs.max(1, keepdims=True, where=present, initial=-1e300)
    return np.asarray(np.exp(np.where(present, logs - top, 0)))


def _key_words(plan: Plan, scenario: np.ndarray) -> np.ndarray:
    """`[rows, 4]`: the halves of the seed, and those of each scenario's index."""
    wide = np.stack([np.full(len(scenario), plan.seed, np.uint64), scenario.astype(np.uint64)], 1)
    return np.hstack([wide >> 32, wide & 0xFFFFFFFF]).astype(np.uint32)


def _key(words: Array, purpose: int) -> Array:
    key = jax.random.wrap_key_data(jnp.stack([words[0], words[2]]), impl="threefry2x32")
    for word in (words[1], words[3], jnp.uint32(purpose)):
        key = jax.random.fold_in(key, word)
    return key


def _simulate(rows: tuple[Array, Scenarios], draws: int, model: Model) -> Simulation:
    found: Simulation = jax.vmap(lambda x, y: simulate_batch(_key(x, 0), y, draws, model))(*rows)
    return found


def _pilot(rows: tuple[Array, Scenarios], draws: int, model: Model) -> Array:
    """The best of a scan of α, on channels of its own, so that the rate reported is unbiased."""
    dtype = rows[1].alpha.dtype
    if model.admit == "span":  # A span of several users takes a wider α than one user does.
        alphas = jnp.linspace(0, 1, len(_PILOT_ODDS), dtype=dtype)
    else:
        alphas = alpha_of_pairs(jnp.asarray(_PILOT_ODDS, dtype), model.antennas)

    def best(row: tuple[Array, Scenarios]) -> Array:
        scan = simulate_batch(_key(row[0], 1), row[1]._replace(alpha=alphas), draws, model)
        return alphas[scan.rate.argmax()]

    chosen: Array = jax.vmap(best)(rows)
    return chosen


def _jain(rows: tuple[Array, Array]) -> Array:
    return jain_index(rows[0], present=rows[1])
