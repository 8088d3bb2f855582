"""An array of a few lines, as that many arrays.

A GPU's thread takes one lane of all of them. XLA fuses arrays of one shape into one kernel, but
would give the whole array a kernel of its own, and copy the lines out of it and back.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._machine.fusion import is_few
from jaxsum._machine.layout import TILE_LANES, on_cpu


def lines_of(array: Array) -> Array | list[Array]:
    """Its slices along the first axis if they are few, and else the array itself."""
    return list(jnp.unstack(array)) if array.ndim > 1 and is_few(len(array)) else array


def joined(lines: Array | list[Array]) -> Array:
    """The inverse of `lines_of`."""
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
