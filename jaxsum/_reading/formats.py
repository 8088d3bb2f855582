"""Open a file as a table, whatever its format."""

import contextlib
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxsum._reading import arrays
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.parquet import ParquetTable
from jaxsum._reading.table import Table
from jaxsum._reading.text import TextTable
from jaxsum._reading.workbook import WorkbookTable

TEXT_OPTIONS = ("header", "delimiter", "decimal", "encoding", "ragged")

_Opener = Callable[[Path, str, ReadOptions], Table]
_OPENERS: dict[bytes, _Opener] = {
    b"\x93NUMPY": arrays.open_npy,
    b"PAR1": ParquetTable,
    b"MATLAB 5": arrays.open_mat5,
    b"MATLAB 7.3": arrays.open_mat73,
}
_REFUSED = {
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): (
        "it is compressed. Unpack it, or pipe it in and give - as the file"
    ),
    (b"\xd0\xcf\x11\xe0",): "it is an old or encrypted workbook. Save it as plain .xlsx or CSV",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "it is a Python pickle, which is never loaded. Save it as .npy or Parquet"
    ),
}


def open_table(path: Path, source: str, options: ReadOptions) -> Table:
    """The table in the file at `path`, which messages call `source`."""
    if path.is_dir():
        raise ValueError(f"{source} is a folder: name one file in it")
    with as_damage(source):
        opener = _opener(path, source)
        if opener not in (TextTable, WorkbookTable):
            options.refuse(TEXT_OPTIONS, f"to {source}, which is not text")
        return opener(path, source, options)


def _opener(path: Path, source: str) -> _Opener:
    """Go by the first bytes: standard input has no name, and names are often wrong."""
    with path.open("rb") as file:
        head = file.read(16)
    for magic, opener in _OPENERS.items():
        if head.startswith(magic):
            return opener
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            return WorkbookTable if "xl/workbook.xml" in archive.namelist() else arrays.open_npz
    for magics, problem in _REFUSED.items():
        if head.startswith(magics):
            raise ValueError(f"{source}: {problem}")
    if path.suffix.lower() == ".mat" and b"\0" in head:
        return arrays.open_mat73 if head.startswith(b"\x89HDF") else arrays.open_mat5
    return TextTable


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
