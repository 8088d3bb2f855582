"""Open a file as a table or an array. Its first bytes decide, as names are often wrong."""

import contextlib
import dataclasses
import os
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxsum._reading import matlab
from jaxsum._reading.arrays import ArrayTable, Stored, open_npy, open_npz
from jaxsum._reading.arrow import is_frame, open_frame, open_parquet
from jaxsum._reading.inputs import Input, opened
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import Table
from jaxsum._reading.text import TextTable
from jaxsum._reading.workbook import WorkbookTable

TEXT_OPTIONS = ("header", "delimiter", "decimal", "encoding", "ragged")

_Opener = Callable[[Path, str, ReadOptions], Table | Stored]
_OPENERS: dict[bytes, _Opener] = {
    b"\x93NUMPY": open_npy,
    b"PAR1": open_parquet,
    b"MATLAB 5": matlab.open_mat5,
    b"MATLAB 7.3": matlab.open_mat73,
}
_REFUSED = {
    (b"\x1f\x8b", b"\xfd7zXZ"): "it is compressed twice. Unpack it once",
    (b"\x28\xb5\x2f\xfd",): "it is compressed with zstd. Unpack it, or pipe it in and give -",
    (b"\xd0\xcf\x11\xe0",): "it is an old or encrypted workbook. Save it as plain .xlsx or CSV",
    (b"Octave-1-",): "it is in Octave's binary format. Save it with -v7 or -text",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "it is a Python pickle, which is never loaded. Save it as .npy or Parquet"
    ),
}


def open_table(file: Input, options: ReadOptions) -> Table:
    """The table in a file of any format."""
    return as_table(open_content(file, options))


def as_table(content: Table | Stored) -> Table:
    """An array's rows and columns."""
    with as_damage(content.source):
        return ArrayTable(content) if isinstance(content, Stored) else content


def open_content(file: Input, options: ReadOptions) -> Table | Stored:
    """What the file holds."""
    with as_damage(file.name):
        with file.open("rb") as stream:
            head = stream.read(1024)
        if matlab.OCTAVE_START.match(head):
            return matlab.open_octave(file, file.name, options)
        if (opener := _binary_opener(file, head)) is None:
            return TextTable(file, options)
        if opener is not _open_zip:
            options.refuse(TEXT_OPTIONS, f"to {file.name}, which is not text")
        return opener(file.seekable(), file.name, options)


def _binary_opener(file: Input, head: bytes) -> _Opener | None:
    for magic, opener in (_OPENERS | {b"PK\x03\x04": _open_zip}).items():
        if head.startswith(magic):
            return opener
    for magics, problem in _REFUSED.items():
        if head.startswith(magics):
            raise ValueError(f"{file.name}: {problem}")
    if ".mat" in Path(file.name.lower()).suffixes[-1 - bool(file.unpack) :] and b"\0" in head[:16]:
        return matlab.open_mat73 if head.startswith(b"\x89HDF") else matlab.open_mat5
    return None


def _open_zip(path: Path, source: str, options: ReadOptions) -> Table | Stored:
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return WorkbookTable(path, source, options)
    options.refuse(TEXT_OPTIONS, f"to {source}, which is not text")
    return open_npz(path, source, options)


@contextlib.contextmanager
def as_damage(source: str) -> Iterator[None]:
    """Report whatever a format's library raises as a damaged file. Each has errors of its own."""
    try:
        yield
    except (FileNotFoundError, PermissionError, ImportError, MemoryError):
        raise
    except Exception as error:
        if type(error) is ValueError and str(error).startswith((source, "--", "unknown --")):
            raise
        raise ValueError(
            f"{source}: it is damaged or cut off ({error or type(error).__name__}). Save it again"
        ) from error


@contextlib.contextmanager
def open_input(
    given: Any, options: ReadOptions
) -> Iterator[tuple[Table | Stored, Input | None, ReadOptions]]:
    """The content of a path, a table or an array, its file if it has one, and how to read it.

    Unless the options say otherwise, all columns of an array hold linear gains.
    """
    if isinstance(given, str | os.PathLike):
        with opened(given) as file:
            yield open_content(file, options), file, options
    elif is_frame(given):
        options.refuse([*TEXT_OPTIONS, "dataset"], "to a table in memory")
        yield open_frame(given, options), None, options
    else:
        options.refuse([*TEXT_OPTIONS, "dataset"], "to an array")
        if isinstance(given, list | tuple):
            from jaxsum._model.conversion import filled

            given = filled("source", given, np.nan)
        columns = options.user_columns or (None if options.column else ("all",))
        options = dataclasses.replace(
            options, values=options.values or "gain", user_columns=columns
        )
        yield Stored.of("the array", np.asanyarray(given)), None, options
