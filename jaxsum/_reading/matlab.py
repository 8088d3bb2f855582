"""MATLAB's and Octave's files. An array in a struct or a cell goes by its name: `runs(2).PL{1}`."""

import dataclasses
import functools
import io
import math
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxsum._backend.extras import require
from jaxsum._reading import limits
from jaxsum._reading.arrays import Stored, check_fits_in_memory
from jaxsum._reading.inputs import Input
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import listed, pick_dataset

_NUMBERS = {"double", "single", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}
_HEADER_BYTES, _COMPRESSED, _LISTING_BYTES = 128, 15, 1 << 18
_MOST_ARRAYS = 100_000
OCTAVE_START = re.compile(rb"(\xef\xbb\xbf)?([#%].*\n\s*)?[#%] name: .*\n[#%] type: ")
_KEY = re.compile(r"[#%] (name|type|rows|columns|ndims|length): (.*)")
_OCTAVE_NUMBERS = re.compile(r"(global )?(float |u?int\d+ )?(complex )?(matrix|scalar)")


class Variable(NamedTuple):
    """An array of numbers, at any depth."""

    name: str
    shape: tuple[int, ...]
    open: Callable[[str], Stored]
    """Takes what messages call it."""


def pick_variable(source: str, found: list[Variable], options: ReadOptions) -> Stored:
    """The one asked for, or the only one. A matrix outranks vectors in a struct of settings."""
    arrays = [array for array in found if math.prod(array.shape) > 1] or found
    wanted = options.dataset and options.dataset.replace("/", ".")
    nested = [array for array in arrays if any(mark in array.name for mark in ".{")]
    matrices = [array for array in arrays if sum(size > 1 for size in array.shape) > 1]
    notes: tuple[str, ...] = ()
    if wanted is None and nested and len(matrices) == 1 and matrices[0] not in nested:
        arrays = [array for array in arrays if array not in nested]
        notes = (
            f"passed over the vectors {listed([array.name for array in nested])} (see --dataset)",
        )
    name = pick_dataset(source, [array.name for array in arrays], wanted, "array")
    chosen = next(array for array in arrays if array.name == name)
    return chosen.open(f"{source}, array {name!r}")._replace(notes=notes)


def _within(name: str, value: Any) -> Iterator[Variable]:
    """The arrays in what SciPy loaded. Its subclasses of arrays stand for objects and functions."""
    if type(value) is not np.ndarray:
        return
    if value.dtype.kind in "fiuc" and value.size:
        yield Variable(name, value.shape, lambda label: Stored.of(label, value))
    elif value.dtype.hasobject:
        for place, item in enumerate(value.ravel("F"), 1):
            own = name if value.size == 1 else f"{name}({place})"
            for field in value.dtype.names or ():
                yield from _within(f"{own}.{field}", item[field])
            if value.dtype.names is None:
                yield from _within(f"{name}{{{place}}}", item)


def _listing(file: BinaryIO) -> Iterator[tuple[str, tuple[int, ...], str, int]]:
    """Each variable's name, shape, class and unpacked bytes. One at a time: objects have none."""
    import scipy.io

    header = file.read(_HEADER_BYTES)
    if 0 in header[:4]:  # Version 4 has plain matrices only.
        yield from ((name, shape, kind, 0) for name, shape, kind in scipy.io.whosmat(file))
        return
    tag, end = struct.Struct("<II" if header[-2:] == b"IM" else ">II"), file.seek(0, io.SEEK_END)
    start = _HEADER_BYTES
    while start < end:
        file.seek(start)
        element = file.read(_LISTING_BYTES)
        kind, size = tag.unpack_from(element)
        if (start := start + tag.size + size) > end:
            raise EOFError("a variable ends early")
        element = element[: tag.size + size]
        if kind == _COMPRESSED:
            size = tag.unpack(zlib.decompressobj().decompress(element[tag.size :], tag.size))[1]
        try:
            yield *scipy.io.whosmat(io.BytesIO(header + element))[0], size
        except TypeError:
            continue


