"""Hints that steer how XLA fuses kernels. None changes a value, and each is for one platform."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._machine.layout import on_cpu

T = TypeVar("T")

_MOST_UNROLLED = 16


def is_few(count: int) -> bool:
    """Whether to unroll an axis of this length."""
    return count <= _MOST_UNROLLED


def stored(x: Array) -> Array:
    """Have `x` computed once and kept, not computed anew by each kernel that reads it.

    XLA repeats any chain of cheap operations, however long, but never a division. Its CPU backend
    drops `optimization_barrier` before it fuses.
    """
    return _divided_by_one(x) if on_cpu() else x


def _opaque_one(x: Array) -> Array:
    return 1 + jnp.isnan(x).astype(x.dtype)


@jax.custom_jvp
def _divided_by_one(x: Array) -> Array:
    return x / _opaque_one(x)


@_divided_by_one.defjvp
def _divided_by_one_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _divided_by_one(*primals), tangents[0] / _opaque_one(*primals)


def on_all_cores(row: Array, lanes: int) -> Array:
    """Return the small `row` that a loop trip reads, and keep a wide loop's kernels multi-threaded.

    From JAX 0.12, XLA's CPU backend compiles a loop of plain kernels into one function on one
    thread, however wide they are. It spares any loop that holds a sort. A sort also stores the row,
    and a table look-up fused into a wide kernel may keep that from being vectorised.
    """
    if lanes < 4096 or not on_cpu():
        return row
    return lax.sort(jnp.stack([row, row]), dimension=0)[0]


def by_lane(x: Array, finite: Array) -> Array:
    """The scalar `x`. A GPU's lanes each get one, or what follows from it would be a kernel."""
    return x if on_cpu() else x + 0 * finite


def recomputed(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, whose derivative on a GPU works its values out again instead of keeping them."""
    return function if on_cpu() else jax.checkpoint(function)


def kept_apart(compute: Callable[[], T], always: Array) -> T:
    """Run `compute` in kernels of its own. `always` is true, but XLA must not be able to tell."""
    if not on_cpu():
        return compute()
    compute = jax.jit(compute)
    result: T = lax.cond(
        always, compute, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))
    )
    return result
