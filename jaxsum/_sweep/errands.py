"""What a worker is asked to do, and what it sends back."""

import contextlib
import dataclasses
import time

import pyarrow as pa

from jaxsum._machine import shelf
from jaxsum._machine.devices import Devices
from jaxsum._sweep.chunks import Piece
from jaxsum._sweep.folder import Folder
from jaxsum._sweep.job import Job, Tally
from jaxsum._version import __version__


@dataclasses.dataclass(frozen=True)
class Errand:
    """Some pieces of a job."""

    job: Job
    size: int
    """Scenarios a chunk."""
    scenarios: int
    """In the whole job."""
    folder: Folder | None
    wants_rows: bool
    """Whether the command needs the rows themselves."""
    keeps_programs: bool = False
    """Whether the command does, so that a worker should too."""
    pieces: tuple[Piece, ...] = ()
    version: str = __version__

    def rows(self, devices: Devices, piece: Piece) -> pa.Table:
        """Those of one piece."""
        devices = devices.for_all_of(self.job.work(self.scenarios))
        return self.job.rows(devices, self.size, piece.load())


@dataclasses.dataclass(frozen=True)
class Outcome:
    """Each piece is either in the tally and stored, or among the rows and neither."""

    tally: Tally | None
    rows: list[pa.Table]
    seconds: float = 0.0


def perform(errand: Errand) -> Outcome:
    """On a worker, which may have joined after the others were checked."""
    if errand.version != __version__:
        raise ValueError(
            f"a Dask worker has jaxsum {__version__}, but the sweep runs jaxsum {errand.version}. "
            "Install the same version on every worker"
        )
    start, tally, unstored = time.monotonic(), errand.job.tally(), []
    devices = Devices.in_use()
    if errand.keeps_programs and devices.cache is None:
        devices = devices._replace(cache=shelf.usual_cache())
    for piece in errand.pieces:
        rows = errand.rows(devices, piece)
        if errand.wants_rows or not _is_stored(rows, errand.folder):
            unstored.append(rows)
        else:
            tally.add(rows)
    return Outcome(tally if tally.scenarios else None, unstored, time.monotonic() - start)


def _is_stored(rows: pa.Table, folder: Folder | None) -> bool:
    """A part is written through its run's own folder of drafts, so only where that is seen."""
    with contextlib.suppress(OSError):
        if folder is not None:
            folder.write(rows)
        return True
    return False
