"""Where a sweep's scenarios come from. A scenario depends on its index, and on no chunk size."""

import abc
import contextlib
import dataclasses
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxsum._model.choices import CELL_KM, MAX_USERS, PATH_LOSS_EXPONENT, check_count
from jaxsum._reading import limits
from jaxsum._reading.arrays import in_memory
from jaxsum._reading.columns import check_no_totals, select_columns
from jaxsum._reading.formats import TEXT_OPTIONS, as_damage, open_table
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.quantities import Quantity
from jaxsum._reading.table import Table

DEFAULT_USERS, DEFAULT_DROPS = 10, 1000


class Chunk(NamedTuple):
    """Consecutive scenarios."""

    start: int
    gains: np.ndarray
    """`[scenarios, users]`."""
    labels: pa.Array | None = None
    padding: int = 0
    """Zeros that fill up a short last group, and stand for no row of the input."""


class Survey(NamedTuple):
    """What a first pass over the whole input finds."""

    scenarios: int
    spread: float
    """The largest ratio between two gains of one scenario."""


class Source(abc.ABC):
    """Scenarios of `users` users."""

    users: int
    name: str
    unit = "gain"
    is_random = False
    notes: tuple[str, ...] = ()

    @abc.abstractmethod
    def survey(self) -> Survey:
        """Check every value, so that a sweep that starts can also finish."""

    @abc.abstractmethod
    def chunks(self, size: int) -> Iterator[Chunk]:
        """All scenarios, `size` at a time."""

    @abc.abstractmethod
    def fingerprint(self) -> dict[str, Any]:
        """What changes if the scenarios do."""


def _uniform_chunks(seed: int, drops: int, users: int, size: int) -> Iterator[tuple[int, Any]]:
    """Numbers in [0, 1) from PCG64's raw bits, which NumPy promises never to change."""
    bits = np.random.PCG64(seed)
    for start in range(0, drops, size):
        yield start, (bits.random_raw((min(size, drops - start), users)) >> 11) * 2.0**-53


class RandomDrops(Source):
    """Cells like the paper's, with each user at a uniformly random distance."""

    is_random = True

    def __init__(self, drops: int, users: int, seed: int) -> None:
        self.drops, self.users, self.seed = drops, users, seed
        self.name = "random drops"

    def survey(self) -> Survey:
        return Survey(self.drops, (CELL_KM[1] / CELL_KM[0]) ** PATH_LOSS_EXPONENT)

    def chunks(self, size: int) -> Iterator[Chunk]:
        near, far = CELL_KM
        for start, uniform in _uniform_chunks(self.seed, self.drops, self.users, size):
            # Unlike `power`, products round alike on every machine, and are far quicker.
            distance = near + (far - near) * uniform
            gains = 1 / distance
            for _ in range(PATH_LOSS_EXPONENT - 1):
                gains /= distance
            yield Chunk(start, gains)

    def fingerprint(self) -> dict[str, Any]:
        return {"drops": self.drops, "users": self.users, "seed": self.seed}


