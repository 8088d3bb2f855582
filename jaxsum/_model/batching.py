"""Run a kernel over a broadcast batch, a chunk at a time, with the batch axis last."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsum._model.fusion import kept_apart

T = TypeVar("T")


class Scenarios(NamedTuple):
    """The numeric arguments of a call.

    Callers see `gains` and `weights` as `[..., K]` and the others as `[...]`.
    Kernels see them as `[K, B]` and `[B]`.
    """

    gains: Array
    alpha: Array
    snr_db: Array
    weights: Array | None = None

    @property
    def users(self) -> int:
        """K, as callers see the arguments."""
        return self.gains.shape[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The broadcast batch shape, as callers see the arguments."""
        per_user = [x.shape[:-1] for x in (self.gains, self.weights) if x is not None]
        return np.broadcast_shapes(*per_user, self.alpha.shape, self.snr_db.shape)


def map_scenarios(kernel: Callable[[Scenarios], T], scenarios: Scenarios, chunk: int) -> T:
    """Apply a batch-last `kernel` to every scenario. Its `[*core, B]` become `[..., *core]`."""
    return map_chunks(kernel, scenarios, (1, 0, 0, 1), scenarios.shape, chunk)


def map_chunks(
    kernel: Callable[[Any], T], arrays: Any, core_ranks: Any, shape: tuple[int, ...], chunk: int
) -> T:
    """Like `map_scenarios`, for any tuple of arrays with these numbers of non-batch axes."""
    total = math.prod(shape)
    trips = max(1, -(-total // chunk))
    size = max(1, -(-total // trips))

    def run(start: Array | int) -> T:
        taken = [
            None if array is None else _take(array, rank, shape, start, size)
            for array, rank in zip(arrays, core_ranks, strict=True)
        ]
        result = kernel(arrays._make(taken) if hasattr(arrays, "_make") else tuple(taken))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), result)

    if trips == 1:
        flat = jax.tree.map(lambda x: x[:total], run(0))
    else:
        run = jax.checkpoint(run, prevent_cse=False)

        def fill(trip: Array, flat: T) -> T:
            # The last chunk overlaps its neighbour, which spares a padded copy of the arguments.
            start = jnp.minimum(trip * size, total - size)
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
                flat,
                # Fused into the copy, the kernel's last steps would not be vectorised.
                kept_apart(lambda: run(start), start >= 0),
            )

        parts = jax.eval_shape(run, jnp.asarray(0))
        blank = jax.tree.map(lambda x: jnp.zeros((total, *x.shape[1:]), x.dtype), parts)
        flat = lax.fori_loop(0, trips, fill, blank)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), flat)


def _take(array: Array, rank: int, shape: tuple[int, ...], start: Array | int, size: int) -> Array:
    """Rows `start` to `start + size` of `array` broadcast to `shape`, which is never built."""
    own, core = array.shape[: array.ndim - rank], array.shape[array.ndim - rank :]
    flat = array.reshape(math.prod(own), *core)
    if math.prod(shape) == 0:
        rows = jnp.zeros((size, *core), array.dtype)
    elif len(flat) == math.prod(shape):
        rows = lax.dynamic_slice_in_dim(flat, start, size)
    elif len(flat) == 1:
        rows = jnp.broadcast_to(flat, (size, *core))
    else:
        position = jnp.unravel_index(start + jnp.arange(size), shape)[-len(own) :]
        # Clipping maps every index along a broadcast axis to 0.
        rows = flat[jnp.ravel_multi_index(position, own, mode="clip")]
    return jnp.moveaxis(rows, 0, -1)


def for_each_user(shared: T) -> T:
    """Give every array a leading axis, to broadcast against arrays that have one for users."""
    result: T = jax.tree.map(lambda x: x[None], shared)
    return result


@custom_vmap
def batch_max(counts: Array) -> Array:
    """The largest of integer `counts`, over enclosing `vmap`s too.

    A loop bound that `vmap` sees as shared stays a branch. One that it sees as batched turns
    into a select, and all the skipped work is done after all.
    """
    return jnp.max(counts)


@batch_max.def_vmap
def _batch_max_under_vmap(_size: int, _batched: Any, counts: Array) -> tuple[Array, bool]:
    return batch_max(counts), False
