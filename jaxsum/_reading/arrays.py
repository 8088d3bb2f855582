"""An array in a file or in memory, and that array as a table."""

import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxsum._model.choices import MAX_USERS
from jaxsum._reading import limits
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import SAMPLE_ROWS, Block, Selection, Table, pick_dataset

_BLOCK_VALUES = 1 << 18
_MOST_COLUMNS = 1 << 16  # Wider than any table of users, and checked before a row is read.


class Stored(NamedTuple):
    """What can be said of an array before it is read."""

    source: str
    shape: tuple[int, ...]
    dtype: np.dtype
    rows: Callable[[slice], Any]
    """Reads a part of the first axis."""
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, source: str, array: Any) -> "Stored":
        """One that is already loaded."""
        return cls(source, array.shape, array.dtype, array.__getitem__)

    def whole(self) -> np.ndarray:
        """The whole array, if it fits in memory."""
        check_plain(self.source, self.dtype)
        check_fits_in_memory(self.source, math.prod(self.shape))
        return np.asanyarray(self.rows(slice(None)))


def check_plain(source: str, dtype: np.dtype) -> None:
    """Raise unless it holds numbers."""
    if dtype.hasobject:
        raise ValueError(
            f"{source}: it holds pickled Python objects, which are never loaded. Save a float array"
        )
    if dtype.kind not in "fiuc":
        raise ValueError(f"{source}: it holds {dtype}, not plain numbers. Save a float array")


def check_fits_in_memory(source: str, values: int) -> None:
    """Raise before so many values are loaded at once."""
    if values > limits.LOADED_VALUES:
        raise ValueError(
            f"{source}: it unpacks to {values:,} values, past the limit of "
            f"{limits.LOADED_VALUES:,}. A sweep streams a table as .npy, Parquet or .mat v7.3"
        )


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def open_npy(path: Path, source: str, options: ReadOptions) -> Stored:
    """A NumPy array, streamed."""
    options.refuse(["dataset"], "to .npy, which holds one array")
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
    # Each block is copied out of a map of its own, so that no page and no file stays mapped.
    return Stored(source, shape, dtype, lambda rows: np.array(np.load(path, mmap_mode="r")[rows]))


def open_npz(path: Path, source: str, options: ReadOptions) -> Stored:
    """One array of a NumPy archive."""
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _npy_header(file)
        names = [name for name, (shape, _) in headers.items() if shape]
        name = pick_dataset(source, names, options.dataset, "array")
        source, (shape, dtype) = f"{source}, array {name!r}", headers[name]
        check_plain(source, dtype)
        check_fits_in_memory(source, math.prod(shape))
        with archive.open(f"{name}.npy") as file:
            return Stored.of(source, np.lib.format.read_array(file, allow_pickle=False))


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


def arranged(
    source: str, array: np.ndarray, axes: Any, order: Sequence[str], single: Sequence[str]
) -> np.ndarray:
    """`array` with an axis for each name of `order`, given what `--axes` calls its own axes.

    Each of `single` must be named once. Axes that share another name are joined, and a name that
    none has gets the size 1. Axes of size 1 need no name.
    """
    given = axes.split(",") if isinstance(axes, str) else axes or ()
    names = [str(name).strip().lower() for name in given]
    found = f"{source}: it has shape {array.shape}"
    if len(names) != array.ndim:
        array = array.squeeze()
    if (
        len(names) != array.ndim
        or set(names) - set(order)
        or any(names.count(name) != 1 for name in single)
    ):
        raise ValueError(
            f"{found}. Name each axis in order with --axes, out of {', '.join(order)}. "
            f"Name {' and '.join(single)} once. Axes of size 1 may all be left out"
        )
    places = [[axis for axis, name in enumerate(names) if name == wanted] for wanted in order]
    sizes = [math.prod(array.shape[axis] for axis in own) for own in places]
    return array.transpose([axis for own in places for axis in own]).reshape(sizes)
