"""Write files whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

DRAFT_SUFFIX = ".draft"


def check_writable(flag: str, path: Path) -> None:
    """Raise now, rather than after the sweep, if the file cannot be written."""
    if path.is_dir():
        raise ValueError(f"{flag} {path} is a folder: name a file")
    if not path.parent.is_dir():
        raise ValueError(f"{flag} {path}: there is no folder {path.parent}. Create it first")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"{flag} {path}: the folder {path.parent} is read-only")


@contextlib.contextmanager
def whole_file(
    path: Path, drafts: Path | None = None, *, precious: bool = False
) -> Iterator[BinaryIO]:
    """A hidden draft, which takes the place of `path` once it is complete and on the disk.

    If it cannot, a `precious` one is kept under another name, which the error gives.
    """
    path = path.resolve()
    if path.exists() and not path.is_file():  # A pipe or a device must not be replaced.
        with path.open("wb") as file:
            yield file
        return
    draft = (drafts or path.parent) / f".{path.name}.{uuid.uuid4().hex[:12]}{DRAFT_SUFFIX}"
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        try:
            draft.replace(path)
        except OSError as error:
            if not precious:
                raise
            # From here on nothing removes the draft, even if it cannot be renamed either.
            kept, draft = draft, draft.with_suffix(".removed")
            with contextlib.suppress(OSError):
                kept = kept.rename(path.with_stem(f"{path.stem}-{uuid.uuid4().hex[:6]}"))
            problem = f"{error.strerror}. Is it open in a program? The result is in {kept}"
            raise OSError(error.errno, problem, str(path)) from error
    except OSError as error:
        error.filename = str(path) if error.filename in (None, str(draft)) else error.filename
        raise
    finally:
        draft.unlink(missing_ok=True)
