"""A sheet's quantities, one value a row. A bad row is an error, or is left out and counted."""

import math
import re
import shlex
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np

from jaxsum._backend.keywords import warn
from jaxsum._reading.columns import find_column
from jaxsum._reading.numerals import number
from jaxsum._reading.sites import names
from jaxsum._reading.sites.names import POSITIONS, Found
from jaxsum._reading.sites.options import SheetOptions
from jaxsum._reading.sites.ranges import MAY_BE_MISSING, RANGES, is_outside, unusual
from jaxsum._reading.sites.sheet import open_sheet
from jaxsum._reading.table import folded, shown

Parser: TypeAlias = Callable[[str], float | None]
"""From a cell's text to its value: None if it is no such value, and NaN if it is not given."""

_MOST_MARKS, _MOST_LISTED = 2, 6
_SAME_PLACE = {"x": 25, "y": 25, "longitude": 3e-4, "latitude": 3e-4}


class Fields:
    """The columns of a sheet that have a role, and the rows that are still good."""

    def __init__(self, source: Any, options: SheetOptions) -> None:
        def is_header(cells: list[str]) -> bool:
            given = options.columns.items()
            named = {role for role, own in given if folded(own.name) in map(folded, cells)}
            return any({*pair} <= names.claims(cells).keys() | named for pair in POSITIONS)

        self.options, self.sheet = options, open_sheet(source, options.reading, is_header)
        if not self.sheet.rows:
            raise self.sheet.fault("found no rows below its names")
        self.claims = self._claims()
        if not any({*pair} <= self.claims.keys() for pair in POSITIONS):
            raise self.sheet.fault(
                "it needs columns named latitude and longitude, or x and y in metres. Give their "
                f"names or numbers, as in {self.flag('latitude=COLUMN,longitude=COLUMN')}"
            )
        numeric = [role for role in names.UNITS if role in self.claims and role != "band"]
        numeric += [x for x in options.service_roles if x in self.claims and x not in numeric]
        self.sheet.settle_decimal([self.claims[role][0].column for role in numeric])
        self.used: dict[str, Found] = {}
        self.is_good = np.ones(len(self.sheet.rows), bool)
        self._left_out: dict[str, list[int]] = {}
        self._doubted: list[int] = []

    def _claims(self) -> dict[str, list[Found]]:
        """The claims of the columns' names, with the flag's in place of those that they touch."""
        sheet, options, named = self.sheet, self.options, {}
        for role, (name, unit) in options.columns.items():
            if name.lower() != "none":
                column = find_column(sheet, name, options.columns_flag)
                named[role] = [Found(column, unit or names.last_unit(sheet.names[column], role), 0)]
        taken = {own[0].column for own in named.values()}
        rest = {
            role: [claim for claim in own if claim.column not in taken]
            for role, own in names.claims(sheet.names).items()
            if role not in options.columns
        }
        if options.is_plain:
            rest = {role: self._plain(role, own) for role, own in rest.items()}
        return {role: own for role, own in rest.items() if own} | named

    def _plain(self, role: str, claims: Iterable[Found]) -> list[Found]:
        return [own for own in claims if names.plain_role(self.sheet.names[own.column]) == role]

    def flag(self, columns: str) -> str:
        """The flag that gives this sheet's columns their roles, as a shell takes it."""
        return f"{self.options.columns_flag} {shlex.quote(columns)}"

    def doubt(self, problem: str, column: int) -> None:
        """Warn of a reading that may be right."""
        warn(str(self.sheet.fault(problem, column=column)))

    def keep(self, kept: np.ndarray) -> None:
        """Forget the other rows, before any value is read."""
        self.sheet.keep(kept)
        self.is_good = self.is_good[kept]

    def filled(self, role: str) -> list[Found]:
        """The columns that claim a role and are not empty, the likeliest first."""
        return [own for own in self.claims.get(role, ()) if any(self.sheet.texts(own.column))]

    def find(self, role: str) -> Found | None:
        """The column for a role, which then counts as read. Another that disagrees is named."""
        if role in self.used or not (filled := self.filled(role)):
            return self.used.get(role)
        plain = self._plain(role, filled) if filled[0].rank else []
        best = self.used[role] = (plain or filled)[0]
        for other in filled if role in RANGES else ():
            # A site's value beside a cell's is another quantity, and no rival.
            if other.rank > max(best.rank, 2) or self._agree(role, best, other):
                continue
            pair = sorted((best, other), key=lambda claim: claim.rank)
            choose = [self.flag(self._choice(role, own)) for own in pair]
            problem = (
                f"both it and {self.sheet.heading(other.column)} may be the {role}. Say which with "
                f"{' or '.join(choose)}"
            )
            is_tie = other[1:] == best[1:] and role in names.UNITS and other in (plain or filled)
            if is_tie or (role in _SAME_PLACE and other.rank < best.rank):
                raise self.sheet.fault(problem, column=best.column)
            self.doubt(f"took this column, but {problem}", best.column)
        return best

    def _choice(self, role: str, claim: Found) -> str:
        """ROLE=COLUMN. A coordinate brings the other one that is named like it."""
        partners = (other for pair in POSITIONS if role in pair for other in pair if other != role)
        alike = [
            f",{other}={own.column + 1}"
            for other in partners
            for own in self.filled(other)
            if own.rank == claim.rank
        ]
        return f"{role}={claim.column + 1}" + "".join(alike if len(alike) == 1 else ())

    def _agree(self, role: str, *claims: Found) -> bool:
        if self.sheet.texts(claims[0].column) == self.sheet.texts(claims[1].column):
            return True
        first, second = (self._parsed(own, self.parser(role, own)) for own in claims)
        if role in _SAME_PLACE:
            return np.allclose(first, second, 0, _SAME_PLACE[role]) and np.isfinite(first).all()
        return np.allclose(first, second, 0.02) and np.isfinite(first).all()

    def texts(self, role: str) -> list[str] | None:
        """A column as it is written."""
        return None if (found := self.find(role)) is None else self.sheet.texts(found.column)

    def names(self, role: str) -> np.ndarray | None:
        """A column of names. A CSV that we wrote guards one that starts like a formula."""
        if (texts := self.texts(role)) is None:
            return None
        return np.array([re.sub(r"^'(?=[=+\-@])", "", text) for text in texts], object)

    def parser(self, role: str, found: Found) -> Parser:
        """For numbers in the role's standard unit. One may have its own unit after it, as 18 m."""

        def parse(text: str) -> float | None:
            written, unit = names.split_unit(text, role)
            value = number(written, self.sheet.decimal)
            if value is None or math.isnan(value):
                return None
            return names.in_standard_unit(value, role, unit or found.unit)

        return parse

    def _parsed(self, found: Found, parse: Parser) -> np.ndarray:
        """A column's values, with infinity for a text that is none."""
        cells = self.sheet.texts(found.column)
        parsed = {text: parse(text) for text in {*cells}}
        return np.array([math.inf if parsed[text] is None else parsed[text] for text in cells])

    def values(self, role: str, parse: Parser | None = None, advice: str = "") -> np.ndarray | None:
        """A column's numbers, in the role's standard unit. NaN where one is not given."""
        if (found := self.find(role)) is None:
            return None
        cells = self.sheet.texts(found.column)
        values = self._parsed(found, parse or self.parser(role, found))
        if role in MAY_BE_MISSING:
            values[self._is_marked(role, found, values)] = math.nan
        if np.isinf(values).all() and self._is_a_remark(role, found):
            del self.used[role], self.claims[role]
            self._doubted.append(found.column)
            self.doubt(f"left unused, as {shown(cells[0])} is no {role}", found.column)
            return None
        wrong = is_outside(values, RANGES[role].possible)

        def problem(row: int) -> str:
            text = shown(cells[row]) if cells[row] else "an empty cell"
            span = " from {:g} to {:g}".format(*RANGES[role].possible) + RANGES[role].unit
            mend = advice or self._mend(role, [cells[k] for k in np.flatnonzero(wrong)], cells[row])
            return f"{text} is no {role}{span * math.isfinite(values[row])}. {mend}"

        self.refuse(wrong, f"a bad {role}", problem, found.column)
        is_confirmed = found.rank == 0 and found.unit is not None
        if not is_confirmed and (remark := unusual(role, values[self.is_good])):
            other = remark[1].format(role=role, column=found.column + 1)
            self.doubt(f"{remark[0]}, pass {self.flag(other)}", found.column)
        return values

    def _mend(self, role: str, bad_texts: list[str], text: str) -> str:
        """A text that repeats is a mark for "not given". Many texts are another quantity."""
        if role not in MAY_BE_MISSING:
            return ""
        if len({*bad_texts}) > _MOST_MARKS and 2 * len(bad_texts) > len(self.is_good):
            mend = self.flag(f"{role}=none")
            return f"The column must hold {RANGES[role].meaning}. {mend} leaves it unused."
        mark = text if number(text, self.sheet.decimal) is None else f"{role}={text}"
        return f"If that means not given, --missing {shlex.quote(mark)} takes the default."

    def marks(self, role: str | None = None) -> set[str]:
        """The marks of `--missing`: those for this role alone, or else those that name none."""
        found: dict[str | None, set[str]] = {role: set()}
        for mark in self.options.reading.missing or ():
            scope, _, text = mark.partition("=")
            is_scoped = "=" in mark and scope in MAY_BE_MISSING
            found.setdefault(scope if is_scoped else None, set()).add(
                folded(text if is_scoped else mark)
            )
        return found[role]

    def _is_marked(self, role: str, found: Found, values: np.ndarray) -> np.ndarray:
        """Where a column says "not given". A usual value, such as a tilt of 0, has two readings."""
        cells = np.array([folded(text) for text in self.sheet.texts(found.column)])
        is_marked, is_general = (np.isin(cells, [*self.marks(x)]) for x in (role, None))
        is_usual = is_general & ~is_marked & ~is_outside(values, RANGES[role].usual)
        for mark in np.unique(cells[is_usual]).tolist():
            if self._is_needed_as_a_mark(mark):
                is_general &= cells != mark
                scoped = shlex.quote(f"{role}={mark}")
                reading = f"as a value. If it means not given here too, pass --missing {scoped}"
            else:
                reading = "as not given, though it is a usual value"
            self.doubt(f"took {mark} {reading}", found.column)
        return np.asarray(is_marked | is_general)

    def _is_needed_as_a_mark(self, mark: str) -> bool:
        """Whether some column holds the mark where it is no usual value."""
        for role in MAY_BE_MISSING:
            for found in self.filled(role)[:1]:
                value = self.parser(role, found)(mark)
                is_there = mark in map(folded, self.sheet.texts(found.column))
                if is_there and (value is None or is_outside(value, RANGES[role].usual)):
                    return True
        return False

    def _is_a_remark(self, role: str, found: Found) -> bool:
        """Whether a column that only its name suggests has words, or one value, in every row."""
        if not found.rank or self._plain(role, [found]):
            return False
        cells = {*self.sheet.texts(found.column)}
        if role in names.CARRIERS:  # Several would be carriers that must be kept apart.
            return len(cells) == 1 and number(cells.pop(), self.sheet.decimal) in (None, 0, 1, 2, 3)
        return not any(character.isdigit() for cell in cells for character in cell)

    def refuse(
        self, wrong: np.ndarray, kind: str, problem: Callable[[int], str], column: int | None = None
    ) -> None:
        """Raise for the first of the good rows that is `wrong`, or leave all of them out."""
        rows = np.flatnonzero(wrong & self.is_good)
        can_skip = len(rows) < self.is_good.sum()
        if len(rows) and not (self.options.skips_bad_rows and can_skip):
            text = problem(rows[0]).strip()
            if can_skip:
                text += f" --skip-bad-rows leaves out such rows, {len(rows):,} here"
            raise self.sheet.fault(text.rstrip("."), self.sheet.rows[rows[0]].line, column)
        if len(rows):
            self._left_out.setdefault(kind, []).extend(self.sheet.rows[k].line for k in rows)
            self.is_good[rows] = False

    def unused(self) -> list[int]:
        """The columns that have no role so far."""
        used = {claim.column for claim in self.used.values()}
        return [k for k in range(len(self.sheet.names)) if k not in used]

    def warn_of_lookalikes(self, role: str, holds: Callable[[str], object] | None = None) -> None:
        """For a role that takes its default: name each unused column that resembles it.

        Such a column has a like name, and a text that `holds`, by default any with a digit.
        """
        refused = self.options.columns.keys() & (
            {*names.CARRIERS} if role in names.CARRIERS else {role}
        )
        for column in self.unused() if not refused else ():
            is_alike = column not in self._doubted and names.resembles(
                self.sheet.names[column], role
            )
            if is_alike and any(map(holds or re.compile(r"\d").search, self.sheet.texts(column))):
                self._doubted.append(column)
                use, ignore = (self.flag(f"{role}={choice}") for choice in (column + 1, "none"))
                meaning = RANGES[role].meaning
                self.doubt(
                    f"left unused. If it holds {meaning}, pass {use} or else {ignore}", column
                )

    def account(self) -> list[str]:
        """Notes on what was read, and on the rows that were left out."""
        sheet = self.sheet
        read = ", ".join(f"{sheet.title(own.column)} as {role}" for role, own in self.used.items())
        others = [k for k in self.unused() if k not in self._doubted and sheet.names[k]]
        listed = ", ".join(map(sheet.title, [*self._doubted, *others[:_MOST_LISTED]]))
        more = f" and {len(others) - _MOST_LISTED} more" * (len(others) > _MOST_LISTED)
        notes = [f"read {read}" + f". Unused: {listed}{more}" * bool(listed)]
        if self._left_out:
            kinds = (
                f"{len(lines):,} with {kind} ({sheet.row_word} {lines[0]})"
                for kind, lines in self._left_out.items()
            )
            notes.append(f"left out {(~self.is_good).sum():,} bad rows: {', '.join(kinds)}")
        return [*sheet.notes, *notes]
