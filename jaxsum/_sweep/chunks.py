"""Consecutive scenarios: held in memory, or drawn wherever they are needed."""

import dataclasses
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from jaxsum._model.choices import CELL_KM, PATH_LOSS_EXPONENT


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Scenarios in memory."""

    start: int
    gains: np.ndarray
    """`[scenarios, users]`, or for networks `[scenarios, users, cells]`."""
    labels: pa.Array | None = None
    """One for each scenario, or in a network for each user."""
    padding: int = 0
    """Zeros that fill up a short group, and stand for no row of the input."""
    origins: np.ndarray | None = None
    """`[scenarios, users]`: where a network's users stand in the input."""

    def __len__(self) -> int:
        return len(self.gains)

    def load(self) -> "Chunk":
        """Itself."""
        return self


@dataclasses.dataclass(frozen=True)
class Undrawn:
    """Cells like the paper's, with each user at a uniformly random distance."""

    start: int
    count: int
    users: int
    seed: int

    def __len__(self) -> int:
        return self.count

    def load(self) -> Chunk:
        """Draw them."""
        near, far = CELL_KM
        distance = near + (far - near) * _uniform(self.seed, self.start, self.count, self.users)
        # Unlike `power`, products round alike on every machine, and are far quicker.
        gains = 1 / distance
        for _ in range(PATH_LOSS_EXPONENT - 1):
            gains /= distance
        return Chunk(self.start, gains)


Piece: TypeAlias = Chunk | Undrawn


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
        return np.array([_without_repeats(x, pool - users) for x in rows.tolist()])
    for k in range(1, users):
        rows[(rows[:, :k] == rows[:, k, None]).any(1), k] = newest[k]
    return rows


def _without_repeats(rows: list[int], first_newest: int) -> list[int]:
    taken: dict[int, None] = {}
    for newest, row in enumerate(rows, first_newest):
        taken[newest if row in taken else row] = None
    return list(taken)
