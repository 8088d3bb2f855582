"""A kernel mapped over a batch of independent rows, in bounded memory under any transformation.

`vmap` folds its axis into the batch, a derivative is chunked like the kernel itself, and each
device of a mesh takes the rows that it holds.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct
from jax.interpreters import batching

from jaxsum._machine import sharding
from jaxsum._machine.chunks import map_chunks
from jaxsum._machine.layout import Footprint, current_layout
from jaxsum._machine.primitives import Body, Loop

T = TypeVar("T")


class Sharing(NamedTuple):
    """Arguments that a kernel takes as `[*core, 1]` where all rows have the same."""

    arguments: tuple[int, ...]
    """Their places among the arrays that are not None."""
    otherwise: Footprint
    """The kernel's footprint where one of them differs from row to row."""


class _Plan(NamedTuple):
    footprint: Footprint
    sharing: Sharing | None


def map_rows(
    kernel: Callable[[Any], T],
    arrays: Any,
    core_ranks: Sequence[int],
    result: Any,
    footprint: Footprint,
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
        footprint: What a row holds, which sizes the chunks.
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

    body = Body(
        getattr(getattr(kernel, "func", kernel), "__name__", "kernel"),
        lambda _, *chunk: jax.tree.leaves(kernel(jax.tree.unflatten(structure, chunk))),
        tuple(ShapeDtypeStruct(core, x.dtype) for x, core in zip(leaves, cores, strict=True)),
        tuple(results),
        None if rule is None else flat_rule,
    )
    aligned = [
        jnp.expand_dims(x, range(batch_rank + rank - x.ndim))
        for x, rank in zip(leaves, ranks, strict=True)
    ]
    mapped: T = jax.tree.unflatten(
        result_structure, _MAP(body, _Plan(footprint, sharing), *aligned)
    )
    return mapped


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

    def run(self, body: Body, plan: _Plan, *operands: Array) -> Sequence[Array]:
        rank, footprint, shared = _batch_rank(body, operands), plan.footprint, set()
        if plan.sharing is not None:
            uniform = {
                i for i in plan.sharing.arguments if math.prod(operands[i].shape[:rank]) == 1
            }
            shared = uniform - _moved(body)
            if len(shared) < len(plan.sharing.arguments):
                footprint = plan.sharing.otherwise
        for _ in range(body.order):
            footprint = footprint.differentiated()
        itemsize = max(jnp.finfo(x.dtype).bits // 8 for x in operands if x.dtype.kind in "fc")
        chunk = current_layout().chunk(footprint, itemsize)
        kernel = functools.partial(body.function, None)
        return map_chunks(kernel, operands, rank, body.results, chunk, shared)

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
