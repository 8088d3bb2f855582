"""Hints that steer how XLA fuses kernels. None of them changes a value."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

_MOST_UNROLLED = 16
_REDUCTIONS: dict[Any, Any] = {jnp.add: jnp.sum, jnp.maximum: jnp.max, jnp.minimum: jnp.min}


@jax.custom_jvp
def stored(x: Array) -> Array:
    """Have `x` computed once and kept, not computed anew by each kernel and user that reads it.

    XLA repeats any chain of cheap operations, however long, but never a division. Its CPU backend
    drops `optimization_barrier` before it fuses.
    """
    return x / _opaque_one(x)


def _opaque_one(x: Array) -> Array:
    return 1 + jnp.isnan(x).astype(x.dtype)


@stored.defjvp
def _stored_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return stored(*primals), tangents[0] / _opaque_one(*primals)


def on_all_cores(row: Array, lanes: int) -> Array:
    """Return the small `row` that a loop trip reads, and keep a wide loop's kernels multi-threaded.

    From JAX 0.12, XLA's CPU backend compiles a loop of plain kernels into one function on one
    thread, however wide they are. It spares any loop that holds a sort. A sort also stores the row,
    and a table look-up fused into a wide kernel may keep that from being vectorised.
    """
    if lanes < 4096:
        return row
    return lax.sort(jnp.stack([row, row]), dimension=0)[0]


def is_few(count: int) -> bool:
    """Whether to unroll an axis of this length."""
    return count <= _MOST_UNROLLED


def short_sum(term: Callable[..., Array], axis: int, *arrays: Array) -> Array:
    """The sum of `term` over slices of `arrays` along `axis`, unrolled if they are few."""
    count = arrays[0].shape[axis]
    if not is_few(count):
        return jax.vmap(term, axis)(*arrays).sum(0)
    terms = (
        term(*(lax.index_in_dim(x, i, axis % x.ndim, keepdims=False) for x in arrays))
        for i in range(count)
    )
    return functools.reduce(jnp.add, terms)


def kept_apart(compute: Callable[[], T], always: Array) -> T:
    """Run `compute` in kernels of its own. `always` is true, but XLA must not be able to tell."""
    compute = jax.jit(compute)
    result: T = lax.cond(
        always, compute, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))
    )
    return result


def over_users(
    combine: Callable[[Array, Array], Array],
    per_user: Array,
    axis: int = 0,
    of: Callable[[Array], Array] = lambda x: x,
) -> Array:
    """Reduce `of(per_user)` along the users' axis with `jnp.add`, `jnp.maximum` or `jnp.minimum`.

    A few users are unrolled: on a CPU that fuses and vectorises, and a short reduction does not.
    """
    users = per_user.shape[axis]
    if not is_few(users):
        return jnp.asarray(_REDUCTIONS[combine](of(per_user), axis))
    slices = (lax.index_in_dim(per_user, k, axis % per_user.ndim, False) for k in range(users))
    return functools.reduce(combine, map(of, slices))
