"""A program of one drop, run on many. Every number is data, so only new shapes compile."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsum._backend.devices import Devices, pinned_settings
from jaxsum._backend.threads import on_threads

_ROUND_COUNTS = (1, 2, 5, 10, 50, 100, 250)
_PARTS_A_THREAD = 4  # So that the threads end together.


class LinksWork(NamedTuple):
    """`program(links, cells, shared, own[k], *static)` for each of some drops, at full load."""

    program: Callable[..., Any]
    snr_db: float
    """That of the strongest cell."""
    shared: Any
    own: Any
    precision: str
    static: tuple[Hashable, ...] = ()
    tile: int = 1
    """The drops that one call takes together."""


def in_precision(values: Any, precision: Any) -> np.ndarray:
    """A NumPy array in this precision. Whole numbers and booleans stay as they are."""
    return np.asarray(values, precision if np.asarray(values).dtype.kind == "f" else None)


def round_tile(most: int) -> int:
    """Up to so many drops. People ask for round numbers of them, which such tiles divide."""
    return max(count for count in _ROUND_COUNTS if count <= max(most, 1))


def run_on_drops(
    devices: Devices,
    program: Callable[..., Any],
    static: tuple[Hashable, ...],
    own: Any,
    shared: Any,
    tile: int,
    precision: str,
    threads: int = 1,
) -> Any:
    """`program(own[k], shared, *static)` for each row k of the tree `own`.

    One drop's kernels are too short to keep several cores busy, so `threads` each take some tiles.
    """
    own, shared = jax.tree.map(lambda array: in_precision(array, precision), (own, shared))
    count = len(jax.tree.leaves(own)[0])
    parts = 1 if threads == 1 else _PARTS_A_THREAD * threads
    length = tile * -(-count // (tile * parts))

    def from_row(first: int) -> Any:
        def rows_at(row: np.ndarray) -> Any:
            return jax.tree.map(lambda x: x[first + row], own)

        rows = min(length, count - first)
        with pinned_settings(precision):
            return devices.run(_each, (program, *static), rows_at, rows, tile, (shared,))

    if length >= count:
        return from_row(0)
    found = on_threads(from_row, range(0, count, length), threads)
    return jax.tree.map(lambda *each: np.concatenate(each), *found)


def _each(own: Any, shared: Any, program: Callable[..., Any], *static: Any) -> Any:
    if len(jax.tree.leaves(own)[0]) == 1:
        found = program(jax.tree.map(lambda array: array[0], own), shared, *static)
        return jax.tree.map(lambda array: array[None], found)
    return jax.vmap(lambda row: program(row, shared, *static))(own)
