"""Where a sweep's scenarios come from. A scenario depends on its index, and on no chunk size."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsum._model.choices import CELL_KM, MAX_USERS, PATH_LOSS_EXPONENT, check_count
from jaxsum._reading.arrow import is_frame
from jaxsum._reading.formats import as_table, open_input
from jaxsum._reading.inputs import Input
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.rows import Rows
from jaxsum._reading.table import Table, shown
from jaxsum._runner.job import Chunk, Piece, Source, Survey

DEFAULT_USERS, DEFAULT_DROPS = 10, 1000
MOST_DROPS = 10**15


class RandomDrops(Source):
    """Cells like the paper's."""

    is_random = True

    def __init__(self, drops: int, users: int, seed: int) -> None:
        self.drops, self.users, self.seed = drops, users, seed
        self.name = "random drops"

    def survey(self) -> Survey:
        return Survey(self.drops, (CELL_KM[1] / CELL_KM[0]) ** PATH_LOSS_EXPONENT)

    def chunks(self, size: int) -> Iterator[Piece]:
        for start in range(0, self.drops, size):
            yield RandomCells(start, min(size, self.drops - start), self.users, self.seed)

    def fingerprint(self) -> dict[str, Any]:
        return {"drops": self.drops, "users": self.users, "seed": self.seed}


