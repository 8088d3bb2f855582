"""An array in a file, before it is known what its axes mean."""

import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsum._reading import limits
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import pick_dataset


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
        """All of it, if it fits."""
        check_plain(self.source, self.dtype)
        check_fits_in_memory(self.source, math.prod(self.shape))
        return np.asarray(self.rows(slice(None)))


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
    # A map of its own for each block lets go of the pages that were read.
    return Stored(source, shape, dtype, lambda rows: np.load(path, mmap_mode="r")[rows])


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
