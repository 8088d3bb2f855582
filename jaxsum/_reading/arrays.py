"""An array as a table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from jaxsum._model.choices import MAX_USERS
from jaxsum._reading.stored import Stored, check_plain
from jaxsum._reading.table import SAMPLE_ROWS, Block, Selection, Table

_BLOCK_VALUES = 1 << 18
_MOST_COLUMNS = 1 << 16  # Wider than any table of users, and checked before a row is read.


class ArrayTable(Table):
    """A matrix, or one vector. A row past the limit of users can only be split."""

    def __init__(self, array: Stored) -> None:
        super().__init__(array.source, [], [])
        _check_array(array)
        shape, self.notes = array.shape, list(array.notes)
        self._rows, self._shape, self._count = array.rows, shape, shape[0]
        self._is_vector = len(shape) == 1
        self._is_one_row = len(shape) == 2 and shape[0] == 1
        width = 1 if self._is_vector else min(shape[1], _MOST_COLUMNS)
        self._step = max(1, _BLOCK_VALUES // width)
        self.names = [""] * width
        first = self._read(0)[: min(SAMPLE_ROWS, max(8, self._step // 16)), :width]
        self.sample = [[_as_text(value) for value in row] for row in first.tolist()]

    def as_scenario_rows(self) -> Table:
        """A vector is one scenario, as everywhere in the library."""
        if not self._is_vector and not self._is_one_row:
            return self
        if (count := self._count if self._is_vector else self._shape[1]) > MAX_USERS:
            raise self.fault(
                f"a vector of {count:,} values is past the limit of {MAX_USERS:,} users. "
                "Pass --users K to split it into scenarios"
            )
        return self._reshaped(1, -1)

    def as_user_rows(self) -> Table:
        """MATLAB has no vectors, only matrices of one row."""
        return self._reshaped(-1) if self._is_one_row else self

    def _reshaped(self, *shape: int) -> Table:
        whole = Stored.of(self.source, self._rows(slice(None)).reshape(shape))
        return ArrayTable(whole._replace(notes=tuple(self.notes)))

    def _read(self, start: int) -> np.ndarray:
        rows = np.ma.filled(self._rows(slice(start, start + self._step)).astype(float), np.nan)
        return np.asarray(rows).reshape(len(rows), -1)

    def blocks(self, selection: Selection) -> Iterator[Block]:
        for start in range(0, self._count, self._step):
            rows = self._read(start)
            texts = [
                pa.array(map(_as_text, rows[:, k].tolist()), "string") for k in selection.texts
            ]
            yield Block(rows[:, selection.users], texts, range(start + 1, start + len(rows) + 1))


def _as_text(value: float) -> str:
    return repr(value).removesuffix(".0")


def _check_array(array: Stored) -> None:
    check_plain(array.source, array.dtype)
    shape = array.shape
    if array.dtype.kind == "c":
        problem = (
            "it holds complex numbers. If they are channels, use jaxsum compare. "
            "Or save each user's mean power gain, |h|²"
        )
    elif len(shape) not in (1, 2) or 0 in shape:
        problem = f"it has shape {shape}. Save a matrix of scenarios by users"
        problem += ". For a radio map [cells, y, x], use jaxsum network" * (len(shape) == 3)
    elif len(shape) == 2 and shape[0] > 1 and shape[1] > _MOST_COLUMNS:
        problem = f"it has {shape[1]:,} columns, past the limit for users. Is it transposed?"
    else:
        return
    raise ValueError(f"{array.source}: {problem}")


def in_memory(source: str, array: Any) -> ArrayTable:
    """An array that is already loaded."""
    return ArrayTable(Stored.of(source, array))
