"""Tables with typed columns: Parquet files, streamed, and pandas, Polars and Arrow tables."""

import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxsum._reading.numerals import Missing
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import SAMPLE_ROWS, Block, Row, Selection, Table
from jaxsum._reading.text_table import cell_value

_BLOCK_VALUES = 1 << 19

Batches = Callable[[Sequence[int], int], Iterator[list[pa.Array]]]
"""Gives some columns, so many rows at a time."""


class ArrowTable(Table):
    """A table in Arrow's columns. The first `indices` are pandas' index, and hold labels."""

    def __init__(
        self, source: str, names: list[str], indices: int, batches: Batches, options: ReadOptions
    ) -> None:
        super().__init__(source, [""] * indices + names[indices:], [])
        self.aliases, self.indices = names, indices
        self._batches, self._missing = batches, Missing(options.missing)
        first = next(batches(range(len(names)), SAMPLE_ROWS), None) if names else None
        if first is None or not len(first[0]):
            raise self.fault("found no rows of numbers")
        self.sample = [list(row) for row in zip(*map(_as_text, first), strict=True)]

    def blocks(self, selection: Selection) -> Iterator[Block]:
        columns, start = [*selection.users, *selection.texts], 1
        for batch in self._batches(columns, _BLOCK_VALUES // len(columns)):
            lines = range(start, start + len(batch[0]))
            values = [self._numbers(batch[i], lines, k) for i, k in enumerate(selection.users)]
            texts = [pa.array(_as_text(column), pa.string()) for column in batch[len(values) :]]
            yield Block(np.stack(values).T, texts, lines)
            start = lines.stop

    def text_rows(self) -> Iterator[Row]:
        batches = self._batches(range(len(self.names)), SAMPLE_ROWS)
        rows = (row for batch in batches for row in zip(*map(_as_text, batch), strict=True))
        return (Row(line, list(cells)) for line, cells in enumerate(rows, 1))

    def _numbers(self, cells: pa.Array, lines: range, column: int) -> np.ndarray:
        if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
            return np.asarray(cells.to_numpy(zero_copy_only=False), float)
        placed = zip(_as_text(cells), lines, strict=True)
        return np.array(
            [cell_value(self, text, self._missing, line, column) for text, line in placed]
        )


def _as_text(cells: pa.Array) -> list[str]:
    return ["" if cell is None else str(cell) for cell in cells.to_pylist()]


def open_parquet(path: Path, source: str, options: ReadOptions) -> Table:
    """One Parquet file, whose pages must match their checksums."""
    options.refuse(["dataset"], "to Parquet, which holds one table")
    schema = pq.read_schema(path)
    stored_index = (schema.pandas_metadata or {}).get("index_columns", [])
    index = [name for name in stored_index if name in schema.names]
    fields = index + [name for name in schema.names if name not in index]
    if len(set(fields)) < len(fields):
        raise ValueError(f"{source}: two columns have the same name. Rename one")
    # pandas stores an index that counts in steps as a description, and not as a column.
    counted = [
        entry for entry in stored_index if isinstance(entry, dict) and entry.get("name") is not None
    ]

    def batches(columns: Sequence[int], rows: int) -> Iterator[list[pa.Array]]:
        wanted = [fields[k - len(counted)] for k in columns if k >= len(counted)]
        # Without a small buffer, PyArrow holds a whole row group, which may be the whole file.
        settings = {"buffer_size": 1 << 16, "pre_buffer": False, "page_checksum_verification": True}
        with pq.ParquetFile(path, **settings) as file:
            done = 0
            for batch in file.iter_batches(rows, columns=wanted):
                place = np.arange(done, done := done + len(batch))
                steps = [pa.array(entry["start"] + entry["step"] * place) for entry in counted]
                yield [
                    steps[k] if k < len(steps) else batch[fields[k - len(steps)]] for k in columns
                ]

    named = {options.label_column, options.group_by}
    counted = [entry for entry in counted if str(entry["name"]) in named]
    names = [str(entry["name"]) for entry in counted] + fields
    return ArrowTable(source, names, len(counted) + len(index), batches, options)


def is_frame(given: Any) -> bool:
    """Whether it is a table with named columns."""
    return hasattr(given, "columns") and not isinstance(given, np.ndarray)


def open_frame(frame: Any, options: ReadOptions) -> Table:
    """A table in memory."""
    pandas, indices = sys.modules.get("pandas"), 0
    if pandas is not None and isinstance(frame, pandas.DataFrame):
        index = frame.index
        if index.name is not None or not index.equals(pandas.RangeIndex(len(index))):
            indices = index.nlevels
        series = [
            *map(index.get_level_values, range(indices)),
            *(column for _, column in frame.items()),
        ]
        names = ["" if column.name is None else str(column.name) for column in series]
        table = pa.table([_from_pandas(column) for column in series], names=names)
    else:
        table = pa.table(frame.collect() if hasattr(frame, "collect") else frame)

    def batches(columns: Sequence[int], rows: int) -> Iterator[list[pa.Array]]:
        for start in range(0, len(table), rows):
            yield [table.column(k).slice(start, rows).combine_chunks() for k in columns]

    opened = ArrowTable("the table", table.column_names, indices, batches, options)
    opened.usual_unit = "gain"
    return opened


def _from_pandas(series: Any) -> pa.Array:
    try:
        return pa.array(series, from_pandas=True)
    except pa.ArrowException:  # Numbers and words together.
        return pa.array(
            [str(value) for value in series], pa.string(), mask=np.asarray(series.isna())
        )
