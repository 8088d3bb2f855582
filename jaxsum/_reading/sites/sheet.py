"""A sheet of sites or places as text, from any table or GeoJSON, and the rows that are kept."""

import dataclasses
import fnmatch
import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxsum._reading.columns import find_column
from jaxsum._reading.formats import TEXT_OPTIONS, as_damage, as_table, open_content, open_input
from jaxsum._reading.inputs import opened
from jaxsum._reading.numerals import decimal_mark, number
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.sites.geography import degrees
from jaxsum._reading.sites.geojson import Points
from jaxsum._reading.sites.names import split_unit
from jaxsum._reading.table import Block, Row, Selection, Table, folded, listed, shown

MOST_ROWS = 1_000_000
_GEOJSON = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"')


class Sheet(Table):
    """Named columns of text, of which rows can be left out."""

    def __init__(self, table: Table, rows: Iterator[Row], options: ReadOptions) -> None:
        super().__init__(table.source, table.names, [])
        self.row_word, self.aliases, self.notes = table.row_word, table.aliases, table.notes
        self.options, self.geometry, width = options, table.geometry, len(table.names)
        self.rows: list[Row] = []
        for line, cells in rows:
            if any(cell.strip() for cell in cells[width:]):
                problem = f"{len(cells)} cells stand where {width} are expected. See --delimiter"
                raise self.fault(problem, line)
            if len(self.rows) == MOST_ROWS:
                raise self.fault(f"it has more than {MOST_ROWS:,} rows, the limit for a sheet")
            padded = [cell.strip() for cell in cells[:width]] + [""] * (width - len(cells))
            self.rows += [Row(line, padded)] * any(padded)

    def blocks(self, selection: Selection) -> Iterator[Block]:
        raise TypeError("a sheet is read by its columns")

    def texts(self, column: int) -> list[str]:
        """A column, as it is written."""
        return [row.cells[column] for row in self.rows]

    def title(self, column: int) -> str:
        """A column, as a note names it."""
        return shown(self.names[column]) if self.names[column] else f"column {column + 1}"

    def key(self, column: int) -> str:
        """A column, as a flag can name it."""
        name = self.names[column]
        is_clear = (
            re.fullmatch(r"[^\W\d][\w ]*", name)
            and [*map(folded, self.names)].count(folded(name)) == 1
        )
        return name if is_clear else str(column + 1)

    def settle_decimal(self, columns: Sequence[int]) -> None:
        """Find the decimal mark, from these columns of numbers."""
        cells = (split_unit(row.cells[k])[0] for row in self.rows for k in columns)
        try:
            self.decimal = self.options.decimal or decimal_mark(cells, True, ".")
        except ValueError as error:
            raise self.fault(str(error)) from None

    def matches(self, conditions: Sequence[str], flag: str) -> np.ndarray:
        """Which rows meet all of some conditions, each COLUMN=TEXT, TEXT|TEXT or LOW:HIGH."""
        kept = np.ones(len(self.rows), bool)
        for condition in conditions:
            name, equals, wanted = condition.partition("=")
            if not equals:
                raise ValueError(f"{flag} takes COLUMN=VALUE or COLUMN=LOW:HIGH, got {condition!r}")
            cells = self.texts(column := find_column(self, name.strip(), flag))
            tests = [self._test(option, cells) for option in wanted.split("|")]
            kept &= np.array([any(test(cell) for test in tests) for cell in cells], bool)
            if not kept.any():
                known = listed(list(dict.fromkeys(cells)))
                raise self.fault(
                    f"no row meets {flag} {condition}. It holds {known}", column=column
                )
        return kept

    def _test(self, wanted: str, cells: list[str]) -> Callable[[str], bool]:
        """A range, or a number however it is written, unless that would merge 007 with 7."""
        ends = [number(end, ".") for end in wanted.split(":")]
        is_numeric = len(ends) <= 2 and all(end is not None and np.isfinite(end) for end in ends)
        if not is_numeric:
            pattern = folded(wanted).replace("[", "[[]")
            return lambda cell: fnmatch.fnmatchcase(folded(cell), pattern)
        low, high = np.sort(np.array(ends, float))[[0, -1]]
        is_listed = wanted.strip() in cells

        def holds(cell: str) -> bool:
            if is_listed and _spelling(cell) != _spelling(wanted.strip()):
                return False
            value = degrees(cell, self.decimal)
            value = number(split_unit(cell)[0], self.decimal) if value is None else value
            return value is not None and low <= value <= high

        return holds

    def keep(self, kept: np.ndarray) -> None:
        """Leave out the other rows."""
        self.rows = [row for row, stays in zip(self.rows, kept, strict=True) if stays]


def _spelling(text: str) -> list[str]:
    """What tells two identities of the same value apart: leading zeros, and an exponent."""
    return re.findall(r"^0+(?=\d)|[eE]\d+", text)


def open_sheet(source: Any, options: ReadOptions, is_header: Callable[[list[str]], bool]) -> Sheet:
    """The sheet of a path or a table. In a text file, `is_header` tells the row of names."""
    if not isinstance(source, str | os.PathLike):
        with open_input(source, options) as (content, _, _):
            return _as_sheet(as_table(content), options)
    with opened(source) as file:
        with as_damage(file.name), file.open("rb") as stream:
            is_geojson = _GEOJSON.match(stream.read(256))
        if is_geojson:
            options.refuse([*TEXT_OPTIONS, "dataset"], "to GeoJSON")
            return _as_sheet(Points(file), options)
        content = open_content(file, dataclasses.replace(options, is_header=is_header))
        return _as_sheet(as_table(content), options)


def _as_sheet(table: Table, options: ReadOptions) -> Sheet:
    with as_damage(table.source):
        return Sheet(table, table.text_rows(), options)