class FromRows(Source):
    """Scenarios that are made of a table's rows."""

    def __init__(self, rows: Rows, users: int) -> None:
        self._rows, self.users, self.measure = rows, users, rows.measure
        self.name, self.unit, self.notes = rows.table.source, rows.unit, (*rows.table.notes,)

    def survey(self) -> Survey:
        scenarios, spread = 0, 1.0
        for chunk in self.chunks(max(1, (1 << 18) // self.users)):
            scenarios += len(chunk)
            spread = max(spread, _spread(chunk.load().gains))
        return Survey(scenarios, spread)

    def fingerprint(self) -> dict[str, Any]:
        found = self._rows.fingerprint() | {"users": self.users}
        table = self._rows.table
        if self.is_frame and len(self._rows.selection.users) == len(table.names) - table.indices:
            return {"user_columns": ("all",)} | found if "column" not in found else found
        return found


class TableRows(FromRows):
    """A scenario in each row of a table, or in each group of `group` rows of one column."""

    def __init__(self, rows: Rows, group: int | None) -> None:
        super().__init__(rows, group or len(rows.selection.users))
        self._group = group
        if group is None and self.users == 1:
            self.notes += ("took each row as a cell of one user (to group rows, pass --users)",)

    def survey(self) -> Survey:
        self._rows.watch()
        return super().survey()

    def chunks(self, size: int) -> Iterator[Piece]:
        batches = _in_batches(self._rows.blocks(), size * (self._group or 1))
        for index, (gains, labels) in enumerate(batches):
            padding = -gains.size % self.users
            if self._group is not None:
                gains = np.pad(gains[:, 0], (0, padding)).reshape(-1, self.users)
            yield Chunk(index * size, gains, labels, padding)


class NamedGroups(FromRows):
    """A scenario for each value of a column, in the order in which they first appear."""

    def __init__(self, rows: Rows) -> None:
        rows.watch()
        gains, names = rows.whole("--group-by. Sort it into groups of one size, and pass --users")
        assert names is not None
        groups = pc.utf8_trim_whitespace(names).dictionary_encode()
        member, self._names = groups.indices.to_numpy(), groups.dictionary
        sizes, column = np.bincount(member), rows.selection.label
        if (blank := pc.index(self._names, "").as_py()) >= 0:
            row = int(np.argmax(member == blank)) + 1
            raise rows.table.fault(
                f"row {row} of the data names no group. Fill it in", None, column
            )
        if sizes.max() > MAX_USERS:
            name = shown(self._names[int(sizes.argmax())].as_py())
            problem = f"{name} has {sizes.max():,} users, past the limit of {MAX_USERS:,}"
            raise rows.table.fault(problem, column=column)
        super().__init__(rows, int(sizes.max()))
        self._gains = gains[np.argsort(member, kind="stable"), 0]
        self._bounds = np.append(0, np.cumsum(sizes))

    def chunks(self, size: int) -> Iterator[Piece]:
        for start in range(0, len(self._names), size):
            bounds = self._bounds[start : start + size + 1]
            is_user = np.arange(self.users) < np.diff(bounds)[:, None]
            gains = np.zeros(is_user.shape)
            gains[is_user] = self._gains[bounds[0] : bounds[-1]]
            yield Chunk(start, gains, self._names[start : start + size], int((~is_user).sum()))


class RandomGroups(FromRows):
    """Scenarios of distinct rows, drawn from one column."""

    is_random = True

    def __init__(self, rows: Rows, users: int, drops: int, seed: int) -> None:
        super().__init__(rows, users)
        self._drops, self._seed = drops, seed
        rows.watch()
        self._pool = rows.whole("random groups. Drop --drops to take consecutive ones")[0][:, 0]
        if len(self._pool) < users:
            raise rows.table.fault(f"{len(self._pool)} rows are too few for --users {users}")

    def survey(self) -> Survey:
        return Survey(self._drops, _spread(self._pool[None]))

    def chunks(self, size: int) -> Iterator[Piece]:
        for start in range(0, self._drops, size):
            count = min(size, self._drops - start)
            rows = distinct_rows(self._seed, start, count, self.users, len(self._pool))
            yield Chunk(start, self._pool[rows])

    def fingerprint(self) -> dict[str, Any]:
        return super().fingerprint() | {"drops": self._drops, "seed": self._seed}


def _spread(gains: np.ndarray) -> float:
    return float(np.max(gains.max(1) / np.where(gains > 0, gains, np.inf).min(1)))


def _in_batches(blocks: Iterator[tuple[np.ndarray, Any]], size: int) -> Iterator[tuple[Any, Any]]:
    """The same rows and labels, `size` at a time."""
    held: list[tuple[np.ndarray, Any]] = []
    wanted = size

    def joined() -> tuple[Any, Any]:
        gains, labels = zip(*held, strict=True)
        return np.concatenate(gains), None if labels[0] is None else pa.concat_arrays(labels)

    for gains, labels in blocks:
        while len(gains):
            held.append((gains[:wanted], None if labels is None else labels[:wanted]))
            gains, labels = gains[wanted:], None if labels is None else labels[wanted:]
            if (wanted := wanted - len(held[-1][0])) == 0:
                yield joined()
                held, wanted = [], size
    if held:
        yield joined()


@contextlib.contextmanager
def open_source(
    given: Any, options: ReadOptions, users: int | None, drops: int | None, seed: int
) -> Iterator[Source]:
    """The scenarios of a path, "-" for standard input, a table, an array, or None for random."""
    users = None if users is None else check_count("--users", users, 1, MAX_USERS)
    drops = None if drops is None else check_count("--drops", drops, 1, MOST_DROPS)
    if given is None:
        options.refuse(list(options.given()), "to random drops, only to a file")
        yield RandomDrops(drops or DEFAULT_DROPS, users or DEFAULT_USERS, seed)
        return
    with open_input(given, options) as (content, file, options):
        source = _rows_of(as_table(content), file, options, users, drops, seed)
        source.is_frame = is_frame(given)
        yield source


def _rows_of(
    table: Table,
    file: Input | None,
    options: ReadOptions,
    users: int | None,
    drops: int | None,
    seed: int,
) -> Source:
    flag = "--users" if users is not None else "--drops" if drops is not None else None
    if options.group_by is not None:
        if flag:
            raise ValueError(f"--group-by and {flag} each form the scenarios: drop one")
        return NamedGroups(Rows(table, file, options))
    if options.column is None and not flag:
        return TableRows(Rows(table.as_scenario_rows(), file, options), None)
    if options.column is None and len((table := table.as_user_rows()).names) > 1:
        raise table.fault(
            f"{flag} groups the rows of one column. Name it with --column, or drop the flag to "
            "take each row as a scenario"
        )
    rows, users = Rows(table, file, options), users or DEFAULT_USERS
    return TableRows(rows, users) if drops is None else RandomGroups(rows, users, drops, seed)


@dataclasses.dataclass(frozen=True)
class RandomCells:
    """Cells like the paper's, with each user at a uniformly random distance."""

    start: int
    count: int
    users: int
    seed: int

    def __len__(self) -> int:
        return self.count

    def load(self) -> Chunk:
        """Draw the cells."""
        near, far = CELL_KM
        distance = near + (far - near) * _uniform(self.seed, self.start, self.count, self.users)
        # Unlike `power`, products round alike on every machine, and are far quicker.
        gains = 1 / distance
        for _ in range(PATH_LOSS_EXPONENT - 1):
            gains /= distance
        return Chunk(self.start, gains)


def _uniform(seed: int, start: int, count: int, users: int) -> np.ndarray:
    """Numbers in [0, 1) from PCG64's raw bits, which NumPy promises never to change."""
    bits = np.random.PCG64(seed).advance(start * users)
    return np.asarray((bits.random_raw((count, users)) >> 11) * 2.0**-53)


def distinct_rows(seed: int, start: int, count: int, users: int, pool: int) -> np.ndarray:
    """`[count, users]`: for each scenario from `start`, different rows out of `pool`."""
    # Floyd's sampling: a row that was drawn already gives way to the newest one allowed.
    newest = np.arange(pool - users, pool)
    rows = (_uniform(seed, start, count, users) * (newest + 1)).astype(np.int64)
    if users > 16 * count:  # A set is quicker than comparing each with all before it.
        return np.array([_without_repeats(row, pool - users) for row in rows.tolist()])
    for k in range(1, users):
        rows[(rows[:, :k] == rows[:, k, None]).any(1), k] = newest[k]
    return rows


def _without_repeats(rows: list[int], first_newest: int) -> list[int]:
    taken: dict[int, None] = {}
    for newest, row in enumerate(rows, first_newest):
        taken[newest if row in taken else row] = None
    return list(taken)