def open_mat5(path: Path, source: str, options: ReadOptions) -> Stored:
    """One array of a MATLAB file up to v7."""
    import scipy.io

    def load(name: str, values: int, source: str) -> Any:
        check_fits_in_memory(source, values)
        with path.open("rb") as file:
            return scipy.io.loadmat(file, variable_names=[name])[name]

    def open_plain(name: str, values: int, source: str) -> Stored:
        return Stored.of(source, load(name, values, source))

    with path.open("rb") as file:
        listing = [entry for entry in _listing(file) if not entry[0].startswith("__")]
    is_plain_wanted = any(entry[0] == options.dataset and entry[2] in _NUMBERS for entry in listing)
    found, unpacked = [], 0
    for name, shape, kind, size in listing:
        if kind in _NUMBERS:
            found.append(
                Variable(name, shape, functools.partial(open_plain, name, math.prod(shape)))
            )
        elif kind in ("struct", "cell") and not is_plain_wanted:
            unpacked += size
            found += _within(name, load(name, unpacked // 8, f"{source}, {kind} {name!r}"))
    return pick_variable(source, found, options)


def open_mat73(path: Path, source: str, options: ReadOptions) -> Stored:
    """One array of a MATLAB v7.3 file, which is HDF5 with every matrix transposed."""
    h5py = require("h5py", "files", "reading .mat v7.3")
    found: list[Variable] = []
    seen: set[Any] = set()

    def rows(place: str, some: slice) -> np.ndarray:
        with h5py.File(path, "r") as file:
            part = np.asarray(file[place][..., some]).T
        return part["real"] + 1j * part["imag"] if part.dtype.names else part

    def visit(name: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if item.id in seen or {"MATLAB_empty", "MATLAB_sparse"} & set(item.attrs):
            return
        seen.add(item.id)
        if isinstance(item, h5py.Group):
            for key in item:
                # Other kinds of link lead out of the file.
                if key[0] != "#" and isinstance(item.get(key, getlink=True), h5py.HardLink):
                    visit(f"{name}.{key}".removeprefix("."), item[key])
        elif not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
            return
        elif h5py.check_ref_dtype(item.dtype) and item.size <= _MOST_ARRAYS:
            parent, _, field = name.rpartition(".")
            for place, link in enumerate(item[()].ravel(), 1):
                own = f"{name}{{{place}}}" if kind == "cell" else f"{parent}({place}).{field}"
                visit(own, item.file[link])
        elif kind in _NUMBERS:
            dtype = np.dtype(complex) if item.dtype.names == ("real", "imag") else item.dtype
            rest = item.shape[::-1], dtype, functools.partial(rows, item.name)
            found.append(Variable(name, rest[0], lambda source: Stored(source, *rest)))

    with h5py.File(path, "r") as file:
        visit("", file)
    return pick_variable(source, found, options)


@dataclasses.dataclass
class _Entry:
    """A variable, a field or a cell's element."""

    keys: dict[str, str]
    sizes: tuple[int, ...] = ()
    lines: range = range(0)
    """The lines that hold its values."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes or (int(self.keys.get("rows", 1)), int(self.keys.get("columns", 1)))


def _lines(file: Input) -> Iterator[tuple[int, str]]:
    with file.open("rt", encoding="utf-8-sig", errors="replace") as text:
        read = functools.partial(text.readline, 64 * limits.LINE_CHARACTERS)
        yield from enumerate(iter(read, ""))


def _entries(file: Input) -> Iterator[_Entry]:
    entry = _Entry({})
    for number, line in _lines(file):
        if (key := _KEY.match(line)) and key[1] == "name":
            if entry.keys:
                yield entry
            entry = _Entry({"name": key[2].strip()})
        elif key:
            entry.keys[key[1]] = key[2].strip()
        elif "ndims" in entry.keys and not entry.sizes:
            entry.sizes = tuple(map(int, line.split()))
        elif line.strip() and line[0] not in "#%":
            entry.lines = range(entry.lines.start or number, number + 1)
    yield entry


def _entries_within(
    name: str, entry: _Entry, later: Iterator[_Entry]
) -> Iterator[tuple[str, _Entry]]:
    kind = entry.keys["type"]
    if kind.endswith("struct"):
        for _ in range(int(entry.keys["length"])):
            field = next(later)
            yield from _entries_within(f"{name}.{field.keys['name']}", field, later)
    elif kind.endswith("cell"):
        for place in range(1, math.prod(entry.shape) + 1):
            yield from _entries_within(f"{name}{{{place}}}", next(later), later)
    elif _OCTAVE_NUMBERS.fullmatch(kind) and math.prod(entry.shape):
        yield name, entry


def _load(file: Input, entry: _Entry, source: str) -> Stored:
    check_fits_in_memory(source, math.prod(entry.shape))
    rows = (line for number, line in _lines(file) if number in entry.lines)
    words = (word for row in rows for word in re.findall(r"[^\s(,)]+", row))
    is_complex = "complex" in entry.keys["type"]
    values = np.fromiter(
        (math.nan if word == "NA" else float(word) for word in words),
        float,
        math.prod(entry.shape) * (1 + is_complex),
    )
    if next(words, None) is not None:
        raise EOFError(f"it has more values than its size of {entry.shape}")
    array = values.view(complex) if is_complex else values
    return Stored.of(source, array.reshape(entry.shape, order="F" if entry.sizes else "C"))


def open_octave(file: Input, source: str, options: ReadOptions) -> Stored:
    """One array of Octave's text format, in which comments name each variable and its size."""
    entries = _entries(file)
    found = [
        Variable(name, entry.shape, functools.partial(_load, file, entry))
        for top in entries
        for name, entry in _entries_within(top.keys["name"], top, entries)
    ]
    return pick_variable(source, found, options)
