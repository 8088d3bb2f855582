"""A kernel mapped over a batch of independent rows, in bounded memory under any transformation.

`vmap` folds its axis into the batch, a derivative is chunked like the kernel itself, and each
device of a mesh takes the rows that it holds.
"""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.interpreters import batching

from jaxsum._backend import sharding
from jaxsum._backend.fusion import lanes_last, stored, unfused
from jaxsum._backend.primitives import Body, Loop
from jaxsum._backend.tiling import TILE_LANES, MemoryEstimate, current_tiling, on_cpu

T = TypeVar("T")


class Sharing(NamedTuple):
    """A faster kernel, for batches whose rows all agree in some arguments."""

    arguments: tuple[int, ...]
    """Their places among the arrays that are not None. Either kernel takes those in which the rows
    agree as `[*core, 1]`."""
    kernel: Callable[[Any], Any]
    memory: MemoryEstimate
    least_rows: int = 1
    """A smaller batch would not repay the work that its rows share."""


class _Chunking(NamedTuple):
    memory: MemoryEstimate
    sharing: Sharing | None


def map_rows(
    kernel: Callable[[Any], T],
    arrays: Any,
    core_ranks: Sequence[int],
    result: Any,
    memory: MemoryEstimate,
    *,
    rule: Callable[[Any, Any], tuple[T, T]] | None = None,
    sharing: Sharing | None = None,
) -> T:
    """Apply a batch-last `kernel` to every row. It is traced later, for the platform alone.

    Args:
        kernel: From a tuple like `arrays` of `[*core, B]`, to a tree of `[*core, B]`. It must not
            close over a traced value.
        arrays: A tuple of arrays `[..., *core]` whose leading axes broadcast, or of None.
        core_ranks: Each one's number of core axes.
        result: The kernel's tree, with the core shape and the type of each array.
        memory: What a row holds, which sizes the chunks.
        rule: The result and its tangent, from `arrays` and their tangents, which are None where
            zero. Without it, the kernel is differentiated.
        sharing: See `Sharing`.
    """
    leaves, structure = jax.tree.flatten(arrays)
    ranks = [rank for x, rank in zip(arrays, core_ranks, strict=True) if x is not None]
    results, result_structure = jax.tree.flatten(result)
    cores = [x.shape[x.ndim - rank :] for x, rank in zip(leaves, ranks, strict=True)]
    batch_rank = max(x.ndim - rank for x, rank in zip(leaves, ranks, strict=True))

    def flat_rule(primals: Any, tangents: Any) -> Any:
        assert rule is not None
        found = rule(
            jax.tree.unflatten(structure, primals), jax.tree.unflatten(structure, tangents)
        )
        return tuple(map(jax.tree.leaves, found))

    def flat_kernel(is_shared: bool, *chunk: Array) -> list[Array]:
        chosen = sharing.kernel if sharing and is_shared else kernel
        return jax.tree.leaves(chosen(jax.tree.unflatten(structure, chunk)))

    body = Body(
        getattr(getattr(kernel, "func", kernel), "__name__", "kernel"),
        flat_kernel,
        tuple(ShapeDtypeStruct(core, x.dtype) for x, core in zip(leaves, cores, strict=True)),
        tuple(results),
        None if rule is None else flat_rule,
    )
    aligned = [
        jnp.expand_dims(x, range(batch_rank + rank - x.ndim))
        for x, rank in zip(leaves, ranks, strict=True)
    ]
    mapped: T = jax.tree.unflatten(
        result_structure, _MAP(body, _Chunking(memory, sharing), *aligned)
    )
    return mapped


def _map_chunks(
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
    iterations = -(-total // chunk)
    size = -(-total // max(iterations, 1))
    spare = _spare_lanes(size) if on_cpu() and iterations else 0
    if iterations > 1:
        size, spare = size + spare, 0

    def run(start: Array | int) -> list[Array]:
        taken = (_take(x, shape, start, 1 if i in shared else size) for i, x in enumerate(arrays))
        padded = (x if i in shared else _padded(x, spare) for i, x in enumerate(taken))
        return [jnp.moveaxis(x[..., :size], -1, 0) for x in kernel(*padded)]

    def fill(iteration: Array, flat: list[Array]) -> list[Array]:
        # The last chunk overlaps its neighbour, which spares a padded copy of the arguments.
        start = jnp.minimum(iteration * size, total - size)
        # Fused into the copy, the kernel's last steps would not be vectorised.
        parts = unfused(lambda: run(start), start >= 0)
        return [
            lax.dynamic_update_slice_in_dim(*x, start, 0) for x in zip(flat, parts, strict=True)
        ]

    if iterations:
        flat = run(0) if iterations == 1 else lax.fori_loop(0, iterations, fill, flat)
    return [x.reshape(shape + x.shape[1:]) for x in flat]


def _spare_lanes(size: int) -> int:
    """The lanes to add for an odd number of tiles.

    With an even number, an array's lines would compete in the cache.
    """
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


def _batch_rank(body: Body, operands: Sequence[Any]) -> int:
    return int(operands[0].ndim - body.operands[0].ndim)


def _moved(body: Body) -> set[int]:
    """The operands that carry a tangent, which is each row's own."""
    return set() if body.origin is None else {*body.origin.operands, *_moved(body.origin.of)}


class _Map(Loop):
    def bind(self, operands: Sequence[Array], **params: Any) -> list[Array]:
        placed = sharding.side_by_side(operands, _batch_rank(params["body"], operands))
        return super().bind(placed, **params)

    def result_types(self, body: Body, operands: Sequence[Any]) -> list[Any]:
        return sharding.result_types(operands, _batch_rank(body, operands), body.results)

    def run(self, body: Body, chunking: _Chunking, *operands: Array) -> Sequence[Array]:
        rank, memory, shared, is_shared = _batch_rank(body, operands), chunking.memory, set(), False
        if (offer := chunking.sharing) is not None:
            uniform = {i for i in offer.arguments if math.prod(operands[i].shape[:rank]) == 1}
            shared = uniform - _moved(body)
            rows = math.prod(np.broadcast_shapes(*(x.shape[:rank] for x in operands)))
            is_shared = len(shared) == len(offer.arguments) and rows >= offer.least_rows
            memory = offer.memory if is_shared else memory
        for _ in range(body.order):
            memory = memory.differentiated()
        itemsize = max(jnp.finfo(x.dtype).bits // 8 for x in operands if x.dtype.kind in "fc")
        chunk = current_tiling().chunk(memory, itemsize)
        kernel = functools.partial(body.function, is_shared)
        return _map_chunks(kernel, operands, rank, body.results, chunk, shared)

    def emit(self, context: Any, run: Callable[..., Any], body: Body, *values: Any) -> Any:
        return sharding.emit_on_each_device(
            context, run, _batch_rank(body, context.avals_in), values
        )

    def fit(self, cotangent: Array, operand: Any) -> Array:
        spread = tuple(i for i, size in enumerate(operand.shape) if size != cotangent.shape[i])
        return sharding.placed_like(cotangent.sum(spread, keepdims=True), operand)

    def fold_in(self, _axis: Any, operands: Any, axes: Any, **params: Any) -> Any:
        """The rule for `vmap`: one more batch axis."""
        if all(axis is None for axis in axes):
            results = self.bind(operands, **params)
            return results, [None] * len(results)
        pairs = zip(operands, axes, strict=True)
        wider = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
        results = self.bind(wider, **params)
        return results, [0] * len(results)


_MAP = _Map("map_rows")
batching.fancy_primitive_batchers[_MAP.primitive] = _MAP.fold_in
