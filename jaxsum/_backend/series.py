"""A sum over the first rows of a table, whose number is data."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jaxsum._backend.fusion import joined, lines_of, on_all_cores
from jaxsum._backend.primitives import Body, Loop
from jaxsum._backend.tiling import (
    GPU_STORED_TERMS_PER_ITERATION,
    GPU_TERMS_PER_ITERATION,
    on_cpu,
)

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Terms:
    table: np.ndarray
    per_iteration: int
    width: int
    name: str
    is_whole: bool


def sum_over_table(
    term: Callable[[Array, Any], T],
    table: np.ndarray,
    count: Array | None,
    inputs: Any,
    *,
    per_iteration: int,
    width: int,
    name: str = "terms",
) -> T:
    """Σ `term(row, inputs)` over the first `count` rows or all, differentiable in `inputs`.

    An iteration takes `per_iteration` rows in full, so `term` must be 0 on those past `count`.
    The last row pads the table. `width` is the number of values worked out for one row.
    A profile shows the loop under `name`.
    """
    terms = _Terms(table, per_iteration, width, name, is_whole=count is None)
    count = jnp.int32(len(table)) if count is None else count
    leaves, structure = jax.tree.flatten(inputs)
    flat = jax.jit(lambda row, *leaves: term(row, jax.tree.unflatten(structure, leaves)))
    row = ShapeDtypeStruct(table.shape[1:], table.dtype)
    results, result_structure = jax.tree.flatten(jax.eval_shape(flat, row, *leaves))
    body = Body(
        "term",
        lambda row, _count, *leaves: jax.tree.leaves(flat(row, *leaves)),
        tuple(ShapeDtypeStruct(x.shape, x.dtype) for x in (count, *leaves)),
        tuple(results),
    )
    total: T = jax.tree.unflatten(result_structure, _SUM(body, terms, count, *leaves))
    return total


class _Sum(Loop):
    def result_types(self, body: Body, operands: Sequence[Any]) -> list[Any]:
        return [jax.core.ShapedArray(x.shape, x.dtype) for x in body.results]

    def run(self, body: Body, terms: _Terms, *operands: Array) -> Sequence[Array]:
        # A GPU runs a plain loop of known length without waiting for the host.
        return (_plain_sum if on_cpu() or terms.is_whole else _sum_on_gpu)(body, terms, operands)


def _plain_sum(body: Body, terms: _Terms, operands: Sequence[Array]) -> Sequence[Array]:
    """Each term of an iteration has its own running sum, so that the loop holds no reduction."""
    most_iterations = -(-len(terms.table) // terms.per_iteration)
    index = np.arange(most_iterations * terms.per_iteration).reshape(
        most_iterations, terms.per_iteration
    )
    table = terms.table.take(index, axis=0, mode="clip")

    def advance(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        iteration, sums = carry
        rows = lax.dynamic_index_in_dim(table, iteration, 0, False, allow_negative_indices=False)
        rows = on_all_cores(rows, terms.per_iteration * terms.width)
        values = _terms(body.function, rows, operands)
        return iteration + 1, [x + y for x, y in zip(sums, values, strict=True)]

    start = (
        jnp.int32(0),
        [jnp.zeros((terms.per_iteration, *x.shape), x.dtype) for x in body.results],
    )
    _, sums = lax.while_loop(lambda x: x[0] * terms.per_iteration < operands[0], advance, start)
    return [x.sum(0) for x in sums]


def _sum_on_gpu(body: Body, terms: _Terms, operands: Sequence[Array]) -> Sequence[Array]:
    """A thread adds up an iteration's terms in registers. The first iteration always runs.

    The next iteration's places, rows and condition have one shape, so one kernel makes all.
    """
    in_one_kernel = [x.ndim for x in body.results] == [1]
    per_iteration = min(
        terms.per_iteration,
        GPU_TERMS_PER_ITERATION if in_one_kernel else GPU_STORED_TERMS_PER_ITERATION,
    )
    # That kernel reads a few lines as arrays of their own, or each iteration would copy them out.
    given = [lines_of(x) if in_one_kernel else x for x in operands]
    columns = list(np.moveaxis(terms.table, -1, 0))

    def advance(carry: Any) -> Any:
        places, _, row, sums = carry
        values = _terms(body.function, jnp.stack(row, -1), [joined(x) for x in given])
        places += per_iteration
        row = [jnp.take(x, places, axis=0, mode="clip") for x in columns]
        sums = [x + y.sum(0) for x, y in zip(sums, values, strict=True)]
        return places, places < operands[0], row, sums

    # XLA would spend a kernel on each constant that counts up, or is the same throughout.
    first = np.arange(per_iteration, dtype=np.int32)[::-1]
    blank = [jnp.zeros(x.shape, x.dtype) for x in body.results]
    start = first, first == 0, [x.take(first, 0, mode="clip") for x in columns], blank
    with jax.named_scope(terms.name):
        sums: Sequence[Array] = lax.while_loop(lambda x: x[1][-1], advance, start)[-1]
    return sums


def _terms(
    term: Callable[..., Sequence[Array]], rows: Array, operands: Sequence[Array]
) -> Sequence[Array]:
    if len(rows) == 1:
        return [x[None] for x in term(rows[0], *operands)]
    return jax.vmap(lambda row: term(row, *operands))(rows)


_SUM = _Sum("sum_over_table")
