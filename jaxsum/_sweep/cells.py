"""The job of `jaxsum sweep`: each scenario is one cell."""

import dataclasses
import functools
import math
from typing import Self

import numpy as np
import pyarrow as pa

from jaxsum._machine.devices import Devices
from jaxsum._model.checks import warn_of_mean_snr, weight_span
from jaxsum._model.choices import check_group_size
from jaxsum._simulation.selection import check_set_count
from jaxsum._sweep import limits
from jaxsum._sweep.chunks import Chunk, Piece
from jaxsum._sweep.evaluation import evaluate, tile_rows, work_of
from jaxsum._sweep.job import Job
from jaxsum._sweep.plan import Plan
from jaxsum._sweep.rows import as_table
from jaxsum._sweep.runner import Running, run
from jaxsum._sweep.sources import Source
from jaxsum._sweep.summary import SweepResult, SweepTally

_TILES_A_CHUNK = 4


@dataclasses.dataclass(frozen=True)
class CellsJob(Job):
    """A row for each scenario and setting."""

    users: int
    is_from_a_frame: bool = False
    keeps_labels: bool = True

    @property
    def rows_per_scenario(self) -> int:
        return len(self.plan.models) * self.plan.points

    def chunk_size(self, devices: Devices) -> int:
        plan = self.plan
        tiles = max(_TILES_A_CHUNK * (8 if plan.simulate else 1), len(devices.each))
        return max(1, tiles * tile_rows(devices, self.users, plan.simulate) // plan.points)

    def work(self, scenarios: int) -> int:
        return work_of(self.plan, scenarios, self.users)

    def rows(self, devices: Devices, size: int, chunk: Chunk) -> pa.Table:
        chunk = chunk if self.keeps_labels else dataclasses.replace(chunk, labels=None)
        return as_table(self.plan, chunk, evaluate(self.plan, devices, size, chunk))

    def tally(self) -> SweepTally:
        return SweepTally(self.plan)

    def for_an_early_folder(self) -> Self:
        plan = dataclasses.replace(self.plan, exact_only_for_pairs=True)
        return dataclasses.replace(self, plan=plan, keeps_labels=not self.is_from_a_frame)


def sweep_cells(source: Source, plan: Plan, running: Running) -> SweepResult:
    """Everything that can be refused is refused before the output is touched."""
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

    job = CellsJob(plan, source.users, source.is_frame)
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


def warn_of_units(plan: Plan, strongest: np.ndarray) -> bool:
    """Warn if these gains of cells' strongest users are out of range, and say whether they are."""
    if not (strongest := strongest[strongest > 0]).size:
        return False
    snr_db = np.array(plan.snr_db) - (plan.tx_dbm or 0)
    extremes = np.array([[strongest.min()], [strongest.max()]])
    return warn_of_mean_snr(extremes, np.array([snr_db.min(), snr_db.max()]))


def check_size(plan: Plan, users: int, chunk_size: int | None) -> None:
    """Refuse what would take too long, or too much memory, for cells of so many users."""
    for model in plan.models:
        check_set_count(users, model)
        if plan.simulate is None:
            check_group_size(users, model)
    values = len(plan.models) * plan.points * (users if plan.per_user else 1)
    if values > limits.VALUES_A_SCENARIO:
        raise ValueError(
            f"--per-user would give {values:,} rates a scenario, past the limit of "
            f"{limits.VALUES_A_SCENARIO:,}: sweep fewer settings"
        )
    if chunk_size is not None and chunk_size > (
        most := limits.VALUES_A_CHUNK // max(values, users)
    ):
        raise ValueError(f"--chunk-size {chunk_size:,} is past this sweep's limit of {most:,}")


def check_weights(plan: Plan, spread: float) -> None:
    """Refuse weights too far apart, for gains that differ by up to the factor `spread`."""
    span = weight_span(np.dtype(plan.precision))
    if abs(plan.weight_exponent or 0) * math.log(max(spread, 1)) > 0.999 * math.log(span):
        raise ValueError(
            f"--weight-exponent {plan.weight_exponent:g} spreads a scenario's weights past the "
            f"factor of {span:g} that {plan.precision} allows: choose one nearer 0"
        )
