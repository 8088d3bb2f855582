"""Parquet files, streamed."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxsum._reading.cells import cell_value
from jaxsum._reading.numerals import Missing
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import SAMPLE_ROWS, Block, Selection, Table

_BLOCK_VALUES = 1 << 19


class ParquetTable(Table):
    """One Parquet file."""

    def __init__(self, path: Path, source: str, options: ReadOptions) -> None:
        options.refuse(["dataset"], "to Parquet, which holds one table")
        super().__init__(source, [], [])
        self._path, self._missing = path, Missing(options.missing)
        schema = pq.read_schema(path)
        # pandas stores its index last. In front and unnamed, it is the labels, as in its CSV.
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self._fields = sorted(schema.names, key=lambda name: name not in index)
        self.names = ["" if name in index else name for name in self._fields]
        if len(set(self._fields)) < len(self._fields):
            raise self.fault("two columns have the same name. Rename one")
        first = next(self._batches(self._fields, SAMPLE_ROWS), None)
        if first is None:
            raise self.fault("found no rows of numbers")
        self.sample = [list(row) for row in zip(*map(_as_text, first.columns), strict=True)]

    def _batches(self, fields: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        # Without a small buffer, PyArrow holds a whole row group, which may be the whole file.
        with pq.ParquetFile(self._path, buffer_size=1 << 16, pre_buffer=False) as file:
            for batch in file.iter_batches(rows, columns=fields):
                yield batch.select(fields)

    def blocks(self, selection: Selection) -> Iterator[Block]:
        columns = [*selection.users, *([] if selection.label is None else [selection.label])]
        start = 1
        for batch in self._batches(
            [self._fields[k] for k in columns], _BLOCK_VALUES // len(columns)
        ):
            lines = range(start, start + len(batch))
            values = [self._numbers(batch[i], lines, k) for i, k in enumerate(selection.users)]
            labels = None
            if selection.label is not None:
                labels = pa.array(_as_text(batch.columns[-1]), pa.string())
            yield Block(np.stack(values).T, labels, lines)
            start = lines.stop

    def _numbers(self, cells: pa.Array, lines: range, column: int) -> np.ndarray:
        if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
            return np.asarray(cells.to_numpy(zero_copy_only=False), float)
        placed = zip(_as_text(cells), lines, strict=True)
        return np.array([cell_value(self, x, self._missing, line, column) for x, line in placed])


def _as_text(cells: pa.Array) -> list[str]:
    return ["" if cell is None else str(cell) for cell in cells.to_pylist()]
