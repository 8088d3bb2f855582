"""From a file's unit to linear gains, with checks for a mistaken sign, unit or mark for "none"."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from jaxsum._backend.keywords import warn
from jaxsum._model.choices import PATH_LOSS_EXPONENT
from jaxsum._reading.numerals import Missing, number
from jaxsum._reading.options import POWER_UNITS, UNITS, ReadOptions
from jaxsum._reading.table import Block, Selection, Table

_FAR_DB = 40.0
_WATCHED = 4
_UNHEARD_DB, _UNHEARD_DBM = -199.9, -160.0
"""No receiver hears such a gain, or such a power, so a shorter gap is evidence enough."""
_RECEIVED = r"(?!.*\b(p?tx|transmit\w*|noise)\b)(?=.*\b(p?rx|pr|received|rsrp|rssi?)\b)"
_MILLIWATTS = {"power-w": 1000.0, "power-mw": 1.0}
_LINEAR_FORMS = {
    "power-dbm": "power-w or --values power-mw",
    "gain-db": "gain",
    "path-loss-db": "gain",
}
_LEAST_DB = 0.01  # Nobody's values in dB are all as small as this.
_MOST_RSRP_DBM = 0.0  # Phones report up to −31.
_NAMES = {
    "path-loss-db": r"(?=.*\b(pl|(path ?)?loss|attenuation)\b).*\bdb\b",
    "gain-db": r"(?!.*\bantenna\b)(?=.*\b(path ?)?gain\b).*\bdb\b",
    "power-dbm": rf"{_RECEIVED}.*\bdbm\b",
    "power-w": rf"{_RECEIVED}(?!.*\bdb).*\b(w|watts?)$",
    "power-mw": rf"{_RECEIVED}(?!.*\bdb).*\bmw$",
    "distance-m": r"(?=.*\b(d|dist|distance)\b).*\b(m|meters|metres)\b",
    "distance-km": r"(?=.*\b(d|dist|distance)\b).*\bkm\b",
    "path-loss": r"(?=.*\b(pl|(path ?)?loss|attenuation)\b).*\b(lin|linear)\b",
    "gain": r"(?=.*\bgain\b).*\b(lin|linear)\b",
}
_MOST_DB = 500.0  # Past any physical value, and short of marks such as 999.
_CLEARLY_ABSOLUTE_DB = 40.0
"""Where typical values lie this far from 0 dB, one at 0 dB or beyond is a mark or a slip."""


class Extremes:
    """Watches a table's outermost values for marks: numbers that tools write for "none"."""

    def __init__(self) -> None:
        # For each side, the outermost values in order, each with its count and its first place.
        self._ends: dict[int, dict[float, tuple[int, tuple[int, int]]]] = {1: {}, -1: {}}
        self._count = 0

    def add(self, values: np.ndarray, place: Callable[[int, int], tuple[int, int]]) -> None:
        """Take note of a block, in which absent users are NaN."""
        self._count += values.size - int(np.count_nonzero(np.isnan(values)))
        for side, outermost in ((1, np.fmax), (-1, np.fmin)):
            seen, rest = self._ends[side], values
            if len(seen) == _WATCHED:  # Nearly all values then need just this one comparison.
                rest = values[values >= min(seen) if side > 0 else values <= max(seen)]
            for _ in range(_WATCHED if rest.size else 0):
                if math.isnan(value := float(outermost.reduce(rest, None))):
                    break
                is_it = rest == value
                count, where = seen.get(value) or (0, place(*np.argwhere(values == value)[0]))
                seen[value] = count + int(np.count_nonzero(is_it)), where
                rest = np.where(is_it, np.nan, rest)
            self._ends[side] = dict(sorted(seen.items(), reverse=side > 0)[:_WATCHED])

    def marks(
        self, in_db: Callable[[float], float], is_power: bool
    ) -> tuple[dict[float, tuple[int, tuple[int, int]]], bool]:
        """Each likely mark with its count and first place, and whether any is beyond doubt.

        A repeated value is one if it lies far beyond the next, or is unheard, or fills most of the
        table apart from the rest. So is every value beyond it. Classes of users that somebody
        designed look the same, unless the value is the outermost, unheard, or a logger's power.
        """
        found: dict[float, tuple[int, tuple[int, int]]] = {}
        floor_db, is_sure = _UNHEARD_DBM if is_power else _UNHEARD_DB, False
        for side, seen in self._ends.items():
            ranked = list(seen.items())
            for depth, ((value, (count, _)), (inner, (inner_count, _))) in enumerate(
                itertools.pairwise(ranked), 1
            ):
                opposite = next(iter(self._ends[-side]))
                gap, spread = abs(in_db(value) - in_db(inner)), abs(in_db(inner) - in_db(opposite))
                # Rows that are copies of each other repeat every value alike.
                stands_out = count > inner_count and self._count - count >= 3 and spread > 0
                is_far = stands_out and gap > max(_FAR_DB, spread)
                is_unheard = in_db(value) < floor_db < in_db(inner) and gap > _FAR_DB / 2
                is_stuck = 2 * count > self._count >= count + 10 and len(seen) == _WATCHED
                is_stuck &= gap > _FAR_DB / 2
                if count > 1 and (is_far or is_unheard or is_stuck):
                    found |= dict(ranked[:depth])
                    is_sure |= (is_far and depth == 1) or is_unheard or (is_stuck and is_power)
        return found, is_sure


