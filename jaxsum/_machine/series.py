"""A sum over the first rows of a table, whose number is data."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jaxsum._machine.contraction import contracted
from jaxsum._machine.fusion import on_all_cores
from jaxsum._machine.layout import GPU_KEPT_TERMS_A_TRIP, GPU_TERMS_A_TRIP, current_layout, on_cpu
from jaxsum._machine.lines import joined, lines_of
from jaxsum._machine.primitives import Body, Loop

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Plan:
    table: np.ndarray
    per_trip: int
    width: int
    name: str


def sum_over_table(
    term: Callable[[Array, Any], T],
    table: np.ndarray,
    count: Array,
    inputs: Any,
    *,
    per_trip: int,
    width: int,
    name: str = "terms",
) -> T:
    """Σ `term(row, inputs)` over the first `count` rows, differentiable in `inputs`.

    A trip takes `per_trip` rows and runs in full, so `term` must be 0 on those past `count`. The
    last row pads the table. `width` is the number of values that a kernel works out for one row.
    A profile shows the loop under `name`.
    """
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
    total: T = jax.tree.unflatten(
        result_structure, _SUM(body, _Plan(table, per_trip, width, name), count, *leaves)
    )
    return total


class _Sum(Loop):
    def result_types(self, body: Body, operands: Sequence[Any]) -> list[Any]:
        return [jax.core.ShapedArray(x.shape, x.dtype) for x in body.results]

    def run(self, body: Body, plan: _Plan, *operands: Array) -> Sequence[Array]:
        return (_sum_on_cpu if on_cpu() else _sum_on_gpu)(body, plan, operands)


def _sum_on_cpu(body: Body, plan: _Plan, operands: Sequence[Array]) -> Sequence[Array]:
    """Each term of a trip has a running sum of its own, so that a trip holds no reduction."""
    most_trips = -(-len(plan.table) // plan.per_trip)
    index = np.arange(most_trips * plan.per_trip).reshape(most_trips, plan.per_trip)
    table = plan.table.take(index, axis=0, mode="clip")

    def advance(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        trip, sums = carry
        rows = lax.dynamic_index_in_dim(table, trip, 0, False, allow_negative_indices=False)
        rows = on_all_cores(rows, plan.per_trip * plan.width)
        terms = _terms(body.function, rows, operands)
        return trip + 1, [x + y for x, y in zip(sums, terms, strict=True)]

    start = jnp.int32(0), [jnp.zeros((plan.per_trip, *x.shape), x.dtype) for x in body.results]
    _, sums = lax.while_loop(lambda x: x[0] * plan.per_trip < operands[0], advance, start)
    return [x.sum(0) for x in sums]


def _sum_on_gpu(body: Body, plan: _Plan, operands: Sequence[Array]) -> Sequence[Array]:
    """A thread adds up a trip's terms in registers. The first trip always runs.

    The next trip's places, rows and condition have one shape, so that one small kernel makes all.
    """
    in_one_kernel = [x.ndim for x in body.results] == [1]
    per_trip = min(plan.per_trip, GPU_TERMS_A_TRIP if in_one_kernel else GPU_KEPT_TERMS_A_TRIP)
    # That kernel reads a few lines as arrays of their own, or each trip would copy them out.
    given = [lines_of(x) if in_one_kernel else x for x in operands]
    term = body.function if current_layout().is_exported else contracted(body.function)
    columns = list(np.moveaxis(plan.table, -1, 0))

    def advance(carry: Any) -> Any:
        places, _, row, sums = carry
        terms = _terms(term, jnp.stack(row, -1), [joined(x) for x in given])
        places += per_trip
        row = [jnp.take(x, places, axis=0, mode="clip") for x in columns]
        sums = [x + y.sum(0) for x, y in zip(sums, terms, strict=True)]
        return places, places < operands[0], row, sums

    # XLA would spend a kernel on each constant that counts up, or is the same throughout.
    first = np.arange(per_trip, dtype=np.int32)[::-1]
    blank = [jnp.zeros(x.shape, x.dtype) for x in body.results]
    start = first, first == 0, [x.take(first, 0, mode="clip") for x in columns], blank
    with jax.named_scope(plan.name):
        sums: Sequence[Array] = lax.while_loop(lambda x: x[1][-1], advance, start)[-1]
    return sums


def _terms(
    term: Callable[..., Sequence[Array]], rows: Array, operands: Sequence[Array]
) -> Sequence[Array]:
    if len(rows) == 1:
        return [x[None] for x in term(rows[0], *operands)]
    return jax.vmap(lambda row: term(row, *operands))(rows)


_SUM = _Sum("sum_over_table")
