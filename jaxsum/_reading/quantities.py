"""From a file's unit to linear gains, with checks for a mistaken sign, unit or mark for "none"."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsum._model.choices import PATH_LOSS_EXPONENT
from jaxsum._reading.numerals import Missing, number
from jaxsum._reading.options import UNITS, ReadOptions
from jaxsum._reading.table import Block, Selection, Table

_FAR_DB = 40.0
_UNHEARD_DB = -199.9
"""No receiver hears this, so a shorter gap is evidence enough."""
_NAMES = {
    "path-loss-db": r"(?=.*\b(pl|(path ?)?loss|attenuation)\b).*\bdb\b",
    "gain-db": r"(?!.*\bantenna\b)(?=.*\b(path ?)?gain\b).*\bdb\b",
    "power-dbm": r"(?!.*\b(p?tx|transmit\w*|noise)\b)"
    r"(?=.*\b(p?rx|pr|received|rsrp|rssi?)\b).*\bdbm\b",
    "distance-m": r"(?=.*\b(d|dist|distance)\b).*\b(m|meters|metres)\b",
    "distance-km": r"(?=.*\b(d|dist|distance)\b).*\bkm\b",
    "path-loss": r"(?=.*\b(pl|(path ?)?loss|attenuation)\b).*\b(lin|linear)\b",
    "gain": r"(?=.*\bgain\b).*\b(lin|linear)\b",
}
_MOST_DB = 500.0  # Past any physical value, and short of marks such as 999.
_CLEARLY_ABSOLUTE_DB = 40.0
"""Where typical values lie this far from 0 dB, one at 0 dB or beyond is a mark or a slip."""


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


def _unit_named(name: str) -> str | None:
    words = re.sub(r"[\W_\d]+", " ", name.casefold())
    units = [unit for unit, pattern in _NAMES.items() if re.match(pattern, words)]
    return units[0] if len(units) == 1 else None


class Quantity:
    """What the users' columns of a table hold."""

    def __init__(self, table: Table, selection: Selection, options: ReadOptions) -> None:
        self._table, self._columns = table, selection.users
        self._marks = [*Missing(options.missing).numbers]
        self._exponent = options.path_loss_exponent or PATH_LOSS_EXPONENT
        self.unit = self._find_unit(options.values, table.usual_unit)
        if not self.unit.startswith("distance"):
            options.refuse(["path_loss_exponent"], f"to values that are {self.unit}")
        own = [x for x in table.marks if (x > 0) == (self.unit == "path-loss-db")]
        if own and "db" in self.unit:
            self._marks += own
            table.notes.append(f"took {own[0]:g} as no path, as the file's own format does")
        self._looks_for_marks = "none" not in Missing(options.missing)
        cells = (number(row[k], table.decimal) for row in table.sample[:50] for k in self._columns)
        known = [x for x in cells if x is not None and math.isfinite(x) and x not in self._marks]
        self._typical = float(np.median(known)) if known else 0.0
        if self.unit == "path-loss" and known and 40 < min(known) <= max(known) < 250:
            table.notes.append("took the losses as linear, but they look like dB: see --values")

    def _find_unit(self, given: str | None, usual: str | None) -> str:
        named = {_unit_named(self._table.names[k]) for k in self._columns}
        if named == {None}:
            given = given or usual
        if given is None and (len(named) > 1 or None in named):
            raise self._table.fault(
                f"it does not say what its numbers are. Pass --values, one of {', '.join(UNITS)}"
            )
        for k in self._columns:
            unit = _unit_named(self._table.names[k])
            # Many tools print a loss with a minus sign. The values' signs settle that.
            if given and unit not in (None, given) and {unit, given} != {"path-loss-db", "gain-db"}:
                raise self._table.fault(
                    f"its name says {unit}, but --values says {given}. Change one", column=k
                )
        return given or str(named.pop())

    def converted(self, blocks: Iterable[Block], find_marks: bool) -> Iterator[Block]:
        """The blocks as linear gains, with 0 for an absent user. A power in dBm becomes mW."""
        extremes = Extremes() if find_marks and self._looks_for_marks else None
        for block in blocks:
            yield block._replace(values=self._linear(self._checked(block, extremes)))
        if extremes and (found := extremes.mark(self._in_db)):
            value, count, place = found
            raise self._table.fault(
                f"{value:.15g} stands {count:,} times, far from all other values. If it marks an "
                f"absent user, pass --missing {value:.15g}. If it is real, pass --missing none",
                *place,
            )

    def _in_db(self, value: float) -> float:
        return 10 * math.log10(max(self._linear(np.array([value]))[0], 1e-300))

    def _checked(self, block: Block, extremes: Extremes | None) -> np.ndarray:
        values = block.values
        if self._marks:
            # The second form is the mark as a float32 file holds it.
            marks = [*self._marks, *np.clip(self._marks, -3e38, 3e38).astype(np.float32)]
            values = np.where(np.isin(values, marks), np.nan, values)
        low, high, absent = self._valid_range()
        clean = values.size == 0 or (values.min() >= low and values.max() <= high)
        if not clean:
            wrong = ((values < low) | (values > high)) & (values != absent)
            if wrong.any():
                row, k = np.argwhere(wrong)[0]
                problem = self._explain(values[row, k])
                raise self._table.fault(problem, block.lines[row], self._columns[k])
            values = np.where(np.isnan(values), absent, values)
        if extremes is not None:
            present = values if clean and absent else np.where(values == absent, np.nan, values)
            extremes.add(present, lambda row, k: (block.lines[row], self._columns[k]))
        return values

    def _linear(self, values: np.ndarray) -> np.ndarray:
        if self.unit == "gain":
            return values
        if self.unit == "path-loss":
            return 1 / values
        if self.unit.startswith("distance"):
            return (values / (1000 if self.unit == "distance-m" else 1)) ** -float(self._exponent)
        scaled = values * (math.log(10) / (-10 if self.unit == "path-loss-db" else 10))
        return np.asarray(np.exp(scaled, out=scaled))

    def _valid_range(self) -> tuple[float, float, float]:
        """The least and the greatest sound value, and the one that means no signal."""
        absolute = abs(self._typical) > _CLEARLY_ABSOLUTE_DB
        if self.unit == "path-loss-db":
            return 1e-9 if absolute else 0.0, _MOST_DB, math.inf
        if self.unit == "gain-db":
            return -_MOST_DB, -1e-9 if absolute and self._typical < 0 else 100.0, -math.inf
        if self.unit == "power-dbm":
            return -_MOST_DB, -1e-9 if absolute else _CLEARLY_ABSOLUTE_DB, -math.inf
        if self.unit == "gain":
            return 0.0, 1e30, 0.0
        if self.unit == "path-loss":
            return 1.0 if self._typical > 1e4 else 1e-4, 1e50, math.inf
        nearest = 1e30 ** (-1 / self._exponent) * (1000 if self.unit == "distance-m" else 1)
        return nearest, 1e12, math.inf

    def _explain(self, value: float) -> str:
        mark = f"If it marks an absent user, pass --missing {value:.15g}"
        typical = self._typical
        if self.unit == "path-loss-db" and value <= 0:
            if typical > 0:
                return f"a loss of {value:g} dB stands among positive ones. {mark}"
            return f"a loss of {value:g} dB is negative. If these are gains, pass --values gain-db"
        if self.unit in ("gain-db", "power-dbm") and 0 <= value <= _MOST_DB:
            if typical < 0:
                return f"a {self.unit} of {value:g} stands among negative ones. {mark}"
            return f"{value:g} is too high for {self.unit}. For losses, pass --values path-loss-db"
        if self.unit.endswith("db") and typical > 2 * _MOST_DB:
            return f"{value:g} is too high for dB. For linear losses, pass --values path-loss"
        if self.unit == "path-loss" and typical < 1e-4:
            advice = "gain-db" if typical < 0 else "gain"
            return f"a linear loss of {value:g} looks like a gain. If so, pass --values {advice}"
        if self.unit == "gain" and typical < 0:
            return f"a gain of {value:g} is negative. Are these dB? Pass --values gain-db"
        return f"{value:g} is not a possible {self.unit}. {mark}"
