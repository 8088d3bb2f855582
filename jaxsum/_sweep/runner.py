"""Stream a source's scenarios through a plan, to wherever the rows go."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxsum._machine.devices import Devices
from jaxsum._machine.pipeline import on_threads
from jaxsum._model.checks import warn_of_mean_snr, weight_span
from jaxsum._model.choices import MOST_SERVED_EXACTLY, check_group_size
from jaxsum._simulation.selection import check_set_count
from jaxsum._sweep import cluster, limits
from jaxsum._sweep.evaluation import evaluate, tile_rows
from jaxsum._sweep.files import FILE_SUFFIXES, table_file
from jaxsum._sweep.folder import Folder, open_folder
from jaxsum._sweep.plan import Plan
from jaxsum._sweep.sources import Chunk, Source, Survey
from jaxsum._sweep.summary import SweepResult, Tally

Progress = Callable[[int, int], object]
"""Takes the scenarios done, and their total."""

_TILES_A_CHUNK = 4


def run(
    source: Source,
    plan: Plan,
    out: Path | None,
    workers: Any,
    chunk_size: int | None,
    keep_rows: bool,
    progress: Progress | None,
) -> SweepResult:
    """Everything that can be refused is refused before `out` is touched."""
    _check_size(plan, source.users, chunk_size)
    survey = source.survey()
    _check_weights(plan, survey)
    devices = Devices.in_use()  # Now, as the setting holds for this thread alone.
    size = chunk_size or _chunk_size(plan, source.users, devices)
    with contextlib.ExitStack() as stack:
        device, evaluate_all = stack.enter_context(_engine(devices, workers))
        folder, write = None, None
        if out is not None and out.suffix.lower() in FILE_SUFFIXES:
            write = stack.enter_context(table_file(out))
        elif out is not None:
            description = _describe(source, plan, survey)
            folder = stack.enter_context(open_folder(out, description, size, bool(chunk_size)))
            write, size = folder.write, folder.part_size
            plan = dataclasses.replace(plan, exact_only_for_pairs=folder.exact_max_users is None)
        ledger = _Ledger(plan, survey.scenarios, keep_rows, progress)
        undone = ledger.undone(source.chunks(size), folder)
        evaluated = evaluate_all(plan, min(size, survey.scenarios), undone)
        for rows in stack.enter_context(contextlib.closing(evaluated)):
            if write is not None:
                write(rows)
            ledger.add(rows)
        if ledger.done != survey.scenarios:
            raise ValueError(f"{source.name} changed while it was being read. Run the sweep again")
    resumed = (f"found {ledger.resumed:,} scenarios already done in {out}",) * bool(ledger.resumed)
    return SweepResult(
        summary=ledger.tally.summary(),
        quantiles=ledger.tally.quantiles(),
        rows=pa.concat_tables(x for _, x in sorted(ledger.kept.items())) if keep_rows else None,
        scenarios=survey.scenarios,
        users=source.users,
        absent_users=ledger.absent,
        best_alpha=plan.alpha is None,
        source=source.name,
        values=source.unit,
        device=device,
        notes=source.notes + plan.notes + resumed,
    )


class _Ledger:
    """Keeps account of the scenarios that go in, and of the rows that come out."""

    def __init__(self, plan: Plan, total: int, keep_rows: bool, progress: Progress | None) -> None:
        self._plan, self._total, self._keep_rows, self._progress = plan, total, keep_rows, progress
        self._warned = False
        self.tally = Tally(plan)
        self.kept: dict[int, pa.Table] = {}
        self.done = self.resumed = self.absent = 0
        self._report()

    def undone(self, chunks: Iterable[Chunk], folder: Folder | None) -> Iterator[Chunk]:
        """The chunks that `folder` does not hold yet."""
        for chunk in chunks:
            self.absent += chunk.gains.size - chunk.padding - int(np.count_nonzero(chunk.gains))
            self._warn_once(chunk.gains)
            if folder is None or (rows := folder.read(chunk.start)) is None:
                yield chunk
            else:
                self.resumed += len(chunk.gains)
                self.add(rows)

    def add(self, rows: pa.Table) -> None:
        self.tally.add(rows)
        self.done += len(rows) // (len(self._plan.models) * self._plan.points)
        if self._keep_rows:
            self.kept[rows["scenario"][0].as_py()] = rows
        self._report()

    def _report(self) -> None:
        if self._progress is not None:
            self._progress(self.done, self._total)

    def _warn_once(self, gains: np.ndarray) -> None:
        strongest = functools.reduce(np.maximum, gains.T)
        if not self._warned and (strongest := strongest[strongest > 0]).size:
            snr_db = np.array(self._plan.snr_db) - (self._plan.tx_dbm or 0)
            extremes = np.array([[strongest.min()], [strongest.max()]])
            self._warned = warn_of_mean_snr(extremes, np.array([snr_db.min(), snr_db.max()]))


@contextlib.contextmanager
def _engine(devices: Devices, workers: Any) -> Iterator[tuple[str, Callable[..., Any]]]:
    """What evaluates the chunks: its name, and a generator from plan, size and chunks to rows."""

    def here(plan: Plan, size: int, chunks: Iterable[Chunk]) -> Iterator[pa.Table]:
        return on_threads(functools.partial(evaluate, plan, devices, size), chunks, threads=1)

    if workers is None:
        yield str(devices), here
    else:
        with cluster.connected(workers) as client:
            yield cluster.check_workers(client), functools.partial(cluster.on_cluster, client)


def _chunk_size(plan: Plan, users: int, devices: Devices) -> int:
    """Scenarios that fill a few tiles: seconds of work, and a few megabytes of rows a model."""
    tiles = max(_TILES_A_CHUNK * (8 if plan.simulate else 1), len(devices.each))
    return max(1, tiles * tile_rows(devices, users, plan.simulate) // plan.points)


def _check_size(plan: Plan, users: int, chunk_size: int | None) -> None:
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


def _check_weights(plan: Plan, survey: Survey) -> None:
    span = weight_span(np.dtype(plan.precision))
    if abs(plan.weight_exponent or 0) * math.log(max(survey.spread, 1)) > 0.999 * math.log(span):
        raise ValueError(
            f"--weight-exponent {plan.weight_exponent:g} spreads a scenario's weights past the "
            f"factor of {span:g} that {plan.precision} allows: choose one nearer 0"
        )


def _describe(source: Source, plan: Plan, survey: Survey) -> dict[str, Any]:
    return {
        "input": source.fingerprint(),
        "settings": plan.as_stored(),
        "exact_max_users": MOST_SERVED_EXACTLY,
        "scenarios": survey.scenarios,
        "rows_per_scenario": len(plan.models) * plan.points,
    }
