"""Stream a source's scenarios through a job, to wherever the rows go."""

import contextlib
import functools
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from jaxsum._backend.devices import Devices
from jaxsum._backend.files import check_writable
from jaxsum._backend.keywords import warn
from jaxsum._backend.threads import on_threads
from jaxsum._model.choices import check_count
from jaxsum._runner import cluster
from jaxsum._runner.folder import Folder, check_folder, open_folder
from jaxsum._runner.job import Job, Piece, Source, Tally, Task, TaskResult
from jaxsum._runner.tables import FILE_SUFFIXES, table_file

Progress = Callable[[int, int], object]
"""Takes the scenarios done, and their total."""
_Engine = Callable[[Task, Iterable[Piece]], Generator[TaskResult, None, None]]


class Running(NamedTuple):
    """How to run a job. None of it changes a result."""

    out: Path | None
    cluster: Any
    chunk_size: int | None
    keep_rows: bool
    progress: Progress | None
    write: Callable[[pa.Table], None] | None = None
    """In place of `out`, a file that several runs share."""

    @classmethod
    def checked(cls, keywords: Mapping[str, Any]) -> "Running":
        """How to run, from a caller's keywords."""
        out, cluster, size, keep_rows, progress = (keywords[name] for name in cls._fields[:5])
        size = None if size is None else check_count("--chunk-size", size, 1)
        return cls(None if out is None else _output(out), cluster, size, keep_rows, progress)

    @property
    def folder(self) -> Path | None:
        """`out`, if that is a resumable folder."""
        return None if self.out is None or self.out.suffix.lower() in FILE_SUFFIXES else self.out

    def check(self, description: dict[str, Any] | None) -> None:
        """Raise now if the folder would refuse the job of this `describe`, or without one, any."""
        if self.folder is not None:
            check_folder(self.folder, description, self.chunk_size)


class Finished(NamedTuple):
    """What a run leaves."""

    tally: Tally
    rows: pa.Table | None
    device: str
    notes: tuple[str, ...]


def run(
    source: Source,
    scenarios: int,
    job: Job,
    running: Running,
    inspect: Callable[[Piece], None] = lambda _: None,
) -> Finished:
    """Run a source that is surveyed. `inspect` sees every piece, done before or not."""
    devices, out = Devices.in_use(), running.out  # Now, as the setting holds for this thread alone.
    size = running.chunk_size or job.chunk_size(devices)
    with contextlib.ExitStack() as stack:
        device, engine = stack.enter_context(_engine(devices, running.cluster))
        folder, write = None, running.write
        if running.folder is not None:
            description, insist = describe(source, job, scenarios), bool(running.chunk_size)
            folder = stack.enter_context(open_folder(running.folder, description, size, insist))
            write, size = folder.write, folder.part_size
        elif out is not None:
            write = stack.enter_context(table_file(out))
        ledger = _Ledger(job.tally(), scenarios, running)
        wants_rows = running.keep_rows or (write is not None and folder is None)
        task = Task(job, min(size, scenarios), scenarios, folder, wants_rows, bool(devices.cache))
        outcomes = engine(task, ledger.undone(source.chunks(size), folder, inspect))
        for outcome in stack.enter_context(contextlib.closing(outcomes)):
            ledger.merge(outcome.tally)
            for rows in outcome.rows:
                if write is not None:
                    write(rows)
                ledger.add(rows)
        if ledger.tally.scenarios != scenarios:
            raise ValueError(f"{source.name} changed while it was being read. Run the sweep again")
    resumed = (f"found {ledger.resumed:,} scenarios already done in {out}",) * bool(ledger.resumed)
    kept = (
        pa.concat_tables(table for _, table in sorted(ledger.kept.items())) if ledger.kept else None
    )
    return Finished(ledger.tally, kept, device, resumed)


class _Ledger:
    """Keeps account of the scenarios that go in, and of the rows that come out."""

    def __init__(self, tally: Tally, total: int, running: Running) -> None:
        self.tally, self._total, self._running = tally, total, running
        self.kept: dict[int, pa.Table] = {}
        self.resumed = 0
        self._report()

    def undone(
        self, pieces: Iterable[Piece], folder: Folder | None, inspect: Callable[[Piece], None]
    ) -> Iterator[Piece]:
        """The pieces that `folder` does not hold yet."""
        for piece in pieces:
            inspect(piece)
            if folder is None or (rows := folder.read(piece.start)) is None:
                yield piece
            else:
                self.resumed += len(piece)
                self.add(rows)

    def add(self, rows: pa.Table) -> None:
        self.tally.add(rows)
        if self._running.keep_rows:
            self.kept[rows["scenario"][0].as_py()] = rows
        self._report()

    def merge(self, tally: Tally | None) -> None:
        if tally is not None:
            self.tally.merge(tally)
            self._report()

    def _report(self) -> None:
        if self._running.progress is not None:
            self._running.progress(self.tally.scenarios, self._total)


@contextlib.contextmanager
def connected(running: Running) -> Iterator[Running]:
    """The same, with any cluster reached and checked, for several runs that share it."""
    if running.cluster is None:
        yield running
        return
    with cluster.connected(running.cluster) as client:
        cluster.check_workers(client)
        yield running._replace(cluster=client)


@contextlib.contextmanager
def _engine(devices: Devices, workers: Any) -> Iterator[tuple[str, _Engine]]:
    """What does the tasks, and its name."""

    def here(task: Task, pieces: Iterable[Piece]) -> Generator[TaskResult, None, None]:
        # The rows come back, so that writing them overlaps with the next chunk's work.
        def evaluate(piece: Piece) -> TaskResult:
            return TaskResult(None, [task.rows(devices, piece)])

        return on_threads(evaluate, pieces, threads=1)

    if workers is None:
        yield str(devices), here
    else:
        with cluster.connected(workers) as client:
            yield cluster.check_workers(client), functools.partial(cluster.on_cluster, client)


def describe(source: Source, job: Job, scenarios: int) -> dict[str, Any]:
    """What a folder's manifest says of a job."""
    return {
        "input": source.fingerprint(),
        **source.record,
        **job.manifest(),
        "scenarios": scenarios,
        "rows_per_scenario": job.rows_per_scenario,
    }


def _output(out: str | os.PathLike[str]) -> Path:
    if os.fspath(out) in ("", "-"):
        raise ValueError("--out must name a .csv file, a .parquet file or a folder")
    path = Path(out)
    if path.suffix.lower() in FILE_SUFFIXES:
        check_writable("--out", path)
    elif path.suffix[1:2].isalpha() and len(path.suffix) <= 8 and not path.exists():
        warn(
            f"--out {path} will be a folder of Parquet parts, and no {path.suffix} file. "
            "For one file, end it in .csv or .parquet",
        )
    return path
