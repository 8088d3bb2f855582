"""A recurrence over the users whose order does not matter, laid out for wide kernels."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._model.fusion import is_few, kept_apart

T = TypeVar("T")

GROUP = 10
"""Items that one kernel takes, where there are more than a few."""


def fold(
    add: Callable[[T, Any], T], merge: Callable[[T, T], T], start: T, items: Any, one_by_one: bool
) -> T:
    """`add` each of `items`, along their first axis, to `start`, a pair of real arrays.

    A few are unrolled into one kernel. More go in groups side by side, which `merge` then joins the
    same way, so the compile time grows only with the logarithm of their number.
    """

    def unrolled(total: T, items: Any) -> T:
        return lax.scan(lambda total, item: (add(total, item), None), total, items, unroll=True)[0]

    count = len(jax.tree.leaves(items)[0])
    if is_few(count):
        return unrolled(start, items)
    groups, rest = divmod(count, 1 if one_by_one else GROUP)
    grouped = jax.tree.map(lambda x: x[rest:].reshape(-1, groups, *x.shape[1:]), items)

    def each_group() -> Array:
        # On a CPU a kernel has one result, so two would each repeat the work that they share.
        return lax.complex(
            *jax.tree.leaves(jax.vmap(functools.partial(unrolled, start), 1)(grouped))
        )

    both = kept_apart(each_group, jax.tree.leaves(items)[0].ravel()[0] != -jnp.inf)
    totals = jax.tree.unflatten(jax.tree.structure(start), [both.real, both.imag])
    total = fold(merge, merge, start, totals, one_by_one=False)
    return unrolled(total, jax.tree.map(lambda x: x[:rest], items)) if rest else total
