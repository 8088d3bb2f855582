"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable, Sequence

from jaxsum._reading.table import folded, shown

_SIGNS = str.maketrans({"−": "-", "–": "-", "‒": "-", "－": "-", "∞": "inf", "D": "e"})
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.I)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}'’\xa0\u202f\u2009]\d{{3}})+([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


def number(text: str, decimal: str) -> float | None:
    """The value of a cell with this decimal mark. NaN if it is empty, and None if it is text."""
    text = text.strip().translate(_SIGNS)
    if not text:
        return math.nan
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^\d+\-{decimal}]", "", text)
    if decimal == ",":
        text = text.translate({ord(","): ".", ord("."): ","})
    return float(text) if _PLAIN.fullmatch(text) else None


def is_number(text: str) -> bool:
    """Whether a cell holds a number under either decimal mark."""
    return bool(text.strip()) and any(number(text, mark) is not None for mark in ".,")


def is_count(cells: Sequence[str], starts: Sequence[int] | None = None) -> bool:
    """Whether the cells count up in ones, from one of `starts` if those are given."""
    values = [number(cell, ".") for cell in cells]
    first = values[0] if values else None
    if first is None or first % 1 != 0 or (starts is not None and first not in starts):
        return False
    return all(value == first + i for i, value in enumerate(values))


def decimal_mark(cells: Iterable[str], may_be_thousands: bool, usual: str) -> str:
    """The decimal mark that these cells use. `usual` is the one that goes with their delimiter."""
    doubtful = None
    for cell in cells:
        point, comma = number(cell, "."), number(cell, ",")
        if (point is None) != (comma is None):
            return "." if comma is None else ","
        if doubtful is None and point is not None and re.search("[.,]", cell):
            doubtful = cell.strip()
    if doubtful is None:
        return "."
    mark = "," if "," in doubtful else "."
    if may_be_thousands and not mark == usual == ".":
        raise ValueError(
            f"{shown(doubtful)} may have a decimal mark or a thousands separator. "
            "Name the decimal mark with --decimal , or --decimal ."
        )
    return mark


class Missing:
    """The texts and numbers that stand for an absent user."""

    def __init__(self, marks: Sequence[str] | None) -> None:
        self.texts = {folded(mark) for mark in marks or ()}
        values = (number(mark.replace(",", "."), ".") for mark in marks or ())
        self.numbers = [value for value in values if value is not None]

    def __contains__(self, cell: str) -> bool:
        return bool(self.texts) and folded(cell) in self.texts
