"""A sheet's quantities, one value a row. A bad row is an error, or is left out and counted."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxsum._backend.keywords import warn
from jaxsum._reading.numerals import is_number, number
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.sites import names
from jaxsum._reading.sites.geography import degrees, distance_to_nearest
from jaxsum._reading.sites.sheet import open_sheet
from jaxsum._reading.table import folded, shown

_POSITIONS = ("x", "y"), ("longitude", "latitude")
_SKIP = "--skip-bad-rows leaves out such rows"


class Fields:
    """The columns of a sheet that have a role, and the rows that are still good."""

    advises_skipping = True

    def __init__(
        self, source: Any, options: ReadOptions, mapping: Mapping[str, Any], skips_bad_rows: bool
    ) -> None:
        def is_header(cells: list[str]) -> bool:
            named = {
                role for role, (_, name) in mapping.items() if folded(name) in map(folded, cells)
            }
            return any({*pair} <= names.claims(cells).keys() | named for pair in _POSITIONS)

        self.sheet = sheet = open_sheet(source, options, is_header)
        self.claims = names.with_mapping(sheet, names.claims(sheet.names), mapping)
        if not sheet.rows:
            raise sheet.fault("found no rows below its names")
        if not any({*pair} <= self.claims.keys() for pair in _POSITIONS):
            raise sheet.fault(
                "it needs columns named latitude and longitude, or x and y in metres. Name them "
                "with --site-columns latitude=NAME,longitude=NAME"
            )
        numeric = [*_POSITIONS[0], *_POSITIONS[1], *names.UNITS]
        sheet.settle_decimal(
            [self.claims[role][0].column for role in numeric if role in self.claims]
        )
        self._skips, self.used = skips_bad_rows, dict[str, names.Found]()
        self.is_good = np.ones(len(sheet.rows), bool)
        self.left_out: dict[str, list[int]] = {}

    def keep(self, kept: np.ndarray) -> None:
        """Forget the other rows, before any value is read."""
        self.sheet.keep(kept)
        self.is_good = self.is_good[kept]

    def keep_released_names(self) -> None:
        """Forget the columns that version 0.2 did not know by their names."""
        for role, found in list(self.claims.items()):
            self.claims[role] = [claim for claim in found if self._is_released(role, claim)]
            if not self.claims[role]:
                del self.claims[role]

    def _is_released(self, role: str, claim: names.Found) -> bool:
        return names.released_role(self.sheet.names[claim.column]) == role

    def find(self, role: str) -> names.Found | None:
        """The column for a role, which then counts as read. Raises if two have an equal claim."""
        filled = [
            claim for claim in self.claims.get(role, ()) if any(self.sheet.texts(claim.column))
        ]
        if not filled:
            return None
        known = [claim for claim in filled if self._is_released(role, claim)]
        best, *others = (known or filled) if filled[0].rank else filled
        for other in others if role in names.UNITS else ():
            differs = self.sheet.texts(other.column) != self.sheet.texts(best.column)
            if differs and (other.rank, other.unit) == (best.rank, best.unit):
                raise self.sheet.fault(
                    f"both it and {self.sheet.heading(best.column)} may be the {role}. Say which "
                    f"with --site-columns {role}={best.column + 1}",
                    column=other.column,
                )
        self.used[role] = best
        return best

    def texts(self, role: str) -> list[str] | None:
        """A column as it is written."""
        return None if (found := self.find(role)) is None else self.sheet.texts(found.column)

    def values(
        self,
        role: str,
        span: tuple[float, float],
        parse: Callable[[str], float | None] | None = None,
        advice: str = "",
    ) -> np.ndarray | None:
        """A column's numbers within `span`, in the role's own unit. NaN for a `--missing` mark.

        `parse` gives None for a text that is no such value.
        """
        if (found := self.find(role)) is None:
            return None
        cells = self.sheet.texts(found.column)
        scale = names.UNITS.get(role, {}).get(found.unit or "", 1)

        def plain(text: str) -> float | None:
            value = number(text, self.sheet.decimal) if text else None
            return None if value is None or math.isnan(value) else value * scale

        parsed = {
            text: math.nan if text in self.sheet.missing else (parse or plain)(text)
            for text in {*cells}
        }
        if all(value is None for value in parsed.values()) and self._is_a_remark(role, found):
            del self.used[role]
            remark = f"left unused, as {shown(cells[0])} is no {role}"
            warn(str(self.sheet.fault(remark, column=found.column)))
            return None
        values = np.array(
            [math.inf if parsed[text] is None else parsed[text] for text in cells], float
        )

        def problem(row: int) -> str:
            text, limits = cells[row], f"from {span[0]:g} to {span[1]:g}"
            limits = f" {limits}" * (math.isfinite(values[row]) and is_number(text))
            return f"{shown(text) if text else 'an empty cell'} is no {role}{limits}. {advice}"

        self.refuse((values < span[0]) | (values > span[1]), f"a bad {role}", problem, found.column)
        return values

    def _is_a_remark(self, role: str, found: names.Found) -> bool:
        """Whether a column that only its name suggests has words, or one value, in every row."""
        if not found.rank or self._is_released(role, found):
            return False
        cells = {*self.sheet.texts(found.column)}
        if role in names.CARRIERS:  # Several would be carriers that must be kept apart.
            return len(cells) == 1
        return not any(character.isdigit() for cell in cells for character in cell)

    def refuse(
        self, wrong: np.ndarray, kind: str, problem: Callable[[int], str], column: int | None = None
    ) -> None:
        """Raise for the first of the good rows that is `wrong`, or leave all of them out."""
        rows = np.flatnonzero(wrong & self.is_good)
        if len(rows) and (not self._skips or len(rows) == self.is_good.sum()):
            can_skip = self.advises_skipping and len(rows) < self.is_good.sum()
            text = f"{problem(rows[0]).strip()} " + (_SKIP if can_skip else "Check the sheet")
            raise self.sheet.fault(text, self.sheet.rows[rows[0]].line, column)
        if len(rows):
            self.left_out.setdefault(kind, []).extend(self.sheet.rows[k].line for k in rows)
            self.is_good[rows] = False

    def places(self) -> tuple[np.ndarray, bool]:
        """`[rows, 2]`, east first, and whether that is in degrees."""
        has_degrees = {"latitude", "longitude"} <= self.claims.keys()
        # Tuned settings, which have a backoff, hold the sheet's degrees beside our own metres.
        is_named = has_degrees and (
            self.claims["latitude"][0].rank == 0 or "backoff" in self.claims
        )
        if {"x", "y"} <= self.claims.keys() and not is_named:
            if not self._are_degrees():
                return self._coordinates({"x": 1e9, "y": 1e9}, None), False
            if not has_degrees:
                x, y = (self.claims[role][0].column for role in "xy")
                raise self.sheet.fault(
                    "as metres, these would put all sites at one spot. If they are degrees, pass "
                    f"--site-columns longitude={x + 1},latitude={y + 1}, and if kilometres, "
                    f"x-km={x + 1},y-km={y + 1}",
                    self.sheet.rows[0].line,
                    x,
                )
        places = self._coordinates(
            {"longitude": 360, "latitude": 85},
            lambda text: degrees(text, self.sheet.decimal) if text else None,
        )
        return places, True

    def _coordinates(self, most: dict[str, float], parse: Any) -> np.ndarray:
        columns = [self.values(role, (-limit, limit), parse) for role, limit in most.items()]
        if columns[0] is None or columns[1] is None:
            raise self.sheet.fault(f"its {' or '.join(most)} is empty throughout")
        places = np.column_stack([columns[0], columns[1]])
        self.refuse(np.isnan(places).any(1), "no place", lambda _: "it has no place.")
        return places

    def _are_degrees(self) -> bool:
        """Whether x and y, as metres, would be distinct places that are all but the same."""
        found = [self.claims[role][0] for role in "xy"]
        cells = [
            [number(text, self.sheet.decimal) for text in self.sheet.texts(claim.column)]
            for claim in found
        ]
        places = np.array(cells, float).T
        places = places[np.isfinite(places).all(1)]
        if (
            not len(places)
            or any(claim.unit == "km" for claim in found)
            or np.median(abs(places)) > 360
        ):
            return False
        return bool(np.median(distance_to_nearest(places)) < 3)

    def account(self) -> list[str]:
        """Notes on what was read, and on the rows that were left out."""
        sheet = self.sheet
        read = ", ".join(
            f"{shown(sheet.names[claim.column])} as {role}" for role, claim in self.used.items()
        )
        used = {claim.column for claim in self.used.values()}
        unused = [shown(name) for k, name in enumerate(sheet.names) if name and k not in used]
        more = f" and {len(unused) - 6} more" * (len(unused) > 6)
        notes = [f"read {read}" + f". Unused: {', '.join(unused[:6])}{more}" * bool(unused)]
        if self.left_out:
            kinds = (
                f"{len(lines):,} with {kind} ({sheet.row_word} {lines[0]})"
                for kind, lines in self.left_out.items()
            )
            notes.append(f"left out {(~self.is_good).sum():,} bad rows: {', '.join(kinds)}")
        return [*sheet.notes, *notes]
