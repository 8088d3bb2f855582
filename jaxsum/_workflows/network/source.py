"""The places where a network's users may stand, and the drops that are drawn from them."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxsum._model.choices import MAX_USERS, check_count
from jaxsum._reading.arrays import ArrayTable, Stored
from jaxsum._reading.formats import as_damage, as_table, open_input
from jaxsum._reading.inputs import Input
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.rows import Rows
from jaxsum._reading.table import Table
from jaxsum._runner.job import Chunk, Piece, Source, Survey
from jaxsum._workflows.axes import MOST_SCENARIO_VALUES
from jaxsum._workflows.sources import DEFAULT_USERS, MOST_DROPS, distinct_rows

_ADVICE = "Name the cells with --cell-columns {} (or 'all'), and any labels with --label-column"


class Places(NamedTuple):
    """All that the file holds: the rows of a table, or the pixels of a map."""

    gains: np.ndarray
    """`[places, cells]`."""
    labels: pa.Array | None
    cell_names: tuple[str, ...] | None
    map_shape: tuple[int, ...] | None


def read_places(source: Any, options: ReadOptions) -> tuple[Places, Rows]:
    """A table with a user a row and a cell a column, or a map `[cells, y, x]`."""
    with open_input(source, options) as (content, file, options):
        return _places(content, file, options)


def _places(
    content: Table | Stored, file: Input | None, options: ReadOptions
) -> tuple[Places, Rows]:
    map_shape = None
    if isinstance(content, Stored) and len(content.shape) == 3 and 0 not in content.shape:
        options.refuse(["label_column"], "to a map")
        map_shape = content.shape[1:]
        with as_damage(content.source):
            pixels = content.whole().reshape(content.shape[0], -1).T
        content = ArrayTable(Stored.of(content.source, pixels)._replace(notes=content.notes))
        content.row_word, content.usual_unit = "pixel", "gain"
        options = dataclasses.replace(options, user_columns=options.user_columns or ("all",))
    rows = Rows(as_table(content), file, options, _ADVICE)
    rows.watch()
    gains, labels = rows.whole("a network")
    names = tuple(rows.table.names[k] for k in rows.selection.users)
    if map_shape and "gain" in rows.unit and options.values is None:
        rows.table.notes.append("took the map as [cells, y, x] of linear gains")
    return Places(gains, labels, names if any(names) else None, map_shape), rows


class Drops(Source):
    """All covered places as one drop, or random drops of distinct ones."""

    def __init__(self, places: Places, rows: Rows, users: Any, drops: Any, seed: int) -> None:
        self.places, self._rows, self._seed = places, rows, seed
        self.name, self.unit, self.notes = rows.table.source, rows.unit, (*rows.table.notes,)
        self._covered = np.flatnonzero(places.gains.any(1))
        self.is_random = users is not None or drops is not None
        self.cells, available = places.gains.shape[1], len(self._covered)
        kind = "pixels" if places.map_shape else "rows"
        if not available:
            raise rows.table.fault("no cell reaches any user")
        if uncovered := len(places.gains) - available:
            self.notes += (f"left out {uncovered:,} {kind} that no cell reaches",)
        self.drops = 1 if drops is None else check_count("--drops", drops, 1, MOST_DROPS)
        usual = min(available, DEFAULT_USERS * self.cells) if self.is_random else available
        self.users = usual if users is None else check_count("--users", users, 1)
        if self.users > available:
            raise rows.table.fault(f"{available:,} {kind} are too few for --users {self.users:,}")
        if self.users * self.cells > MOST_SCENARIO_VALUES:
            raise self._crowded(f"{self.users:,} users in {self.cells:,} cells are too many")
        self.most_in_a_cell = 0

    def _crowded(self, problem: str) -> ValueError:
        return self._rows.table.fault(
            f"{problem}. Draw fewer with --users, and repeat with --drops"
        )

    def _origins(self, size: int) -> Iterator[tuple[int, np.ndarray]]:
        if not self.is_random:
            yield 0, self._covered[None]
            return
        for start in range(0, self.drops, size):
            count, pool = min(size, self.drops - start), len(self._covered)
            chosen = distinct_rows(self._seed, start, count, self.users, pool)
            yield start, self._covered[np.sort(chosen)]

    def survey(self) -> Survey:
        serving = self.places.gains.argmax(1)
        for _, origins in self._origins(max(1, (1 << 18) // max(self.users, self.cells))):
            positions = serving[origins] + self.cells * np.arange(len(origins))[:, None]
            self.most_in_a_cell = max(
                self.most_in_a_cell, int(np.bincount(positions.ravel()).max())
            )
        if self.most_in_a_cell > MAX_USERS:
            most = f"{self.most_in_a_cell:,} users, past the limit of {MAX_USERS:,}"
            raise self._crowded(f"a cell has {most}")
        strongest = self.places.gains.max(1)[self._covered]
        return Survey(self.drops, float(strongest.max() / strongest.min()))

    def chunks(self, size: int) -> Iterator[Piece]:
        labels = self.places.labels
        for start, origins in self._origins(size):
            own = None if labels is None else labels.take(origins.ravel())
            yield Chunk(start, self.places.gains[origins], own, origins=origins)

    def fingerprint(self) -> dict[str, Any]:
        drawn = {"drops": self.drops, "seed": self._seed} if self.is_random else {}
        return self._rows.fingerprint() | {"users": self.users} | drawn
