"""Write rows to one CSV or Parquet file."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from jaxsum._backend.files import check_writable, whole_file

FILE_SUFFIXES = (".csv", ".parquet")
_USERS_TEXT = ("label", "cell_name", "site_name", "pattern")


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
    with whole_file(path, precious=True) as file, contextlib.ExitStack() as stack:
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


def check_table_path(flag: str, out: Path) -> None:
    """Raise unless rows can be written to the one file `out`."""
    if out.suffix.lower() not in FILE_SUFFIXES:
        raise ValueError(f"{flag} {out} must end in {' or '.join(FILE_SUFFIXES)}")
    check_writable(flag, out)


def beside(table: pa.Table, more: pa.Table) -> pa.Table:
    """The table, with those columns of `more` that it lacks."""
    for name in (name for name in more.column_names if name not in table.column_names):
        table = table.append_column(name, more[name])
    return table
