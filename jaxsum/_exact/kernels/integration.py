"""A quadrature rule, applied to a chunk of scenarios that each stop at their own last node."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._exact.formulas.quadrature import Node, Rule
from jaxsum._machine.layout import current_layout
from jaxsum._machine.series import sum_over_table

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quadrature:
    """The nodes of a chunk."""

    rule: Rule = dataclasses.field(metadata={"static": True})
    counts: Array
    """`[B]`, the nodes that each scenario needs, in the scenarios' own type."""
    most: Array
    """The largest of them, as an integer."""
    held: int = dataclasses.field(metadata={"static": True})
    """Intermediate values that a scenario holds for each node."""
    sharing: int = dataclasses.field(metadata={"static": True})
    """Values that a kernel works out for each scenario and node."""


def lay_nodes(rule: Rule, largest_scale: Array, held: int, sharing: int = 1) -> Quadrature:
    """For scenarios whose largest scales, in anchors, are these."""
    counts = rule.count(largest_scale)
    return Quadrature(rule, counts.astype(largest_scale.dtype), counts.max(), held, sharing)


def node_table(rule: Rule, dtype: Any) -> np.ndarray:
    """Each node's level, weight and place. One more, which no scenario reaches, can pad it."""
    place = np.arange(len(rule.levels) + 1)
    columns = [x.take(place, mode="clip") for x in (rule.levels, rule.log_weights)]
    return np.stack([*columns, place], axis=1).astype(dtype)


def node_at(row: Array, counts: Array) -> Node:
    """From a row of `node_table`."""
    level, weight, place = jnp.unstack(row)
    return Node(level, weight * (place < counts).astype(counts.dtype))


def integrate(term: Callable[[Node, Any], T], inputs: Any, quadrature: Quadrature) -> T:
    """The sum of `term(node, inputs)`, differentiable in `inputs`. It closes over no tracer."""
    counts = quadrature.counts
    return sum_over_table(
        lambda row, given: term(node_at(row, given[0]), given[1]),
        node_table(quadrature.rule, counts.dtype),
        quadrature.most,
        (counts, inputs),
        per_trip=current_layout().terms_a_trip(len(counts), quadrature.held),
        width=len(counts) * quadrature.sharing,
    )


def in_blocks(table: np.ndarray, size: int) -> np.ndarray:
    """A `node_table` as `[blocks, size, 3]`."""
    blocks = -(-len(table) // size)
    return table.take(np.arange(blocks * size).reshape(blocks, size), 0, mode="clip")


def integrate_blocks(
    terms: Callable[[Node, Any], T], inputs: Any, quadrature: Quadrature, size: int
) -> T:
    """`integrate`, where `terms` sums over a block: levels `[size, 1]` and weights `[size, B]`."""
    counts = quadrature.counts

    def over_block(block: Array, given: tuple[Array, Any]) -> T:
        level, weight = jax.vmap(node_at, (0, None))(block, given[0])
        return terms(Node(level[:, None], weight), given[1])

    return sum_over_table(
        over_block,
        in_blocks(node_table(quadrature.rule, counts.dtype), size),
        (quadrature.most + (size - 1)) // size,
        (counts, inputs),
        per_trip=1,
        width=size * len(counts) * quadrature.held,
    )
