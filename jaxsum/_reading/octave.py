"""Octave's text format, in which comments name each variable and give its size."""

import dataclasses
import functools
import math
import re
from collections.abc import Iterator

import numpy as np

from jaxsum._reading import limits
from jaxsum._reading.arrays import Stored, check_fits_in_memory
from jaxsum._reading.inputs import Input
from jaxsum._reading.matlab import Variable, pick_variable
from jaxsum._reading.options import ReadOptions

START = re.compile(rb"(\xef\xbb\xbf)?([#%].*\n\s*)?[#%] name: .*\n[#%] type: ")
_KEY = re.compile(r"[#%] (name|type|rows|columns|ndims|length): (.*)")
_NUMBERS = re.compile(r"(global )?(float |u?int\d+ )?(complex )?(matrix|scalar)")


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
            yield from [entry] * bool(entry.keys)
            entry = _Entry({"name": key[2].strip()})
        elif key:
            entry.keys[key[1]] = key[2].strip()
        elif "ndims" in entry.keys and not entry.sizes:
            entry.sizes = tuple(map(int, line.split()))
        elif line.strip() and line[0] not in "#%":
            entry.lines = range(entry.lines.start or number, number + 1)
    yield entry


def _within(name: str, entry: _Entry, later: Iterator[_Entry]) -> Iterator[tuple[str, _Entry]]:
    kind = entry.keys["type"]
    if kind.endswith("struct"):
        for _ in range(int(entry.keys["length"])):
            field = next(later)
            yield from _within(f"{name}.{field.keys['name']}", field, later)
    elif kind.endswith("cell"):
        for place in range(1, math.prod(entry.shape) + 1):
            yield from _within(f"{name}{{{place}}}", next(later), later)
    elif _NUMBERS.fullmatch(kind) and math.prod(entry.shape):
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
    """One array of the file."""
    entries = _entries(file)
    found = [
        Variable(name, entry.shape, functools.partial(_load, file, entry))
        for top in entries
        for name, entry in _within(top.keys["name"], top, entries)
    ]
    return pick_variable(source, found, options)
