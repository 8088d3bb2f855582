"""Fuse multiplications with additions, which XLA does for a CPU but not for a GPU."""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

# Before JAX 0.12, nothing makes XLA emit that instruction.
_FUSED_MULTIPLY_ADD: Any = getattr(lax, "fma", None)
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def contracted(function: Callable[..., Sequence[Array]]) -> Callable[..., Sequence[Array]]:
    """`function` with one instruction for each a·b ± c. The result is not to be differentiated."""
    if _FUSED_MULTIPLY_ADD is None:
        return function

    def run(*arrays: Array) -> Sequence[Array]:
        return _evaluate(jax.make_jaxpr(function)(*arrays), arrays)

    return run


def _evaluate(program: Any, arrays: Sequence[Array]) -> list[Array]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arrays], strict=True))
    reads = [*(x for step in jaxpr.eqns for x in step.invars), *jaxpr.outvars]
    readers = collections.Counter(map(id, reads))
    factors: dict[int, Sequence[Array]] = {}

    def read(name: Any) -> Any:
        return name.val if isinstance(name, Literal) else values[name]

    for step in jaxpr.eqns:
        kind, operands = step.primitive.name, [read(x) for x in step.invars]
        products = [factors.get(id(x)) for x in step.invars]
        if kind in _CALLS:
            results = _evaluate(step.params[_CALLS[kind]], operands)
        elif kind in ("add", "add_any", "sub") and any(products):
            results = [_fused(operands, products, kind == "sub", step.outvars[0].aval)]
        else:
            found = step.primitive.bind(*operands, **step.primitive.get_bind_params(step.params))
            results = found if step.primitive.multiple_results else [found]
        values.update(zip(step.outvars, results, strict=True))
        # A product that others read too would be worked out twice, and rounded in two ways.
        if kind == "mul" and readers[id(step.outvars[0])] == 1 and results[0].dtype.kind == "f":
            factors[id(step.outvars[0])] = operands
    return [read(x) for x in jaxpr.outvars]


def _fused(operands: Sequence[Array], products: Sequence[Any], minus: bool, result: Any) -> Array:
    if products[1]:
        (a, b), c = products[1], operands[0]
        a = -a if minus else a
    else:
        (a, b), c = products[0], -operands[1] if minus else operands[1]
    alike = (jnp.broadcast_to(jnp.asarray(x, result.dtype), result.shape) for x in (a, b, c))
    fused: Array = _FUSED_MULTIPLY_ADD(*alike)
    return fused
