"""What every format's reader offers."""

import abc
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

SAMPLE_ROWS = 200
# A number such as #12 is a label, and #N/A or #DIV/0! is a spreadsheet's error.
_COMMENT = re.compile(r"\s*(#(?!\d|N/A|[A-Z/0]+[!?]\s*$)|%|//)")


class Selection(NamedTuple):
    """The columns to read, counted from 0."""

    users: tuple[int, ...]
    label: int | None = None
    remarks: tuple[int, ...] = ()
    """Other text, which may show that a row is no data."""

    @property
    def texts(self) -> tuple[int, ...]:
        """The columns that are read as text, the labels first."""
        return self.remarks if self.label is None else (self.label, *self.remarks)


class Row(NamedTuple):
    """A row of text that is not blank."""

    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return _COMMENT.match(self.cells[0]) is not None

    @property
    def filled(self) -> list[str]:
        return [cell.strip() for cell in self.cells if cell.strip()]


class Block(NamedTuple):
    """Some consecutive rows."""

    values: np.ndarray
    """`[rows, users]`, float64, and NaN for an absent user."""
    texts: list[pa.Array]
    """The columns that `Selection.texts` names."""
    lines: Sequence[int]
    """Where each row stands in the file, from 1."""


class Table(abc.ABC):
    """Rows and columns that can be read any number of times."""

    row_word = "row"
    aliases: Sequence[str] = ()
    """If any, a second name for each column, by which a flag may call it."""
    may_hide_words = False
    """Whether a column that starts with numbers may go on with text."""
    first_may_be_label = True
    """Whether a row that starts with a comment's mark may be data under a label such as #A."""
    indices = 0
    """The first columns, which the format itself says are labels."""
    usual_unit: str | None = None
    """What its numbers are if nothing says so. A file has none."""
    geometry: tuple[int, ...] = ()
    """The two columns that the format itself says are each row's place."""
    marks: tuple[float, ...] = ()
    """The numbers that the format itself uses for an absent user."""

    def __init__(self, source: str, names: Sequence[str], sample: list[list[str]]) -> None:
        self.source = source
        self.names = list(names)
        """Empty for a column without one."""
        self.sample = sample
        """The first rows of data, as text."""
        self.decimal = "."
        self.notes: list[str] = []
        """Choices that the reader made, which the user should be told of."""

    @abc.abstractmethod
    def blocks(self, selection: Selection) -> Iterator[Block]:
        """All rows, in order."""

    def text_rows(self) -> Iterator[Row]:
        """All rows of data, as text."""
        raise self.fault("it has no named columns. Save it as CSV or Parquet, with a header")

    def as_scenario_rows(self) -> "Table":
        """The table, with a scenario in each row."""
        return self

    def as_user_rows(self) -> "Table":
        """The table, with a vector standing as a column."""
        return self

    def heading(self, column: int) -> str:
        """A column, as a message names it."""
        name = self.names[column] if column < len(self.names) else ""
        return f"column {column + 1} ({shown(name)})" if name else f"column {column + 1}"

    def fault(self, problem: str, line: int | None = None, column: int | None = None) -> ValueError:
        """An error that says where the `problem` is."""
        place = [self.source]
        place += [] if line is None else [f"{self.row_word} {line}"]
        place += [] if column is None else [self.heading(column)]
        return ValueError(f"{', '.join(place)}: {problem}")


def shown(text: str) -> str:
    """A user's text in a message: quoted, short, and with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Sequence[str]) -> str:
    """Several of a user's texts, as a message shows them."""
    return ", ".join(map(shown, names[:20])) + (", ..." if len(names) > 20 else "")


def folded(name: str) -> str:
    """A name without regard to spaces or letter case."""
    return "".join(name.casefold().split())


def pick_dataset(source: str, names: Sequence[str], wanted: str | None, kind: str) -> str:
    """The `wanted` array or sheet, or else the only one."""
    if not names:
        raise ValueError(f"{source}: found no {kind} with numbers in it")
    if wanted is None:
        matches, problem = list(names), f"there are {len(names)} {kind}s"
    else:
        similar = [name for name in names if folded(name) == folded(wanted)]
        matches = [wanted] if wanted in names else similar
        problem = f"found no {kind} {shown(wanted)} with numbers in it"
    if len(matches) != 1:
        raise ValueError(f"{source}: {problem}. Pick one of {listed(names)} with --dataset NAME")
    return matches[0]
