"""The numbers of a sweep, for one chunk of scenarios."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.devices import Devices, pinned_settings
from jaxsum._backend.threads import on_threads
from jaxsum._backend.tiling import compiling_threads
from jaxsum._exact import programs
from jaxsum._exact.dispatch import looks_up
from jaxsum._model.arguments import Scenarios
from jaxsum._model.choices import WITHOUT_THRESHOLD, Model
from jaxsum._network.downlink import CellModel
from jaxsum._network.tabulated import with_table
from jaxsum._runner.job import Chunk
from jaxsum._search.axis import alpha_of_pairs
from jaxsum._search.optimum import optimum
from jaxsum._simulation.monte_carlo import simulate_batch
from jaxsum._workflows.plan import Plan

_PILOT_DRAWS = 4096


@dataclasses.dataclass
class Results:
    """One model's values, a row each. None becomes nulls, if the plan has that column."""

    alpha: np.ndarray | None = None
    sum_rate: np.ndarray | None = None
    simulated_rate: np.ndarray | None = None
    simulated_stderr: np.ndarray | None = None
    jain_index: np.ndarray | None = None
    user_rates: np.ndarray | None = None
    covered: np.ndarray | None = None
    """`[rows, levels]`, the mean number of users served above each."""

    def insert(self, part: "Results", rows: np.ndarray, shape: tuple[int, int]) -> None:
        """Copy `part` to these `rows`, among results of the `shape` (rows, users)."""
        for name, values in vars(part).items():
            if values is not None:
                if getattr(self, name) is None:
                    setattr(self, name, np.zeros(shape[: values.ndim], values.dtype))
                getattr(self, name)[rows, *map(slice, values.shape[1:])] = values

    def column(self, name: str, plan: Plan) -> np.ndarray | None:
        """One of the `measures`."""
        if name not in (levels := coverage_columns(plan)):
            found: np.ndarray | None = getattr(self, name)
            return found
        return None if self.covered is None else self.covered[:, levels.index(name)]


def coverage_columns(plan: Plan) -> list[str]:
    """The name of the column for each level of coverage."""
    return [f"coverage_{level + 0:.15g}db" for level in plan.coverage_db or ()]


def measures(plan: Plan) -> list[str]:
    """The columns that hold results, each user's rate aside."""
    simulated = ["simulated_rate", "simulated_stderr"] if plan.simulate else []
    fairness = ["jain_index"] if plan.per_user else []
    return ["alpha", "sum_rate", *simulated, *coverage_columns(plan), *fairness]


_PILOT_ODDS = np.array([-np.inf, *np.linspace(-7, 5, 19), np.inf])

_Table: TypeAlias = tuple[tuple[float, ...], ...] | None
"""Levels of SINR, and perhaps their rates. It is the same for all rows, so it is compiled in."""


def tile_rows(devices: Devices, users: int, draws: int | None, expected: int | None = None) -> int:
    """A simulated row is as much work as `draws` exact ones."""
    tile = devices.tile(max(users, 16) * (draws or 1), expected)
    return min(tile, 64) if draws and devices.tiling.is_cpu else tile


def work_of(plan: Plan, cells: int, users: int) -> int:
    """The work of each model over so many cells, on the scale of `tile_rows`."""
    is_costly = plan.link is not None or plan.coverage_db is not None
    return cells * plan.points * max(users, 16) * (plan.simulate or 1) * (16 if is_costly else 1)


class Batch(NamedTuple):
    """Where some chunks are evaluated, and how large they are."""

    devices: Devices
    size: int
    """The most scenarios of one chunk."""


def evaluate(
    plan: Plan, batch: Batch, chunk: Chunk, alphas: np.ndarray | None = None
) -> list[Results]:
    """Each model's results for a chunk.

    `alphas` gives each scenario a threshold in place of its best, under a plan of one setting.
    """

    def results(model: Model) -> Results:
        if model.scheme in plan.policies:  # All of its results come from the panel's channels.
            return Results()
        with pinned_settings(plan.precision):
            return _Rows(plan, batch, chunk, model).results(alphas)

    return list(on_threads(results, plan.models, compiling_threads()))


def compile_exact(plan: Plan, batch: Batch, users: int, is_search: bool) -> None:
    """Make the programs that `evaluate` will need for each user's exact rate."""
    for model in plan.models:
        rows = _Rows(plan, batch, Chunk(0, np.ones((1, users))), model)
        rows.prepare(is_search and plan.alpha is None)


