"""The job of `jaxsum sweep`: each scenario is one cell."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from jaxsum._backend.devices import Devices, pinned_settings
from jaxsum._model.fairness import jain_index
from jaxsum._runner.job import Chunk, Job, Piece, Source
from jaxsum._runner.runner import Running, run
from jaxsum._workflows import older
from jaxsum._workflows.channel_simulation import simulate_drop
from jaxsum._workflows.deployment import Deployment
from jaxsum._workflows.evaluation import Batch, Results, evaluate, measures, tile_rows, work_of
from jaxsum._workflows.limits import check_size, check_weights, warn_of_units
from jaxsum._workflows.manifest import manifest_entries
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.sweep.summary import SweepResult, SweepTally
from jaxsum._workflows.throughput import with_throughput

_TILES_A_CHUNK = 4
_SIMULATIONS_A_CHUNK = 32


@dataclasses.dataclass(frozen=True)
class SweepJob(Job):
    """A row for each scenario and setting."""

    plan: Plan
    users: int
    keeps_labels: bool = True
    on_channels: Deployment | None = None
    """If given, the simulation runs on its channels, and not on independent fading."""

    @property
    def rows_per_scenario(self) -> int:
        return len(self.plan.models) * self.plan.points

    def chunk_size(self, devices: Devices) -> int:
        plan = self.plan
        if self.on_channels is not None:
            return max(1, _SIMULATIONS_A_CHUNK // self.rows_per_scenario)
        tiles = max(_TILES_A_CHUNK * (8 if plan.simulate else 1), len(devices.each))
        return max(1, tiles * tile_rows(devices, self.users, plan.simulate) // plan.points)

    def work(self, scenarios: int) -> int:
        return work_of(self.plan, scenarios, self.users)

    def rows(self, devices: Devices, size: int, chunk: Chunk) -> pa.Table:
        chunk = chunk if self.keeps_labels else dataclasses.replace(chunk, labels=None)
        plan = self.plan if self.on_channels is None else self.plan.for_thresholds(self.users)
        by_model = evaluate(plan, Batch(devices, size), chunk)
        if self.on_channels is not None:
            self._simulate(self.on_channels, devices, chunk, by_model)
        for results in by_model if plan.per_user else ():
            results.jain_index = self._jain_index(devices, size, chunk, results.user_rates)
        return _as_rows(self.plan, chunk, by_model)

    def _jain_index(self, devices: Devices, size: int, chunk: Chunk, rates: Any) -> Any:
        def rows_at(row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return rates[row], chunk.gains[row // self.plan.points] > 0

        tile = tile_rows(devices, self.users, None, size * self.plan.points)
        with pinned_settings(self.plan.precision):
            return devices.run(_jain_of_rows, (), rows_at, len(rates), tile)

    def _simulate(
        self, deployment: Deployment, devices: Devices, chunk: Chunk, by_model: Sequence[Results]
    ) -> None:
        """Give the results their rates on the deployment's channels, each at its own α."""
        plan, drops = self.plan, range(chunk.start, chunk.start + len(chunk))
        attached = deployment.attached(devices, drops, [0.0], load=0)
        for model, results in enumerate(by_model):
            found, settings = [], plan.settings[model * plan.points :][: plan.points]
            for row, (drop, setting) in enumerate(itertools.product(drops, settings)):
                users = attached.at(drop - chunk.start, 0)
                alpha = np.array(
                    [setting.alpha or 0.0 if results.alpha is None else results.alpha[row]]
                )
                given = setting, drop, users, alpha, None, self.users
                found.append(simulate_drop(deployment, devices, plan, *given))
            by_user, rate, stderr = (
                np.array(values, plan.precision) for values in zip(*found, strict=True)
            )
            results.simulated_rate, results.simulated_stderr = rate[:, 0], stderr[:, 0]
            if plan.per_user and results.sum_rate is None:
                results.user_rates = by_user

    def tally(self) -> SweepTally:
        return SweepTally(self.plan)

    def manifest(self) -> dict[str, Any]:
        return manifest_entries(self.plan)


def _jain_of_rows(rows: tuple[Any, Any]) -> Any:
    return jain_index(rows[0], present=rows[1])


def sweep_cells(
    source: Source, plan: Plan, running: Running, on_channels: Deployment | None = None
) -> SweepResult:
    """Everything that can be refused is refused before the output is touched."""
    if plan.direction and plan.policies:
        raise ValueError("a policy runs in the uplink only in a network: use network --uplink")
    check_size(plan, source.users, running.chunk_size)
    survey = source.survey()
    check_weights(plan, survey.spread)
    absent, warned = 0, False

    def inspect(piece: Piece) -> None:
        nonlocal absent, warned
        if isinstance(piece, Chunk) or piece.start == 0:  # Random drops are all alike.
            chunk = piece.load()
            absent += chunk.gains.size - chunk.padding - int(np.count_nonzero(chunk.gains))
            warned = warned or warn_of_units(plan, functools.reduce(np.maximum, chunk.gains.T))

    older.warn_of_a_miscompiled_fit(running.folder)
    plan, keeps_labels = older.sweep_plan(plan, running.folder, source.is_frame)
    job = SweepJob(plan, source.users, keeps_labels, on_channels)
    finished = run(source, survey.scenarios, job, running, inspect)
    assert isinstance(finished.tally, SweepTally)
    return SweepResult(
        summary=finished.tally.summary(),
        quantiles=finished.tally.quantiles(),
        rows=finished.rows,
        scenarios=survey.scenarios,
        users=source.users,
        absent_users=absent,
        best_alpha=plan.alpha is None,
        source=source.name,
        values=source.unit,
        device=finished.device,
        notes=source.notes + plan.notes + finished.notes,
    )


def _as_rows(plan: Plan, chunk: Chunk, by_model: Sequence[Results]) -> pa.Table:
    """The rows by scenario, and within one in the order of `plan.settings`."""
    (count, users), settings = chunk.gains.shape, plan.settings
    scenario = np.repeat(np.arange(count), len(settings))
    setting = np.tile(np.arange(len(settings)), count)

    def interleaved(values: Sequence[np.ndarray | None]) -> pa.Array:
        null = np.full(count * plan.points, np.nan, plan.precision)
        parts = [
            (null if column is None else column).reshape(count, plan.points) for column in values
        ]
        whole = np.hstack(parts).ravel()
        return pa.array(whole, mask=np.isnan(whole))

    columns = {"scenario": pa.array(chunk.start + scenario)}
    if chunk.labels is not None:
        columns["label"] = chunk.labels.take(scenario)
    columns |= {name: pa.array(own).take(setting) for name, own in plan.setting_values().items()}
    for name in measures(plan):
        if name not in columns:
            columns[name] = interleaved([results.column(name, plan) for results in by_model])
    for k in range(users if plan.per_user else 0):
        rates = [outcome.user_rates[:, k] for outcome in by_model if outcome.user_rates is not None]
        columns[f"rate_user_{k + 1}"] = interleaved(rates)
    return with_throughput(pa.table(columns), plan, "sum_rate")
