"""A sum over the first rows of a table, whose number is data."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jaxsum._machine.fusion import on_all_cores
from jaxsum._machine.layout import on_cpu
from jaxsum._machine.lines import joined, lines_of
from jaxsum._machine.primitives import Body, Loop

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Plan:
    table: np.ndarray
    per_trip: int
    width: int


def sum_over_table(
    term: Callable[[Array, Any], T],
    table: np.ndarray,
    count: Array,
    inputs: Any,
    *,
    per_trip: int,
    width: int,
) -> T:
    """Σ `term(row, inputs)` over the first `count` rows, differentiable in `inputs`.

    A trip takes `per_trip` rows and runs in full, so `term` must be 0 on those past `count`. The
    last row pads the table. `width` is the number of values that a kernel works out for one row.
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
        result_structure, _SUM(body, _Plan(table, per_trip, width), count, *leaves)
    )
    return total


class _Sum(Loop):
    def result_types(self, body: Body, operands: Sequence[Any]) -> list[Any]:
        return [jax.core.ShapedArray(x.shape, x.dtype) for x in body.results]

    def run(self, body: Body, plan: _Plan, *operands: Array) -> Sequence[Array]:
        most_trips = -(-len(plan.table) // plan.per_trip)
        index = np.arange(most_trips * plan.per_trip).reshape(most_trips, plan.per_trip)
        table = plan.table.take(index, axis=0, mode="clip")

        def terms(trip: Array, operands: Sequence[Array]) -> Sequence[Array]:
            rows = on_all_cores(_look_up(table, trip), plan.per_trip * plan.width)
            if plan.per_trip == 1:
                return [x[None] for x in body.function(rows[0], *operands)]
            return jax.vmap(lambda row: body.function(row, *operands))(rows)

        def add_trips(of: Callable[[Array], Any], blank: Any) -> Any:
            def advance(carry: tuple[Array, Any]) -> tuple[Array, Any]:
                trip, sums = carry
                return trip + 1, jax.tree.map(jnp.add, sums, of(trip))

            start = jnp.int32(0), blank
            with jax.named_scope("terms"):
                _, sums = lax.while_loop(
                    lambda x: x[0] * plan.per_trip < operands[0], advance, start
                )
            return sums

        if on_cpu() or plan.per_trip == 1:
            # Each term of a trip has a running sum of its own, so that a trip holds no reduction.
            blank = [jnp.zeros((plan.per_trip, *x.shape), x.dtype) for x in body.results]
            return [x.sum(0) for x in add_trips(lambda trip: list(terms(trip, operands)), blank)]

        # A GPU's thread takes one lane. It reads and writes a few lines of an array as arrays of
        # their own, or each trip would copy them out and back.
        given = [lines_of(x) for x in operands]

        def sums(trip: Array) -> Any:
            found = terms(trip, [joined(x) for x in given])
            return _sum_together([jax.vmap(lines_of)(x) for x in found])

        blank = [lines_of(jnp.zeros(x.shape, x.dtype)) for x in body.results]
        return [joined(x) for x in add_trips(sums, blank)]


def _look_up(table: np.ndarray, trip: Array) -> Array:
    def at_trip(part: np.ndarray) -> Array:
        return lax.dynamic_index_in_dim(part, trip, 0, False, allow_negative_indices=False)

    if on_cpu():
        return at_trip(table)
    # A look-up that has one reader joins that reader's kernel.
    return jnp.stack([at_trip(column) for column in np.moveaxis(table, -1, 0)], axis=-1)


def _sum_together(terms: T) -> T:
    """Sums along the first axis, in one reduction for each shape.

    A GPU makes one kernel of such a reduction, and keeps in registers what its operands share.
    """
    flat, structure = jax.tree.flatten(terms)
    sums: dict[int, Array] = {}
    for shape in dict.fromkeys(x.shape for x in flat):
        alike = {i: x for i, x in enumerate(flat) if x.shape == shape}
        zeros = {i: np.zeros((), x.dtype) for i, x in alike.items()}
        sums |= lax.reduce(alike, zeros, lambda x, y: jax.tree.map(jnp.add, x, y), (0,))
    total: T = jax.tree.unflatten(structure, [sums[i] for i in range(len(flat))])
    return total


_SUM = _Sum("sum_over_table")
