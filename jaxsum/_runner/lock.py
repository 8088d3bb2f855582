"""One run at a time in a folder, on file systems with and without `flock`.

A run writes through a folder of drafts with a name of its own, and the next run removes that. So
nothing that is left of an earlier run, such as a late worker, can add a file.
"""

import contextlib
import itertools
import re
import shutil
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from jaxsum._backend.files import DRAFT_SUFFIX

LOCK = ".lock"
DRAFTS = re.compile(rf"\.[0-9a-f]{{32}}{DRAFT_SUFFIX}")
BEAT_SECONDS = 2.0
_PULSE = "pulse"


@contextlib.contextmanager
def locked(path: Path) -> Iterator[Path]:
    """This run's folder of drafts, once no other run is alive."""
    drafts = path.absolute() / f".{uuid.uuid4().hex}{DRAFT_SUFFIX}"
    with (path / LOCK).open("a") as file:
        has_flock = _flock(file, path)
        try:
            drafts.mkdir()
            with _beating(drafts / _PULSE):
                others = [entry for entry in path.iterdir() if DRAFTS.fullmatch(entry.name)]
                others = [other for other in others if other.name != drafts.name]
                # A `flock` that is granted speaks for this host, and perhaps for no other.
                doubtful = [
                    other
                    for other in others
                    if not has_flock or _host(other) != socket.gethostname()
                ]
                _check_dead(doubtful, path)
                for other in others:
                    _remove(other)
                yield drafts
        finally:
            _remove(drafts)


def _in_use(path: Path, lock: Path, where: str = "") -> ValueError:
    return ValueError(
        f"--out {path} is in use by another sweep{where}, which holds the lock {lock}. "
        "Wait for that one, or choose another folder"
    )


def _flock(file: IO[str], path: Path) -> bool:
    """Take the lock, or return False where there are none."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise _in_use(path, path / LOCK) from None
    except OSError:
        return False
    return True


@contextlib.contextmanager
def _beating(pulse: Path) -> Iterator[None]:
    def beat() -> None:
        for count in itertools.count(1):
            if stopped.wait(BEAT_SECONDS):
                return
            with contextlib.suppress(OSError), pulse.open("r+") as file:
                file.write(f"{socket.gethostname()} {count}")

    pulse.write_text(f"{socket.gethostname()} 0")
    stopped = threading.Event()
    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        stopped.set()


def _pulse(drafts: Path) -> str:
    try:
        return (drafts / _PULSE).read_text(errors="replace")
    except OSError:
        return ""


def _host(drafts: Path) -> str:
    return _pulse(drafts).rpartition(" ")[0]


def _check_dead(others: list[Path], path: Path) -> None:
    """Raise if another run's heartbeat moves. It is watched, as hosts' clocks may differ."""
    before = {other: _pulse(other) for other in others}
    for _ in range(12 if others else 0):
        time.sleep(BEAT_SECONDS / 4)
        for other in others:
            if _pulse(other) not in (before[other], ""):
                raise _in_use(path, other, f" on {_host(other)}")


def _remove(drafts: Path) -> None:
    """Renamed first, in one step, so that nobody can start a draft while it is emptied."""
    with contextlib.suppress(OSError):
        drafts = drafts.rename(drafts.with_name(f".{uuid.uuid4().hex}{DRAFT_SUFFIX}"))
    shutil.rmtree(drafts, ignore_errors=True)
