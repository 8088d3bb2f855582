"""What an MMSE receiver leaves of other cells' signals, in the limit of a large system.

With p the mean power of an interferer over the noise, and ρ the share of the time that it sends,

    x = 1 + Σ ρ·p / (1 + nulling·p / x)

A handset has this as equation (18) of docs/handsets.md, and a base station as (25) of
docs/uplink.md. `nulling` is about the number of strong interferers that a receiver can null.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.folds import reduce_over

LEAST_NULLING = 0.01
"""It stands for none, as the search for x needs some."""
_MOST_UNROLLED = 8
_DIRECTIONS_A_CELL = 4
"""How many of a handset's antennas it would take to null one neighbour. It is a fit to UMa."""

Term = Callable[[Array], Array]


class Interferers(Protocol):
    """A pytree of what some receivers hear."""

    def total(self, term: Term, scale: Array | None = None) -> Array:
        """For each receiver, Σ ρ·term(p·scale), with a `scale` of its own."""


class Neighbours(NamedTuple):
    """The cells that each user hears, `[C, U]`."""

    powers: Array
    load: Array

    def total(self, term: Term, scale: Array | None = None) -> Array:
        terms = self.load * term(self.powers if scale is None else self.powers * scale[None])
        return reduce_over(jnp.add, terms) if len(terms) <= _MOST_UNROLLED else terms.sum(0)


def nulling_of(user_antennas: int) -> float:
    """How many strong neighbours a handset can null."""
    return (user_antennas - 1) / _DIRECTIONS_A_CELL


def noise_and_interference(powers: Array, load: Array, antennas: int, nulling: Any = None) -> Array:
    """x of each handset, `[U]`, from the mean `powers` of other cells, `[C, U]`."""
    heard = Neighbours(powers, load)
    if antennas == 1:
        return unrejected(heard)
    return after_mmse(heard, nulling_of(antennas) if nulling is None else nulling)


def unrejected(heard: Interferers) -> Array:
    """The noise and all the mean interference, over the noise."""
    return 1 + heard.total(lambda power: power)


def after_mmse(heard: Interferers, nulling: Any, steps: int | None = None) -> Array:
    """x of each receiver, by Newton's method in log x, from the plain sum and within a bracket.

    It takes so many `steps`, or else runs until all are near. Two more carry the derivatives, which
    are then those of the root up to the third.
    """
    top, *fixed = lax.stop_gradient((jnp.log(unrejected(heard)), heard, nulling))

    def narrowed(search: tuple[Array, ...]) -> tuple[Array, ...]:
        level, low, high, _ = search
        step = newton_step(jnp.exp(level), *fixed)
        low, high = jnp.where(step > 0, level, low), jnp.where(step > 0, high, level)
        is_within = (level + step >= low) & (level + step <= high)
        moved = jnp.where(is_within, level + step, (low + high) / 2)
        return moved, low, high, abs(moved - level)

    search: tuple[Array, ...] = top, jnp.zeros_like(top), top, jnp.ones_like(top)
    if steps is None:
        search = lax.while_loop(lambda search: (search[-1] > 0.01).any(), narrowed, search)
    else:
        search = lax.fori_loop(0, steps, lambda _, search: narrowed(search), search)
    root: Array = lax.fori_loop(
        0, 2, lambda _, root: root * jnp.exp(newton_step(root, heard, nulling)), jnp.exp(search[0])
    )
    return root


def newton_step(level: Array, heard: Interferers, nulling: Any) -> Array:
    """The step in log x towards the root of 1 = 1 / x + Σ ρ·p / (x + nulling·p).

    A strong interferer's term is nearly ρ / nulling. Where those add up to 1, the root depends on
    the little that each lacks. So the constants cancel first, and both sides are sums of positives.
    """
    scale = nulling / level

    def of_weak(term: Term) -> Array:
        return scale + heard.total(lambda ratio: jnp.where(ratio > 1, 0, term(ratio)), scale)

    def of_strong(term: Term) -> Array:
        return heard.total(lambda ratio: jnp.where(ratio > 1, term(ratio), 0), scale)

    def kept(ratio: Array) -> Array:
        return 1 / (1 + ratio)

    def nulled(ratio: Array) -> Array:
        return ratio * kept(ratio)

    def turning(ratio: Array) -> Array:
        return nulled(ratio) * kept(ratio)

    spare = nulling - of_strong(jnp.ones_like)
    falling = of_weak(nulled) - jnp.where(spare > 0, 0, spare)
    rising = of_strong(kept) + jnp.where(spare > 0, spare, 0)
    slope = of_weak(turning) / falling + of_strong(turning) / rising
    return (jnp.log(falling) - jnp.log(rising)) / slope
