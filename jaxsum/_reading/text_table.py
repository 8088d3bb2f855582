"""Tables whose cells are text: the slow, forgiving way to read, which knows every line."""

import math
import re
import shlex
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from jaxsum._backend.keywords import warn
from jaxsum._reading.header import find_header, numeric_cells
from jaxsum._reading.numerals import Missing, decimal_mark, is_number, number
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import Block, Row, Selection, Table, folded, shown

_INSITE = re.compile(r"# *<(Transmitter Set|Receiver Set|X\(m\)>)")
"""The header of Wireless InSite, which writes 250 dB or −250 dBm where it found no path."""


def cell_value(table: Table, cell: str, missing: Missing, line: int, column: int) -> float:
    """The number in a user's cell."""
    value = math.nan if cell in missing else number(cell, table.decimal)
    if value is not None:
        return value
    if is_number(cell):
        raise table.fault(
            f"{shown(cell)} does not use the decimal mark {table.decimal!r} like the rest. "
            "Correct it, or name the mark with --decimal",
            line,
            column,
        )
    mark = shlex.quote(cell.strip()) if cell.isprintable() and len(cell) < 30 else "TEXT"
    raise table.fault(
        f"{shown(cell.strip())} is not a number. If it marks an absent user, pass --missing {mark}",
        line,
        column,
    )


def _without_digits(name: str) -> str:
    return re.sub(r"\d+", "0", name.strip())


class CellTable(Table):
    """A table that finds its header in its first `rows`."""

    may_hide_words = True

    def __init__(self, source: str, rows: list[Row], options: ReadOptions) -> None:
        super().__init__(source, [], [])
        self.options, self.missing = options, Missing(options.missing)
        try:
            names, data, titles, self.aliases = find_header(rows, options)
        except ValueError as error:
            raise self.fault(str(error)) from None
        if not data:
            raise self.fault("found no rows of numbers")
        self.first_line, self.full_width = data[0].line, len(data[0].cells)
        if not names:
            names = [""] * max(len(row.cells) for row in (data if options.ragged else data[:1]))
        self.sample = [row.cells + [""] * (len(names) - len(row.cells)) for row in data]
        # A delimiter at the end of each line makes no column.
        while not names[-1] and not any(row[len(names) - 1].strip() for row in self.sample):
            names.pop()
        self.names, self.aliases = names, self.aliases[: len(names)]
        prose = (row for row in rows if row.is_comment and len(numeric_cells(row)) < 2)
        self._comment_marks = {row.cells[0].strip()[:1] for row in prose}
        if any(_INSITE.match(" ".join(row.cells)) for row in rows[:5]):
            self.marks = (250.0, -250.0)
        if titles:
            self.notes.append(f"skipped {self.row_word} {', '.join(map(str, titles))} as a title")

    def find_decimal(self, usual: str) -> None:
        """Settle the decimal mark, unless the table is to be read as text."""
        if self.options.is_header is not None:
            self.decimal = self.options.decimal or "."
            return
        wanted = [
            i
            for i, name in enumerate(self.names)
            if folded(name) == folded(self.options.column or "")
        ]
        columns = wanted if self.options.column and wanted else range(len(self.names))
        cells = (row[i] for row in self.sample for i in columns)
        in_db = "db" in (self.options.values or " ".join(self.names[i] for i in columns)).lower()
        try:
            self.decimal = self.options.decimal or decimal_mark(cells, not in_db, usual)
        except ValueError as error:
            raise self.fault(str(error)) from None

    def without_comments(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The rows of data. A full row under a first name such as #A or "# 1 Main St" is one.

        With a space after its mark, it may be a row that was commented out. It is taken so if its
        name is like the others', or if the table has true comments with that mark.
        """
        sample = [Row(0, cells) for cells in self.sample]
        holds_names = not any(is_number(row.cells[0]) for row in sample)
        kinds = {_without_digits(row.cells[0]) for row in sample if not row.is_comment}
        for row in rows:
            mark, rest = row.cells[0].strip()[:1], row.cells[0].strip()[1:]
            is_full = holds_names and len(row.cells) >= len(self.names)
            if not row.is_comment or (is_full and rest[:1] != " "):
                yield row
            elif is_full and len(numeric_cells(row)) > 1:
                is_comment = _without_digits(rest) in kinds or mark in self._comment_marks
                reading = (
                    "a comment. If it is data, rename it"
                    if is_comment
                    else "data. If it is a comment, delete it"
                )
                warn(str(self.fault(f"took {shown(row.cells[0])} as {reading}", row.line)))
                yield from [row] * (not is_comment)

    def parse(self, rows: Iterable[Row], selection: Selection) -> Block:
        """The numbers in `rows`."""
        values, texts, lines = [], [], []
        for row in rows:
            if row.is_comment and not self._starts_with_label(row, selection):
                continue
            cells = self._padded(row, selection)
            values.append(
                [cell_value(self, cells[k], self.missing, row.line, k) for k in selection.users]
            )
            texts.append([cells[k].strip() for k in selection.texts])
            lines.append(row.line)
        return Block(
            np.array(values, float).reshape(len(lines), len(selection.users)),
            [pa.array([row[i] for row in texts], pa.string()) for i in range(len(selection.texts))],
            lines,
        )

    def _starts_with_label(self, row: Row, selection: Selection) -> bool:
        first = row.cells[0].strip()
        has_labels = self.first_may_be_label and 0 not in selection.users
        return has_labels and len(row.cells) >= len(self.names) and first[1:2] != " "

    def _padded(self, row: Row, selection: Selection) -> list[str]:
        line, cells = row
        width = len(self.names)
        if len(cells) > width and any(cell.strip() for cell in cells[width:]):
            raise self.fault(
                f"{len(cells)} cells stand where {width} are expected. Look for a stray delimiter "
                "or a decimal comma, and see --delimiter, --decimal and --ragged",
                line,
            )
        if len(cells) <= max(selection.users) and not self.options.ragged:
            raise self.fault(
                f"only {len(cells)} of {width} cells are there, so the row may be cut off. "
                "If short rows have fewer users, pass --ragged",
                line,
            )
        return cells + [""] * (width - len(cells))