class _Rows:
    """One model's rows: by scenario, then estimation error, SNR and α."""

    def __init__(self, plan: Plan, batch: Batch, chunk: Chunk, model: Model) -> None:
        self._plan, self._start, self._devices, size = plan, chunk.start, *batch
        self._model = model._replace(array_gain=1.0)  # The gains take it, so arrays share programs.
        (count, self._users), self._dtype = chunk.gains.shape, np.dtype(plan.precision)
        self._count, self._expected = count * plan.points, size * plan.points
        gains = chunk.gains if plan.tx_dbm is None else chunk.gains * 10 ** (-plan.tx_dbm / 10)
        gains, self._shift_db = _near_one(
            gains if model.array_gain == 1 else gains * model.array_gain
        )
        # A user too weak for this precision is still present.
        least = 4 * np.finfo(self._dtype).tiny
        self._gains = np.maximum(gains.astype(self._dtype), (gains > 0) * least)
        self._weights = ranking_weights(chunk.gains, plan) if model.scheme == "weighted" else None
        axes = plan.csi_error_db or [0], plan.snr_db, plan.alpha or [0]
        error_db, self._snr_db, alpha = np.array(list(itertools.product(*axes)), float).T
        self._error = 10 ** (error_db[:, None] / 10) if plan.csi_error_db else None
        self._alpha = np.tile(alpha.astype(self._dtype), count)

    def results(self, alphas: np.ndarray | None) -> Results:
        """All that the plan asks for."""
        plan, results = self._plan, Results()
        is_exact = plan.is_exact(self._model, self._users)
        is_search = plan.alpha is None and alphas is None
        if alphas is not None:
            results.alpha = self._alpha = alphas.astype(self._dtype)
        if is_exact:
            rates = self._tabulated if looks_up(self._model, self._dtype) else self._integrated
            self._alpha, results.sum_rate, exact_rates = rates(is_search)
            results.alpha = self._alpha if is_search else results.alpha
        elif is_search and self._model.scheme not in WITHOUT_THRESHOLD:
            draws = min(plan.simulate or 0, _PILOT_DRAWS)
            results.alpha = self._alpha = self._simulated(_pilot, plan.link, draws)
        if plan.simulate is not None:
            found = self._simulated(_simulate, plan.link, plan.simulate)
            results.simulated_rate, results.simulated_stderr = found.rate, found.stderr
        if plan.coverage_db is not None:
            results.covered = self._covered(plan.coverage_db, is_exact)
        if plan.per_user:
            results.user_rates = exact_rates if is_exact else found.user_rates
        return results

    def _integrated(self, is_search: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Each row's α and sum rate, and its users' rates if the plan has those."""
        link, has_users = self._plan.link, self._plan.per_user
        if has_users:
            self.prepare(is_search)
        if is_search:
            self._alpha, rate = self._exact(optimum, link, "golden")
        else:
            rate = self._exact(programs.sum_rate, link)
        return self._alpha, rate, self._exact(programs.user_rates, link).rate if has_users else None

    def _tabulated(self, is_search: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The same, from a table."""
        model = self._table(crowd=int(np.count_nonzero(self._gains, 1).max()))
        given = self._scenarios, self._count, self._tile_of_a_table, (model,)
        alpha, rates = self._devices.run(_from_the_table, (is_search,), *given)
        return alpha, rates.sum(1), rates

    def _table(self, crowd: int) -> CellModel:
        plan, unset = self._plan, dict.fromkeys(Scenarios._fields)
        tables = dict(zip(("sinr_db", "link_rates"), plan.link or (), strict=False))
        tables |= {"layer_gains": plan.layer_gains} if plan.layer_gains else {}
        arrays: Any = unset | {name: np.array(values, float) for name, values in tables.items()}
        model = with_table(
            CellModel(Scenarios(**arrays), self._model), self._users, self._dtype, crowd
        )
        found: CellModel = jax.tree.map(lambda x: np.asarray(x, self._dtype), model)
        return found

    @property
    def _tile_of_a_table(self) -> int:
        return self._devices.tile(8 * max(self._users * self._plan.layers, 64), self._expected)

    def _covered(self, levels: tuple[float, ...], is_exact: bool) -> np.ndarray | None:
        if is_exact:
            return np.asarray(self._exact(_users_covered, (levels,)))
        if self._model.scheme in WITHOUT_THRESHOLD:  # They would choose for the counting table.
            return None
        # A table that pays 1 above a level counts the users there.
        counts = (
            self._simulated(_simulate, ((level,), (1,)), self._plan.simulate or 0)
            for level in levels
        )
        return np.stack([optimum.rate for optimum in counts], 1)

    def _scenarios(self, row: np.ndarray) -> Scenarios:
        scenario, point = np.divmod(row, self._plan.points)
        arrays = (
            self._gains.take(scenario, 0),
            self._alpha[row],
            self._snr_db[point] + self._shift_db[scenario],
            None if self._weights is None else self._weights.take(scenario, 0),
            None if self._error is None else self._error[point],
        )
        layers = self._plan.layer_gains and np.tile(self._plan.layer_gains, (len(row), 1))
        rows = Scenarios(*arrays, layer_gains=layers)  # type: ignore[arg-type]
        found: Scenarios = jax.tree.map(lambda x: np.asarray(x, self._dtype), rows)
        return found

    def _exact(self, program: Callable[..., Any], table: _Table, *static: str) -> Any:
        static_all, tile = (program, table, self._model, *static), self._tile(table)
        return self._devices.run(_with_sinr_levels, static_all, self._scenarios, self._count, tile)

    def prepare(self, is_search: bool) -> None:
        """Make the programs for the cells' and the users' rates at once, as they run in turn."""
        if looks_up(self._model, self._dtype):
            given = self._scenarios, self._tile_of_a_table, (self._table(crowd=self._users // 2),)
            with pinned_settings(self._plan.precision):
                self._devices.compile(_from_the_table, (is_search,), *given)
            return
        link = self._plan.link
        of_cells = (optimum, "golden") if is_search else (programs.sum_rate,)

        def compile_one(call: tuple[Any, ...]) -> None:
            static = call[0], link, self._model, *call[1:]
            with pinned_settings(self._plan.precision):
                self._devices.compile(_with_sinr_levels, static, self._scenarios, self._tile(link))

        list(on_threads(compile_one, [of_cells, (programs.user_rates,)], 2))

    def _tile(self, table: _Table) -> int:
        """A small sweep pays for a whole tile, so costly models get smaller ones."""
        model, users = self._model, max(self._users * self._plan.layers, 16)
        costly = (model.scheme == "weighted") + (model.antennas > 2) + model.serves_groups
        return self._devices.tile(users * 4 ** (costly + (table is not None)), self._expected)

    def _simulated(self, program: Callable[..., Any], table: _Table, draws: int) -> Any:
        def rows_at(row: np.ndarray) -> tuple[np.ndarray, Scenarios]:
            scenario = self._start + row // self._plan.points
            return _key_words(self._plan, scenario), self._scenarios(row)

        tile = tile_rows(self._devices, self._users, draws, self._expected)
        return self._devices.run(program, (table, draws, self._model), rows_at, self._count, tile)


def _near_one(gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gains that float32 can hold, and the dB that each scenario's SNR takes over from them."""
    strongest = functools.reduce(np.maximum, gains.T)
    is_extreme = (strongest > 1e20) | ((strongest < 1e-22) & (strongest > 0))
    if not is_extreme.any():
        return gains, np.zeros(len(gains))
    scale = np.where(is_extreme, strongest, 1)
    return gains / scale[:, None], 10 * np.log10(scale)


def _tabled(scenarios: Scenarios, table: _Table) -> Scenarios:
    columns = (jnp.asarray(column, scenarios.gains.dtype) for column in table or ())
    return scenarios._replace(**dict(zip(("sinr_db", "link_rates"), columns, strict=False)))


def _with_sinr_levels(scenarios: Scenarios, program: Any, table: _Table, *static: Any) -> Any:
    shared = jax.tree.map(lambda array: array[0], scenarios.layer_gains)
    return program(_tabled(scenarios._replace(layer_gains=shared), table), *static)


def _from_the_table(cells: Scenarios, model: CellModel, is_search: bool) -> tuple[Array, Array]:
    model = dataclasses.replace(model, arrays=model.arrays._replace(csi_error=cells.csi_error))
    alpha = model.best_alpha(cells.gains, cells.snr_db) if is_search else cells.alpha
    return alpha, model.user_rates(cells.gains, alpha, cells.snr_db).rate


def _users_covered(scenarios: Scenarios, model: Model) -> Array:
    return programs.coverage(scenarios, model).sum(-2)


def ranking_weights(gains: np.ndarray, plan: Plan) -> np.ndarray:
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


def _simulate(rows: tuple[Array, Scenarios], table: _Table, draws: int, model: Model) -> Any:
    return jax.vmap(
        lambda keys, cells: simulate_batch(_key(keys, 0), _tabled(cells, table), draws, model)
    )(*rows)


def _pilot(rows: tuple[Array, Scenarios], table: _Table, draws: int, model: Model) -> Array:
    """The best of a scan of α, on channels of its own, so that the rate reported is unbiased."""
    dtype = rows[1].alpha.dtype
    if model.admit == "span":  # A span of several users takes a wider α than one user does.
        alphas = jnp.linspace(0, 1, len(_PILOT_ODDS), dtype=dtype)
    else:
        alphas = alpha_of_pairs(jnp.asarray(_PILOT_ODDS, dtype), model.antennas)

    def best(row: tuple[Array, Scenarios]) -> Array:
        scenarios = _tabled(row[1]._replace(alpha=alphas), table)
        scan = simulate_batch(_key(row[0], 1), scenarios, draws, model)
        return alphas[scan.rate.argmax()]

    chosen: Array = jax.vmap(best)(rows)
    return chosen
