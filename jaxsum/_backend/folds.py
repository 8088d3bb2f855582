"""Reductions and recurrences along a short axis, in forms that suit wide kernels.

A few items are unrolled. That fuses with what is around it and vectorises, and a short reduction,
a gather or a loop does not.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.fusion import is_few, stored, unfused, unrolls
from jaxsum._backend.sharding import is_split
from jaxsum._backend.tiling import on_cpu

T = TypeVar("T")

_GROUP = 10  # Items that one kernel takes, where there are more than a few.
_REDUCTIONS: dict[Any, Any] = {jnp.add: jnp.sum, jnp.maximum: jnp.max, jnp.minimum: jnp.min}


def reduce_over(
    combine: Callable[[Array, Array], Array],
    items: Array,
    axis: int = 0,
    of: Callable[[Array], Array] = lambda x: x,
) -> Array:
    """Reduce `of(items)` along an axis with `jnp.add`, `jnp.maximum` or `jnp.minimum`."""
    count = items.shape[axis]
    if not unrolls(count) or is_split(items, axis):
        return jnp.asarray(_REDUCTIONS[combine](of(items), axis))
    slices = (lax.index_in_dim(items, k, axis % items.ndim, False) for k in range(count))
    return functools.reduce(combine, map(of, slices))


def holds_for_all(test: Callable[[Array], Array], items: Array) -> Array:
    """Along the first axis. A CPU counts failures, as a chain of booleans becomes branches."""
    if not on_cpu():
        return reduce_over(jnp.minimum, items, of=test)
    failures = reduce_over(jnp.add, items, of=lambda x: (~test(x)).astype(items.dtype))
    return stored(failures) == 0


def sum_over(term: Callable[..., Array], axis: int, *arrays: Array) -> Array:
    """The sum of `term` over slices of `arrays` along `axis`."""
    count = arrays[0].shape[axis]
    if not unrolls(count):
        return jax.vmap(term, axis)(*arrays).sum(0)
    terms = (
        term(*(lax.index_in_dim(x, i, axis % x.ndim, keepdims=False) for x in arrays))
        for i in range(count)
    )
    return functools.reduce(jnp.add, terms)


def sum_of_costly(terms: Array) -> Array:
    """Along a short first axis. A CPU would fuse the terms' work into a sum, and not vectorise it.

    Its library for sums is many times slower on several threads, so the terms are written out.
    """
    if not on_cpu():
        return terms.sum(0)
    return unfused(lambda: functools.reduce(jnp.add, terms), terms.ravel()[0] != -jnp.inf)


def scaled(x: Array, factor: Array) -> Array:
    """`x` times a real or boolean factor, without a complex product."""
    factor = factor.astype(x.real.dtype)
    return lax.complex(x.real * factor, x.imag * factor) if jnp.iscomplexobj(x) else x * factor


def pick(items: Array, index: Array) -> Array:
    """Entries of `[K, ...]` at `index`, `[n, ...]`, and zero at −1."""
    if unrolls(len(items)):
        places = jnp.arange(len(items), dtype=index.dtype)
        return sum_over(lambda k, row: scaled(row[None], index == k), 0, places, items)
    return scaled(jnp.take_along_axis(items, index, 0), index >= 0)


def first_highest(score: Array) -> Array:
    """Along the first axis, where the highest score first stands, or −1 if all are negative."""
    if not unrolls(len(score)):
        return jnp.where(score.max(0) >= 0, score.argmax(0).astype(jnp.int32), -1)
    best, top = jnp.full(score.shape[1:], -1, jnp.int32), jnp.zeros_like(score[0])
    for place in reversed(range(len(score))):
        best, top = jnp.where(score[place] >= top, place, best), jnp.maximum(score[place], top)
    return best


def groups_of(count: int) -> int:
    """How many groups a `fold` of so many items takes side by side."""
    return max(1, count // _GROUP)


def fold(
    add: Callable[[T, Any], T], merge: Callable[[T, T], T], start: T, items: Any, one_by_one: bool
) -> T:
    """`add` each of `items`, along their first axis, to `start`, a pair of real arrays.

    Their order must not matter. Past a few, they go in groups side by side, which `merge` then
    joins the same way, so the compile time grows only with the logarithm of their number.
    """
    count = len(jax.tree.leaves(items)[0])
    if is_few(count):
        return unrolled(add, start, items)
    groups, rest = divmod(count, 1 if one_by_one else _GROUP)
    grouped = jax.tree.map(lambda x: x[rest:].reshape(-1, groups, *x.shape[1:]), items)
    each_group = functools.partial(jax.vmap(functools.partial(unrolled, add, start), 1), grouped)
    if on_cpu():
        # A CPU's kernel has one result, so two would each repeat the work that they share.
        always = jax.tree.leaves(items)[0].ravel()[0] != -jnp.inf
        both = unfused(lambda: lax.complex(*jax.tree.leaves(each_group())), always)
        totals = jax.tree.unflatten(jax.tree.structure(start), [both.real, both.imag])
    else:
        totals = each_group()
    total = fold(merge, merge, start, totals, one_by_one=False)
    return unrolled(add, total, jax.tree.map(lambda x: x[:rest], items)) if rest else total


def unrolled(add: Callable[[T, Any], T], total: T, items: Any) -> T:
    """`add` each of a few `items` in turn, in what XLA can make one kernel."""
    if on_cpu():
        return lax.scan(lambda total, item: (add(total, item), None), total, items, unroll=True)[0]
    return functools.reduce(jax.jit(add), _unstacked(items), total)


def _unstacked(items: Any) -> list[Any]:
    leaves, structure = jax.tree.flatten(items)
    return [jax.tree.unflatten(structure, x) for x in zip(*map(jnp.unstack, leaves), strict=True)]


def is_folded_by_each(count: int) -> bool:
    """A GPU's threads would sooner each fold a few items for themselves than wait for a scan."""
    return is_few(count) and not on_cpu()


def all_but_each(add: Callable[[T, Any], T], start: T, items: Any, blank: Any) -> T:
    """For each of `items`, the fold of all the others, stacked. Adding `blank` changes nothing."""
    count = len(jax.tree.leaves(items)[0])

    def without(place: Array) -> T:
        total = start
        for k, item in enumerate(_unstacked(items)):
            total = add(total, jax.tree.map(functools.partial(jnp.where, place == k), blank, item))
        return total

    return jax.vmap(without)(jnp.arange(count, dtype=jnp.int32))


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """`where` for trees of arrays. Optax has one too, but importing it would slow a first call."""
    found: T = jax.tree.map(
        lambda x, y: jnp.where(jnp.broadcast_to(condition, jnp.shape(x)), x, y), chosen, otherwise
    )
    return found
