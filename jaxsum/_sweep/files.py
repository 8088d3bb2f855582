"""Write files whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

FILE_SUFFIXES = (".csv", ".parquet")
DRAFT_SUFFIX = ".draft"
_USERS_TEXT = ("label", "cell_name")


def check_writable(flag: str, path: Path) -> None:
    """Raise now, rather than after the sweep, if the file cannot be written."""
    if path.is_dir():
        raise ValueError(f"{flag} {path} is a folder: name a file")
    if not path.parent.is_dir():
        raise ValueError(f"{flag} {path}: there is no folder {path.parent}. Create it first")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"{flag} {path}: the folder {path.parent} is read-only")


@contextlib.contextmanager
def whole_file(path: Path, drafts: Path | None = None) -> Iterator[BinaryIO]:
    """A hidden draft, which takes the place of `path` once it is complete and on the disk."""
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
        draft.replace(path)
    except OSError as error:
        error.filename = str(path) if error.filename in (None, str(draft)) else error.filename
        raise
    finally:
        draft.unlink(missing_ok=True)


def parquet_writer(file: BinaryIO, schema: pa.Schema) -> pq.ParquetWriter:
    """Dictionaries only where values repeat: trying them on rates takes most of the time."""
    fixed = [
        name for name in (*_USERS_TEXT, "scheme", "beamformer", "snr_db") if name in schema.names
    ]
    return pq.ParquetWriter(file, schema, use_dictionary=fixed, write_page_checksum=True)


@contextlib.contextmanager
def table_file(path: Path) -> Iterator[Callable[[pa.Table], None]]:
    """A function that appends rows to one CSV or Parquet file."""
    is_csv = path.suffix.lower() == ".csv"
    with whole_file(path) as file, contextlib.ExitStack() as stack:
        writer: Any = None

        def append(rows: pa.Table) -> None:
            nonlocal writer
            if writer is None:
                make = _csv_writer if is_csv else parquet_writer
                writer = stack.enter_context(make(file, rows.schema))
            writer.write_table(_without_formulas(rows) if is_csv else rows)

        yield append


def _csv_writer(file: BinaryIO, schema: pa.Schema) -> pyarrow.csv.CSVWriter:
    file.write(f"{','.join(schema.names)}\n".encode())
    quoting = "needed" if set(_USERS_TEXT) & set(schema.names) else "none"
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
    return pyarrow.csv.CSVWriter(file, schema, write_options=options)


def _without_formulas(rows: pa.Table) -> pa.Table:
    """A leading apostrophe makes a spreadsheet take a label as text."""
    for name in set(_USERS_TEXT) & set(rows.column_names):
        guarded = pc.replace_substring_regex(rows[name], r"^([=+\-@\t\r])", r"'\1")
        is_number = pc.match_substring_regex(rows[name], r"^[+\-]\d+(\.\d+)?$")
        texts = pc.if_else(is_number, rows[name], guarded)
        rows = rows.set_column(rows.column_names.index(name), name, texts)
    return rows
