"""Run a kernel over a broadcast batch, a chunk at a time, with the batch axis last."""

import math
from collections.abc import Callable, Collection, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jaxsum._machine.fusion import kept_apart, stored
from jaxsum._machine.layout import TILE_LANES, on_cpu
from jaxsum._machine.lines import lanes_last


def map_chunks(
    kernel: Callable[..., Sequence[Array]],
    arrays: Sequence[Array],
    batch_rank: int,
    results: Sequence[ShapeDtypeStruct],
    chunk: int,
    shared: Collection[int],
) -> list[Array]:
    """The kernel takes `[*core, B]` and gives `[*core, B]`, which become `[*batch, *core]`.

    The arrays at `shared` are the same for all rows, and arrive as `[*core, 1]`.
    """
    shape = np.broadcast_shapes(*(x.shape[:batch_rank] for x in arrays))
    total = math.prod(shape)
    flat = [jnp.zeros((total, *x.shape), x.dtype) for x in results]
    trips = -(-total // chunk)
    size = -(-total // max(trips, 1))
    spare = _spare_lanes(size) if on_cpu() and trips else 0
    if trips > 1:
        size, spare = size + spare, 0

    def run(start: Array | int) -> list[Array]:
        taken = (_take(x, shape, start, 1 if i in shared else size) for i, x in enumerate(arrays))
        padded = (x if i in shared else _padded(x, spare) for i, x in enumerate(taken))
        return [jnp.moveaxis(x[..., :size], -1, 0) for x in kernel(*padded)]

    def fill(trip: Array, flat: list[Array]) -> list[Array]:
        # The last chunk overlaps its neighbour, which spares a padded copy of the arguments.
        start = jnp.minimum(trip * size, total - size)
        # Fused into the copy, the kernel's last steps would not be vectorised.
        parts = kept_apart(lambda: run(start), start >= 0)
        return [
            lax.dynamic_update_slice_in_dim(*x, start, 0) for x in zip(flat, parts, strict=True)
        ]

    if trips:
        flat = run(0) if trips == 1 else lax.fori_loop(0, trips, fill, flat)
    return [x.reshape(shape + x.shape[1:]) for x in flat]


def _spare_lanes(size: int) -> int:
    """Those that make an odd number of tiles, or an array's lines would compete in the cache."""
    if size >= 16 * TILE_LANES:
        return (-(-size // TILE_LANES) | 1) * TILE_LANES - size
    return 0 if size % 256 else 16


def _padded(array: Array, spare: int) -> Array:
    return jnp.concatenate([array, array[..., :spare]], -1) if spare else array


def _take(array: Array, shape: tuple[int, ...], start: Array | int, size: int) -> Array:
    """Rows `start` to `start + size` of `array` broadcast to `shape`, which is never built."""
    own, core = array.shape[: len(shape)], array.shape[len(shape) :]
    flat = array.reshape(math.prod(own), *core)
    if len(flat) == 1:
        rows = jnp.broadcast_to(flat, (size, *core))
    elif own == shape:
        rows = lax.dynamic_slice_in_dim(flat, start, size)
    else:
        position = jnp.unravel_index(start + jnp.arange(size), shape)
        # Clipping maps every index along a broadcast axis to 0.
        rows = flat[jnp.ravel_multi_index(position, own, mode="clip")]
    if not on_cpu():
        return lanes_last(rows)
    # Or every kernel that reads them would transpose them again, one value at a time.
    is_transposed = rows.ndim == 2 and rows.dtype.kind == "f" and len(flat) > 1
    return stored(rows.T) if is_transposed else jnp.moveaxis(rows, 0, -1)
