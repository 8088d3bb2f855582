"""Keeps sums of products away from a fusion that JAX 0.10.2 miscompiles on a CPU.

That release hands large sums to the library YNNPACK. If a factor is broadcast along an axis that is
not summed, every slice along that axis can come back as the first. Sums of squared matrix products
can be wrong too (jax-ml/jax#39103). Reverse mode writes such sums by itself, so no form of the
source avoids them. Instead their `x + y` becomes `x − (−y)` in the lowered program. That has the
same value, and XLA then compiles the sum itself.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo

IS_NEEDED = jax.__version_info__ == (0, 10, 2)
_PRODUCTS = ("stablehlo.multiply", "stablehlo.divide")
_SIGNS_AND_MOVES = ("stablehlo.negate", "stablehlo.reshape", "stablehlo.transpose")
_DEPTH = 4


def guard_sums(operation: Any) -> None:
    """Rewrite the sums at risk within an MLIR operation, such as a module."""
    if IS_NEEDED:
        for reduce in sums_at_risk(operation):
            add = _reducer(reduce)
            with ir.InsertionPoint(add), add.location:
                same = stablehlo.subtract(add.operands[0], stablehlo.negate(add.operands[1]))
            add.results[0].replace_all_uses_with(same)
            add.erase()


@contextlib.contextmanager
def guarding_sums(module: Any) -> Iterator[None]:
    """Within a lowering rule: `guard_sums` on the function in hand, and on those that are added."""
    known = len(module.body.operations)
    yield
    added = list(module.body.operations)[known:] if IS_NEEDED else []
    for function in (ir.InsertionPoint.current.block.owner, *added):
        guard_sums(function)


def sums_at_risk(operation: Any) -> list[Any]:
    """The sums of floats of a product with a factor that is broadcast, or is a matrix product."""
    found = []

    def visit(op: Any) -> Any:
        is_sum = op.name == "stablehlo.reduce" and _reducer(op).name == "stablehlo.add"
        is_float = is_sum and isinstance(op.results[0].type.element_type, ir.FloatType)
        if is_float and _is_such_a_product(op.operands[0]):
            found.append(op)
        return ir.WalkResult.ADVANCE

    operation.operation.walk(visit)
    return found


def _reducer(reduce: Any) -> Any:
    return reduce.regions[0].blocks[0].operations[0].operation


def _maker(value: Any) -> Any:
    return None if isinstance(value.owner, ir.Block) else value.owner.operation


def _is_such_a_product(value: Any) -> bool:
    while (op := _maker(value)) is not None and op.name in _SIGNS_AND_MOVES:
        value = op.operands[0]
    return op is not None and op.name in _PRODUCTS and _has_such_a_source(value, _DEPTH)


def _has_such_a_source(value: Any, depth: int) -> bool:
    """Whether a few elementwise steps lead to this value from a broadcast or a matrix product."""
    if (op := _maker(value)) is None or op.name == "stablehlo.dot_general":
        return op is not None
    size = math.prod(value.type.shape)
    sizes = [math.prod(getattr(operand.type, "shape", ())) for operand in op.operands]
    if op.name == "stablehlo.broadcast_in_dim" and 1 < sizes[0] < size:
        return True
    alike = (operand for operand, own in zip(op.operands, sizes, strict=True) if own == size)
    return depth > 0 and any(_has_such_a_source(operand, depth - 1) for operand in alike)
