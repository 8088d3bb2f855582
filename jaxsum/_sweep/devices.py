"""Run a program on rows, in tiles of one fixed shape that are spread over the local devices.

XLA rounds differently in programs of different shapes. With one shape, a row's last digits do not
depend on the sweep's length, its chunks or its devices, and nothing compiles twice.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsum._model.layout import current_layout


def describe_devices() -> str:
    """Such as "cpu" or "4 × NVIDIA H100"."""
    devices = jax.local_devices()
    return f"{len(devices)} × " * (len(devices) > 1) + devices[0].device_kind


def tile_rows(users: int, draws: int | None = None) -> int:
    """Rows a tile: a power of two. A simulated row is as much work as `draws` exact ones."""
    rows = current_layout().tile // (max(users, 16) * (draws or 1))
    return min(1 << max(0, rows.bit_length() - 1), 64 if draws else rows or 1)


def run_in_tiles(
    program: Callable[..., Any],
    static: tuple[Hashable, ...],
    rows_at: Callable[[np.ndarray], Any],
    count: int,
    tile: int,
) -> Any:
    """`program(rows, *static)` for `count` rows, which `rows_at(indices)` supplies."""
    devices = tuple(jax.local_devices())
    compiled, sharding = _sharded(program, static, devices)
    results = []
    for start in range(0, count, tile * len(devices)):
        index = np.minimum(np.arange(start, start + tile * len(devices)), count - 1)
        results.append(compiled(jax.device_put(rows_at(index), sharding)))
        jax.block_until_ready(results[-3:-2])  # Two tiles in the queue keep the devices busy.
    return jax.tree.map(lambda *tiles: np.concatenate(tiles)[:count], *results)


@functools.cache
def _sharded(
    program: Callable[..., Any], static: tuple[Hashable, ...], devices: tuple[Any, ...]
) -> tuple[Callable[[Any], Any], NamedSharding]:
    mesh, by_row = Mesh(np.array(devices), ("rows",)), PartitionSpec("rows")
    each = jax.shard_map(
        lambda rows: program(rows, *static),
        mesh=mesh,
        in_specs=by_row,
        out_specs=by_row,
        check_vma=False,
    )
    return jax.jit(each), NamedSharding(mesh, by_row)
