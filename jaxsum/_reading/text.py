"""Delimited text, a block at a time: by PyArrow where a block is clean, by cells where not."""

import codecs
import functools
import itertools
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxsum._backend.threads import on_threads
from jaxsum._reading import dialect, limits
from jaxsum._reading.inputs import Input
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import SAMPLE_ROWS, Block, Row, Selection
from jaxsum._reading.text_table import CellTable

_BLOCK_CHARACTERS = limits.LINE_CHARACTERS  # So that only a block's last line can be too long.
_MOST_LINES_IN_QUOTES = 100


class TextTable(CellTable):
    """CSV, TSV or space-separated text."""

    row_word = "line"

    def __init__(self, file: Input, options: ReadOptions) -> None:
        options.refuse(["dataset"], "to a text file, which holds one table")
        self._file, self.source = file, file.name
        try:
            known = options.encoding or dialect.marked_encoding(file)
            self.encoding = codecs.lookup(known or dialect.likely_code_page(file)).name
            lines = self._first_lines()
            self.delimiter = options.delimiter or dialect.find_delimiter(lines, options)
            rows = list(itertools.islice(dialect.split_rows(lines, self.delimiter), SAMPLE_ROWS))
        except LookupError:
            raise ValueError(f"unknown --encoding {options.encoding!r}: try cp1252") from None
        except ValueError as error:
            raise self.fault(str(error)) from None
        super().__init__(
            file.name, [row for row in rows if not row.cells[0].startswith("sep=")], options
        )
        self.find_decimal(usual="," if self.delimiter == ";" else ".")
        if known is None:
            self.notes.append(f"read as {self.encoding} (if names look wrong, pass --encoding)")

    def _first_lines(self) -> list[str]:
        lines: list[str] = []
        for _, text, _ in self._pieces(1):
            lines += text.split("\n")[:-1]
            if len(lines) > 10 * SAMPLE_ROWS or sum(map(len, lines)) > _BLOCK_CHARACTERS // 2:
                break
        if not lines:
            raise ValueError("the file is empty")
        return lines[: 10 * SAMPLE_ROWS]

    def _pieces(self, first_line: int) -> Iterator[tuple[int, str, int]]:
        """The text from `first_line` on, in whole rows: each piece's first line, text and lines."""
        encoding = "utf-8-sig" if self.encoding == "utf-8" else self.encoding
        try:
            with self._file.open("rt", encoding=encoding) as file:
                next_line = functools.partial(file.readline, limits.LINE_CHARACTERS + 1)
                for _ in range(first_line - 1):
                    next_line()
                line = first_line
                while text := file.read(_BLOCK_CHARACTERS):
                    last_start = text.rfind("\n") + 1
                    text += next_line()
                    if len(text.rstrip("\n")) - last_start > limits.LINE_CHARACTERS:
                        raise ValueError(
                            f"line {line + text.count(chr(10), 0, last_start)} is longer than the "
                            f"limit of {limits.LINE_CHARACTERS:,} characters"
                        )
                    for _ in range(_MOST_LINES_IN_QUOTES if '"' in text else 0):
                        if text.count('"') % 2 == 0:
                            break
                        text += next_line()
                    text = text if text.endswith("\n") else text.rstrip("\x1a") + "\n"
                    count = int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == 10))
                    yield line, text, count
                    line += count
        except UnicodeError:
            raise ValueError(f"this is not {self.encoding} text. Pass its --encoding") from None

    def blocks(self, selection: Selection) -> Iterator[Block]:
        def read(piece: tuple[int, str, int]) -> Block:
            line, text, count = piece
            clean = self._parse_clean(text, range(line, line + count), selection)
            return clean or self.parse(self._rows(text, line), selection)

        return on_threads(read, self._placed(self._pieces(self.first_line)), min(pa.cpu_count(), 8))

    def text_rows(self) -> Iterator[Row]:
        for line, text, _ in self._placed(self._pieces(self.first_line)):
            for row in self.without_comments(self._rows(text, line)):
                if len(row.cells) < len(self.names) and not self.options.ragged:
                    problem = (
                        "the row may be cut off. If it only ends in empty cells, pass --ragged"
                    )
                    raise self.fault(
                        f"{len(row.cells)} of {len(self.names)} cells, so {problem}", row.line
                    )
                yield row

    def _rows(self, text: str, line: int) -> Iterator[Row]:
        return self._placed(dialect.split_rows(text.split("\n")[:-1], self.delimiter, line))

    def _placed(self, items: Iterator) -> Iterator:
        """Name the file in any error."""
        try:
            yield from items
        except ValueError as error:
            raise self.fault(str(error)) from None

    def _parse_clean(self, text: str, lines: range, selection: Selection) -> Block | None:
        """Parse a block at once. None unless every line is a full row of plain numbers."""
        if any(mark in text for mark in "#%/") and any(
            mark in "\n" + text for mark in ("\n#", "\n%", "\n//")
        ):
            return None
        types = {str(k): pa.float64() for k in selection.users}
        types |= {str(k): pa.string() for k in selection.texts}
        spare = [str(k) for k in range(len(self.names), self.full_width)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text.encode()),
                pyarrow.csv.ReadOptions(
                    column_names=[str(k) for k in range(max(self.full_width, len(self.names)))],
                    use_threads=False,
                    block_size=1 << 18,  # Stays in cache.
                ),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter),
                pyarrow.csv.ConvertOptions(
                    column_types=types | dict.fromkeys(spare, pa.null()),
                    include_columns=[*types, *spare],
                    null_values=[
                        *([] if self.delimiter == " " else [""]),
                        *(self.options.missing or ()),
                    ],
                    decimal_point=self.decimal,
                ),
            )
        except pa.ArrowException:
            return None
        users = table.columns[: len(selection.users)]
        if len(table) != len(lines):
            return None
        values = np.empty((len(table), len(users)), order="F")
        for k, column in enumerate(users):
            np.concatenate(
                [chunk.to_numpy(zero_copy_only=False) for chunk in column.chunks], out=values[:, k]
            )
        if all(column.null_count for column in users) and np.isnan(values).all(1).any():
            return None  # A row of delimiters alone is blank, and no empty cell.
        texts = (table[str(k)].combine_chunks() for k in selection.texts)
        return Block(values, [pc.utf8_trim_whitespace(column) for column in texts], lines)
