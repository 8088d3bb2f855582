"""What the runner needs of a source and of a job, and the tasks that it makes of them."""

import abc
import contextlib
import dataclasses
import time
import types
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pyarrow as pa

from jaxsum._backend import compile_cache
from jaxsum._backend.devices import Devices
from jaxsum._runner.folder import Folder


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Scenarios in memory."""

    start: int
    gains: np.ndarray
    """`[scenarios, users]`, the linear gains."""
    labels: pa.Array | None = None
    """One for each scenario."""
    padding: int = 0
    """Zeros that fill up a short group, and stand for no row of the input."""

    def __len__(self) -> int:
        return len(self.gains)

    def load(self) -> "Chunk":
        """The chunk itself, as it is already in memory."""
        return self


class Piece(Protocol):
    """Consecutive scenarios: a `Chunk`, or what a worker needs to draw one."""

    @property
    def start(self) -> int:
        """The index of its first scenario."""

    def __len__(self) -> int: ...

    def load(self) -> Any:
        """The scenarios, as their job takes them."""


class Survey(NamedTuple):
    """What a first pass over the whole input finds."""

    scenarios: int
    spread: float
    """The largest ratio between two gains of one scenario."""


class Source(abc.ABC):
    """Scenarios of `users` users."""

    users: int
    name: str
    unit = "gain"
    is_random = False
    is_frame = False
    measure: str | None = None
    """What the input's names say that it measures: "rsrp", or "rssi" for the whole band."""
    notes: tuple[str, ...] = ()
    record: Mapping[str, Any] = types.MappingProxyType({})
    """What a folder keeps for a resume, besides what must match."""

    @abc.abstractmethod
    def survey(self) -> Survey:
        """Check every value, so that a sweep that starts can also finish."""

    @abc.abstractmethod
    def chunks(self, size: int) -> Iterator[Piece]:
        """All scenarios, `size` at a time."""

    @abc.abstractmethod
    def fingerprint(self) -> dict[str, Any]:
        """What changes if the scenarios do. It is known once they are surveyed."""


class Tally(abc.ABC):
    """A summary that is built up chunk by chunk, in any order."""

    scenarios = 0

    @abc.abstractmethod
    def add(self, rows: pa.Table) -> None:
        """Count the rows of whole scenarios."""

    @abc.abstractmethod
    def merge(self, other: Self) -> None:
        """Count all that `other` has counted."""


class Job(abc.ABC):
    """How to turn scenarios into rows. All of it can travel to a worker."""

    @property
    @abc.abstractmethod
    def rows_per_scenario(self) -> int:
        """How many rows each scenario gives."""

    @abc.abstractmethod
    def chunk_size(self, devices: Any) -> int:
        """Scenarios that make seconds of work, and a few megabytes of rows a model."""

    @abc.abstractmethod
    def work(self, scenarios: int) -> int:
        """The work of so many scenarios, as `Devices` counts it."""

    @abc.abstractmethod
    def rows(self, devices: Any, size: int, chunk: Any) -> pa.Table:
        """The rows of a loaded piece, among chunks of up to `size` scenarios."""

    @abc.abstractmethod
    def tally(self) -> Tally:
        """A tally that has counted nothing yet."""

    @abc.abstractmethod
    def manifest(self) -> dict[str, Any]:
        """The job's entries in a folder's manifest. Its `settings` must match for a resume."""


@dataclasses.dataclass(frozen=True)
class Task:
    """Some pieces of a job."""

    job: Job
    size: int
    """The scenarios in a chunk."""
    scenarios: int
    """The scenarios in the whole job."""
    folder: Folder | None
    wants_rows: bool
    """Whether the command needs the rows themselves."""
    keeps_programs: bool = False
    """Whether the command does, so that a worker should too."""
    pieces: tuple[Piece, ...] = ()

    def rows(self, devices: Devices, piece: Piece) -> pa.Table:
        """The rows of one piece."""
        devices = devices.for_all_of(self.job.work(self.scenarios))
        return self.job.rows(devices, self.size, piece.load())


@dataclasses.dataclass(frozen=True)
class TaskResult:
    """Each piece is either in the tally and stored, or among the rows and neither."""

    tally: Tally | None
    rows: list[pa.Table]
    seconds: float = 0.0


def run_task(task: Task) -> TaskResult:
    """Do a task on a worker of this same revision."""
    start, tally, unstored = time.monotonic(), task.job.tally(), []
    devices = Devices.in_use()
    if task.keeps_programs and devices.cache is None:
        devices = devices._replace(cache=compile_cache.usual_cache())
    for piece in task.pieces:
        rows = task.rows(devices, piece)
        if task.wants_rows or not _is_stored(rows, task.folder):
            unstored.append(rows)
        else:
            tally.add(rows)
    return TaskResult(tally if tally.scenarios else None, unstored, time.monotonic() - start)


def _is_stored(rows: pa.Table, folder: Folder | None) -> bool:
    """A part is written through its run's own folder of drafts, so only where that is seen."""
    with contextlib.suppress(OSError):
        if folder is not None:
            folder.write(rows)
        return True
    return False
