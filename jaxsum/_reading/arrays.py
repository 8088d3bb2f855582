"""Arrays: in memory, from NumPy, and from MATLAB."""

import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxsum._machine.extras import require
from jaxsum._model.choices import MAX_USERS
from jaxsum._reading import limits
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import SAMPLE_ROWS, Block, Selection, Table, pick_dataset

_BLOCK_VALUES = 1 << 18
_MOST_COLUMNS = 1 << 16  # Wider than any table of users, and checked before a row is read.
_MATLAB_NUMBERS = {"double", "single", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}


class ArrayTable(Table):
    """A matrix, or one vector, of which `rows(slice)` reads a part."""

    def __init__(
        self, source: str, shape: tuple[int, ...], dtype: np.dtype, rows: Callable[[slice], Any]
    ) -> None:
        super().__init__(source, [], [])
        _check_array(source, shape, dtype)
        self._rows, self._count = rows, shape[0]
        width = shape[1] if len(shape) == 2 else 1
        self._is_vector = len(shape) == 1
        self._step = max(1, _BLOCK_VALUES // width)
        self.names = [""] * width
        first = self._read(0)[: min(SAMPLE_ROWS, max(8, self._step // 16))]
        self.sample = [[_as_text(value) for value in row] for row in first.tolist()]

    def as_scenario_rows(self) -> Table:
        """A vector is one scenario, as everywhere in the library."""
        if not self._is_vector:
            return self
        if self._count > MAX_USERS:
            raise self.fault(
                f"a vector of {self._count:,} values is past the limit of {MAX_USERS:,} users. "
                "Pass --users K to split it into scenarios"
            )
        return in_memory(self.source, self._rows(slice(None))[None])

    def _read(self, start: int) -> np.ndarray:
        rows = np.ma.filled(self._rows(slice(start, start + self._step)).astype(float), np.nan)
        return np.asarray(rows).reshape(len(rows), -1)

    def blocks(self, selection: Selection) -> Iterator[Block]:
        for start in range(0, self._count, self._step):
            rows = self._read(start)
            labels = None
            if selection.label is not None:
                labels = pa.array(map(_as_text, rows[:, selection.label].tolist()), pa.string())
            yield Block(rows[:, selection.users], labels, range(start + 1, start + len(rows) + 1))


def _as_text(value: float) -> str:
    return repr(value).removesuffix(".0")


def _check_array(source: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if dtype.hasobject:
        problem = "it holds pickled Python objects, which are never loaded. Save a float array"
    elif dtype.kind == "c":
        problem = "it holds complex numbers. Save each user's mean power gain, |h|²"
    elif dtype.kind not in "fiu":
        problem = f"it holds {dtype}, not plain numbers. Save a float array"
    elif len(shape) not in (1, 2) or 0 in shape:
        problem = f"it has shape {shape}. Save a matrix of scenarios by users"
    elif len(shape) == 2 and shape[1] > _MOST_COLUMNS:
        problem = f"it has {shape[1]:,} columns, past the limit for users. Is it transposed?"
    else:
        return
    raise ValueError(f"{source}: {problem}")


def _check_fits_in_memory(source: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > limits.LOADED_VALUES:
        raise ValueError(
            f"{source}: it unpacks to {math.prod(shape):,} values, past the limit of "
            f"{limits.LOADED_VALUES:,}. Save it as .npy, Parquet or .mat v7.3, which are streamed"
        )


def in_memory(source: str, array: Any) -> ArrayTable:
    """An array that is already loaded."""
    return ArrayTable(source, array.shape, array.dtype, array.__getitem__)


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def open_npy(path: Path, source: str, options: ReadOptions) -> Table:
    """A NumPy array, streamed."""
    options.refuse(["dataset"], "to .npy, which holds one array")
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
    # A map of its own for each block lets go of the pages that were read.
    return ArrayTable(source, shape, dtype, lambda rows: np.load(path, mmap_mode="r")[rows])


def open_npz(path: Path, source: str, options: ReadOptions) -> Table:
    """One array of a NumPy archive."""
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _npy_header(file)
        names = [name for name, (shape, _) in headers.items() if shape]
        name = pick_dataset(source, names, options.dataset, "array")
        source = f"{source}, array {name!r}"
        _check_array(source, *headers[name])
        _check_fits_in_memory(source, headers[name][0])
        with archive.open(f"{name}.npy") as file:
            return in_memory(source, np.lib.format.read_array(file, allow_pickle=False))


def _pick_variable(source: str, shapes: dict[str, tuple[int, ...]], options: ReadOptions) -> str:
    matrices = [name for name, shape in shapes.items() if math.prod(shape) > 1]
    return pick_dataset(source, matrices or list(shapes), options.dataset, "array")


def open_mat5(path: Path, source: str, options: ReadOptions) -> Table:
    """One variable of a MATLAB file up to v7."""
    import scipy.io

    with path.open("rb") as file:
        found = scipy.io.whosmat(file)
        shapes = {name: shape for name, shape, kind in found if kind in _MATLAB_NUMBERS}
        name = _pick_variable(source, shapes, options)
        source = f"{source}, array {name!r}"
        _check_fits_in_memory(source, shapes[name])
        return in_memory(source, scipy.io.loadmat(file, variable_names=[name])[name])


def open_mat73(path: Path, source: str, options: ReadOptions) -> Table:
    """One variable of a MATLAB v7.3 file, which is HDF5 with every matrix transposed."""
    h5py = require("h5py", "files", "reading .mat v7.3")
    found: dict[str, Any] = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            kind = item.attrs.get("MATLAB_class", "double")
            kind = kind.decode() if isinstance(kind, bytes) else kind
            elsewhere = item.external or item.is_virtual
            if kind in _MATLAB_NUMBERS and "MATLAB_empty" not in item.attrs and not elsewhere:
                is_complex = item.dtype.names == ("real", "imag")
                found[name] = item.shape[::-1], np.dtype(complex) if is_complex else item.dtype

    with h5py.File(path, "r") as file:
        file.visititems(note)
    name = _pick_variable(source, {name: shape for name, (shape, _) in found.items()}, options)

    def rows(some: slice) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return np.asarray(file[name][..., some]).T

    shape, dtype = found[name]
    return ArrayTable(f"{source}, array {name!r}", shape, dtype, rows)
