"""Numbers that stand for "none", which tools write in place of an empty cell."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_FAR_DB = 40.0
_UNHEARD_DB = -199.9
"""No receiver hears this, so a shorter gap is evidence enough."""


class _End(NamedTuple):
    """The two outermost values on one side, each with its count, and where the outermost stands."""

    counts: dict[float, int]
    place: tuple[int, int]


class Extremes:
    """Watches a table's values for one extreme that is repeated far from the rest."""

    def __init__(self) -> None:
        self._ends = {1: _End({}, (0, 0)), -1: _End({}, (0, 0))}
        self._count = 0

    def add(self, values: np.ndarray, place: Callable[[int, int], tuple[int, int]]) -> None:
        """Take note of a block, in which absent users are NaN."""
        if not (count := values.size - int(np.count_nonzero(np.isnan(values)))):
            return
        self._count += count
        for side, outermost in ((1, np.fmax), (-1, np.fmin)):
            counts, where = self._ends[side]
            first = float(outermost.reduce(values, None))
            if len(counts) == 2 and all(side * first < side * x for x in counts):
                continue
            if all(side * first > side * x for x in counts):
                where = place(*np.argwhere(values == first)[0])
            second = float(outermost.reduce(np.where(values == first, np.nan, values), None))
            for value in (first, second)[: 2 - math.isnan(second)]:
                counts[value] = counts.get(value, 0) + int(np.count_nonzero(values == value))
            self._ends[side] = _End(dict(sorted(counts.items(), reverse=side > 0)[:2]), where)

    def mark(self, in_db: Callable[[float], float]) -> tuple[float, int, tuple[int, int]] | None:
        """The value that is one, its count and its first place. `in_db` gives a value's gain."""
        for side, (counts, place) in self._ends.items():
            if len(counts) < 2:
                continue
            (value, count), (inner, inner_count) = counts.items()
            opposite = next(iter(self._ends[-side].counts))
            gap, spread = abs(in_db(value) - in_db(inner)), abs(in_db(inner) - in_db(opposite))
            # Rows that are copies of each other repeat every value alike.
            stands_out = count > inner_count and self._count - count >= 3 and spread > 0
            is_unheard = in_db(value) < _UNHEARD_DB < in_db(inner) and gap > _FAR_DB / 2
            if count > 1 and (is_unheard or (stands_out and gap > max(_FAR_DB, spread))):
                return value, count, place
        return None