class TableRows(Source):
    """A scenario in each row of a table, or in each group of `group` rows of one column."""

    def __init__(self, table: Table, content: Any, options: ReadOptions, group: int | None) -> None:
        self._table, self._content, self._options, self._group = table, content, options, group
        self._selection = select_columns(table, options)
        self._quantity = Quantity(table, self._selection, options)
        self.users = group or len(self._selection.users)
        self.name, self.unit, self.notes = table.source, self._quantity.unit, (*table.notes,)
        if group is None and self.users == 1:
            self.notes += ("took each row as a cell of one user (to group rows, pass --users)",)

    def blocks(self) -> Iterator[tuple[np.ndarray, pa.Array | None]]:
        """The table's rows as gains, with their labels."""
        with as_damage(self.name):
            for block in self._table.blocks(self._selection):
                if self._options.label_column is None:
                    check_no_totals(self._table, block, self._selection.label)
                yield self._quantity.gains(block), block.labels

    def survey(self) -> Survey:
        scenarios, spread = 0, 1.0
        for chunk in self.chunks(max(1, (1 << 18) // self.users)):
            scenarios += len(chunk.gains)
            spread = max(spread, _spread(chunk.gains))
        return Survey(scenarios, spread)

    def chunks(self, size: int) -> Iterator[Chunk]:
        batches = _in_batches(self.blocks(), size * (self._group or 1))
        for index, (gains, labels) in enumerate(batches):
            padding = -gains.size % self.users
            if self._group is not None:
                gains = np.pad(gains[:, 0], (0, padding)).reshape(-1, self.users)
            yield Chunk(index * size, gains, labels, padding)

    def fingerprint(self) -> dict[str, Any]:
        if isinstance(self._content, Path):
            with self._content.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256")
        else:
            digest = hashlib.sha256()
            for gains, _ in self.blocks():
                digest.update(gains.tobytes())
        found = {"sha256": digest.hexdigest(), "users": self.users, "values": self.unit}
        return self._options.given() | found


class RandomGroups(Source):
    """Scenarios of distinct rows, drawn from one column."""

    is_random = True

    def __init__(self, rows: TableRows, drops: int, seed: int) -> None:
        self._rows, self._drops, self._seed = rows, drops, seed
        self.users, self.name, self.unit, self.notes = rows.users, rows.name, rows.unit, rows.notes
        pieces, count = [], 0
        for gains, _ in rows.blocks():
            pieces.append(gains[:, 0])
            if (count := count + len(gains)) > limits.LOADED_VALUES:
                raise ValueError(
                    f"{self.name}: it has more than {limits.LOADED_VALUES:,} rows, the limit for "
                    "random groups. Drop --drops to take consecutive ones"
                )
        if count < self.users:
            raise ValueError(f"{self.name}: {count} rows are too few for --users {self.users}")
        self._pool = np.concatenate(pieces)

    def survey(self) -> Survey:
        return Survey(self._drops, _spread(self._pool[None]))

    def chunks(self, size: int) -> Iterator[Chunk]:
        for start, uniform in _uniform_chunks(self._seed, self._drops, self.users, size):
            # Floyd's sampling: a row that was drawn already gives way to the newest one allowed.
            newest = np.arange(len(self._pool) - self.users, len(self._pool))
            rows = (uniform * (newest + 1)).astype(np.int64)
            for k in range(1, self.users):
                rows[(rows[:, :k] == rows[:, k, None]).any(1), k] = newest[k]
            yield Chunk(start, self._pool[rows])

    def fingerprint(self) -> dict[str, Any]:
        return self._rows.fingerprint() | {"drops": self._drops, "seed": self._seed}


def _spread(gains: np.ndarray) -> float:
    return float(np.max(gains.max(1) / np.where(gains > 0, gains, np.inf).min(1)))


def _in_batches(blocks: Iterator[tuple[np.ndarray, Any]], size: int) -> Iterator[tuple[Any, Any]]:
    """The same rows and labels, `size` at a time."""
    held: list[tuple[np.ndarray, Any]] = []
    room = size

    def joined() -> tuple[Any, Any]:
        gains, labels = zip(*held, strict=True)
        return np.concatenate(gains), None if labels[0] is None else pa.concat_arrays(labels)

    for gains, labels in blocks:
        while len(gains):
            held.append((gains[:room], None if labels is None else labels[:room]))
            gains, labels = gains[room:], None if labels is None else labels[room:]
            if (room := room - len(held[-1][0])) == 0:
                yield joined()
                held, room = [], size
    if held:
        yield joined()


@contextlib.contextmanager
def open_source(
    given: Any, options: ReadOptions, users: int | None, drops: int | None, seed: int
) -> Iterator[Source]:
    """The scenarios of a path, of "-" for standard input, of an array, or of None for random."""
    users = None if users is None else check_count("--users", users, 1, MAX_USERS)
    drops = None if drops is None else check_count("--drops", drops, 1, 10**15)
    if given is None:
        options.refuse(list(options.given()), "to random drops, only to a file")
        yield RandomDrops(drops or DEFAULT_DROPS, users or DEFAULT_USERS, seed)
    elif isinstance(given, str | os.PathLike):
        name = "standard input" if os.fspath(given) == "-" else os.fspath(given)
        with _as_regular_file(given) as path:
            yield _rows_of(open_table(path, name, options), path, options, users, drops, seed)
    else:
        options.refuse([*TEXT_OPTIONS, "dataset"], "to an array")
        columns = options.user_columns or (None if options.column else ("all",))
        options = dataclasses.replace(
            options, values=options.values or "gain", user_columns=columns
        )
        table = in_memory("the array", np.asanyarray(given))
        yield _rows_of(table, None, options, users, drops, seed)


@contextlib.contextmanager
def _as_regular_file(given: Any) -> Iterator[Path]:
    """A pipe can be read only once, so it is copied."""
    is_stdin, path = os.fspath(given) == "-", Path(given)
    if not is_stdin and (path.is_file() or path.is_dir()):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="jaxsum-") as folder:
        copy = Path(folder, "input")
        stream = contextlib.nullcontext(sys.stdin.buffer) if is_stdin else path.open("rb")
        with stream as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target)
        yield copy


def _rows_of(
    table: Table,
    content: Any,
    options: ReadOptions,
    users: int | None,
    drops: int | None,
    seed: int,
) -> Source:
    grouped = users is not None or drops is not None
    if options.column is None and not (grouped and len(table.names) == 1):
        if grouped:
            raise table.fault(
                f"--{'drops' if users is None else 'users'} groups the rows of one column. Name "
                "it with --column, or drop the flag to take each row as a scenario"
            )
        return TableRows(table.as_scenario_rows(), content, options, None)
    rows = TableRows(table, content, options, users or DEFAULT_USERS)
    return rows if drops is None else RandomGroups(rows, drops, seed)