def _unit_named(name: str) -> str | None:
    words = re.sub(r"[\W_\d]+", " ", name.casefold()).strip()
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
        own = [mark for mark in table.marks if (mark > 0) == (self.unit == "path-loss-db")]
        if own and "db" in self.unit:
            self._marks += own
            table.notes.append(f"took {own[0]:g} as no path, as the file's own format does")
        self._looks_for_marks = "none" not in Missing(options.missing)
        cells = (number(row[k], table.decimal) for row in table.sample[:50] for k in self._columns)
        known = [
            value
            for value in cells
            if value is not None and math.isfinite(value) and value not in self._marks
        ]
        self._typical = float(np.median(known)) if known else 0.0
        if self.unit == "path-loss" and known and 40 < min(known) <= max(known) < 250:
            table.notes.append("took the losses as linear, but they look like dB: see --values")
        names = " ".join(table.names[k] for k in self._columns).casefold()
        named = (word for word in ("rsrp", "rssi") if word in names and self.unit in POWER_UNITS)
        self.measure = next(named, None)
        """ "rsrp" or "rssi", if these are received powers under such a name."""
        self._check_decibels(known)

    def _check_decibels(self, sample: list[float]) -> None:
        """Refuse linear values, and reported indices, that were announced as decibels."""
        present = [value for value in sample if value != 0]
        if self.unit not in _LINEAR_FORMS or not present:
            return
        typical, column = float(np.median(present)), self._columns[0]
        if min(present) > 0 and typical < _LEAST_DB:
            raise self._table.fault(
                f"values such as {typical:.3g} cannot be {self.unit}. If they are linear, pass "
                f"--values {_LINEAR_FORMS[self.unit]}",
                column=column,
            )
        if self.measure == "rsrp" and _MOST_RSRP_DBM < typical <= _CLEARLY_ABSOLUTE_DB:
            raise self._table.fault(
                f"no RSRP is {typical:.3g} dBm. If these are a phone's reported indices, subtract "
                "141 in LTE or 157 in NR",
                column=column,
            )

    def _find_unit(self, given: str | None, usual: str | None) -> str:
        named = {_unit_named(self._table.names[k]) for k in self._columns}
        if named <= {None, *_MILLIWATTS}:
            given = given or usual
        if given is None and (len(named) > 1 or None in named):
            raise self._table.fault(
                f"it does not say what its numbers are. Pass --values, one of {', '.join(UNITS)}"
            )
        for k in self._columns:
            unit = _unit_named(self._table.names[k])
            # Many tools print a loss with a minus sign. The values' signs settle that.
            is_sign = {unit, given} == {"path-loss-db", "gain-db"}
            is_linear = unit in _MILLIWATTS and given == "gain"  # The SNR then has the unit.
            if given and unit not in (None, given) and not (is_sign or is_linear):
                raise self._table.fault(
                    f"its name says {unit}, but --values says {given}. Change one", column=k
                )
        return given or str(named.pop())

    def converted(self, blocks: Iterable[Block], find_marks: bool) -> Iterator[Block]:
        """The blocks as linear gains, with 0 for an absent user. A power becomes mW."""
        extremes = Extremes() if find_marks and self._looks_for_marks else None
        for block in blocks:
            yield block._replace(values=self._linear(self._checked(block, extremes)))
        if extremes is None:
            return
        found, is_sure = extremes.marks(self._in_db, self.unit in POWER_UNITS)
        if found:
            (value, (count, place)), *others = sorted(
                found.items(), key=lambda counted: -counted[1][0]
            )
            more = "".join(f", and so does {mark:.15g}" for mark, _ in others)
            flags = " ".join(f"--missing {mark:.15g}" for mark in (value, *dict(others)))
            doubt = self._table.fault(
                f"{value:.15g} stands {count:,} times, far from all other values{more}. If it "
                f"marks an absent user, pass {flags}. If it is real, pass --missing none",
                *place,
            )
            if is_sure:
                raise doubt
            warn(str(doubt))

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
        if self.unit in _MILLIWATTS:
            return values * _MILLIWATTS[self.unit]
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
        if self.unit in _MILLIWATTS:
            return 0.0, 10 ** (_CLEARLY_ABSOLUTE_DB / 10) / _MILLIWATTS[self.unit], 0.0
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
        if self.unit in _MILLIWATTS and typical < 0:
            return f"a power of {value:g} is negative. Are these dBm? Pass --values power-dbm"
        if self.unit == "gain" and typical < 0:
            return f"a gain of {value:g} is negative. Are these dB? Pass --values gain-db"
        return f"{value:g} is not a possible {self.unit}. {mark}"
