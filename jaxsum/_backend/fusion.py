"""Hints that steer how XLA fuses kernels. None changes a value.

Most are for a CPU, where XLA recomputes cheap values in each kernel that reads them, and stops
vectorising at gathers. `by_lane`, `recomputed` and `by_lines` are for a GPU alone. A *lane* is one
row of the batch: a place in a CPU's vector, or a GPU's thread.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.tiling import TILE_LANES, is_small_job, on_cpu, tiling_in_force

T = TypeVar("T")
_MOST_UNROLLED = 16
_MOST_STACKED = 24


def is_few(count: int) -> bool:
    """Whether to unroll an axis of this length."""
    return count <= _MOST_UNROLLED


def unrolls(count: int, most: int = _MOST_UNROLLED) -> bool:
    """Whether to write out a sum of so many terms. That runs faster, but compiles more slowly."""
    return count <= (2 if is_small_job() else most)


def stored(x: Array) -> Array:
    """Have `x` computed once and kept, not computed anew by each kernel that reads it.

    XLA repeats any chain of cheap operations, however long, but never a division. Its CPU backend
    drops `optimization_barrier` before it fuses.
    """
    if tiling_in_force() is None:  # Outside a kernel, the platform is known only to the compiler.
        kept: Array = lax.platform_dependent(x, cpu=_divided_by_one, default=lambda x: x)
        return kept
    return _divided_by_one(x) if on_cpu() else x


def stored_rows(table: Array, index: Array) -> Array:
    """`table[index]`, from a table that is computed once and kept.

    XLA would fuse even a `stored` table into a lone gather, and compute a row anew for each read.
    It never does so through a broadcast.
    """
    return stored(jnp.repeat(stored(table), 2, axis=0)[2 * index])


def _opaque_one(x: Array) -> Array:
    return 1 + jnp.isnan(x).astype(x.dtype)


@jax.custom_jvp
def _divided_by_one(x: Array) -> Array:
    return x / _opaque_one(x)


@_divided_by_one.defjvp
def _divided_by_one_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _divided_by_one(*primals), tangents[0] / _opaque_one(*primals)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def repeated(x: Array, axis: int, count: int) -> Array:
    """`x` broadcast along a new axis."""
    return jnp.broadcast_to(jnp.expand_dims(x, axis), (*x.shape[:axis], count, *x.shape[axis:]))


@repeated.defjvp
def _repeated_jvp(
    axis: int, count: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """In reverse, a stack becomes a sum that fuses, and a broadcast a reduction that does not."""
    if on_cpu() and count <= _MOST_STACKED:
        return repeated(*primals, axis, count), jnp.stack(tangents * count, axis)
    return repeated(*primals, axis, count), repeated.fun(*tangents, axis, count)


def on_all_cores(row: Array, lanes: int) -> Array:
    """The small `row` that an iteration reads, in a form that keeps a wide loop multi-threaded.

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


def at_run_time(constant: np.ndarray, finite: Array) -> Array:
    """`constant`, in the type of the scalar `finite`, and hidden from the compiler.

    XLA works out whatever follows from constants alone, and is a thousand times slower at it.
    """
    return constant.astype(finite.dtype) + 0 * lax.stop_gradient(finite)


def recomputed(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, whose derivative on a GPU works its values out again instead of keeping them."""
    return function if on_cpu() else jax.checkpoint(function)


def unfused(compute: Callable[[], T], always: Array) -> T:
    """Run `compute` in kernels of its own. `always` is true, but XLA must not be able to tell."""
    if not on_cpu():
        return compute()
    compute = jax.jit(compute)
    result: T = lax.cond(
        always, compute, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))
    )
    return result


# A GPU's thread takes one lane of all lines of an array. XLA fuses arrays of one shape into one
# kernel, but would give the whole array a kernel of its own, and copy the lines out and back.


def lines_of(array: Array) -> Array | list[Array]:
    """A list of the array's slices along its first axis if they are few, and else the array."""
    return list(jnp.unstack(array)) if array.ndim > 1 and is_few(len(array)) else array


def joined(lines: Array | list[Array]) -> Array:
    """One array, from the list of its slices or from itself."""
    return jnp.stack(lines) if isinstance(lines, list) else lines


def by_lines(function: Callable[[Array], Array], array: Array) -> Array:
    """An elementwise `function`, which a GPU applies to each line apart."""
    return function(array) if on_cpu() else joined(jax.tree.map(function, lines_of(array)))


def lanes_last(rows: Array) -> Array:
    """`[*core, B]` from `[B, *core]`, without the kernel that a transposition would get."""
    if rows.ndim == 2 and is_few(rows.shape[1]):
        return jnp.stack(jnp.unstack(rows, axis=1))
    return jnp.moveaxis(rows, 0, -1)


def in_tiles(function: Callable[[Any, Array], Array], rows: Any, cases: Array) -> Array:
    """`[A, B]`: an elementwise `function` of batch-last `rows`, for each of `cases`, `[A]`.

    A CPU takes all cases for a few lanes before it goes on, so that their rows stay in cache.
    """
    lanes = jax.tree.leaves(rows)[0].shape[-1]
    if not on_cpu() or lanes % TILE_LANES:
        return function(jax.tree.map(lambda x: x[..., None, :], rows), cases[:, None])
    tiled = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], -1, 1, TILE_LANES), rows)
    return function(tiled, cases[None, :, None]).swapaxes(0, 1).reshape(len(cases), lanes)
