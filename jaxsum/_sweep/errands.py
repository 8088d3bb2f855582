"""What a worker is asked to do, and what it sends back."""

import contextlib
import dataclasses
import time

import pyarrow as pa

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
    pieces: tuple[Piece, ...] = ()
    version: str = __version__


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
    for piece in errand.pieces:
        rows = errand.job.rows(Devices.in_use(), errand.size, piece.load())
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
