"""Powers for given beams under a link table. Arrays end in an axis of draws.

A table pays nothing for SINR between two thresholds. So each beam gets just the power for one of
them, and what that saves lifts other users to their next.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.folds import select
from jaxsum._backend.planar import Planar
from jaxsum._model.units import sinr_level
from jaxsum._simulation.precoding import rate_of

Table = tuple[Any, Any]
"""The thresholds in dB and their rates, both `[T, D]`."""

_BUDGETS = (1.0, 1.0, 0.95, 0.85)
"""The share of the power that each round hands out. The rest is for the interference it adds."""
_MARGIN = 1.001  # An SINR must exceed its threshold, also after rounding.
_BISECTIONS, _POWER_UPDATES = 24, 8


def best_loading(rows: Planar, starts: Sequence[Planar], priorities: Array, table: Table) -> Planar:
    """The best of these sets of conjugate beams, `[K, M, D]`, each with its best powers."""
    stacked = jax.tree.map(lambda *each: jnp.stack(each), *starts)
    values, aims = lax.map(lambda aims: _loaded(rows, aims, priorities, table), stacked)
    return aims.each(lambda x: jnp.take_along_axis(x, values.argmax(0)[None, None, None], 0)[0])


def _loaded(rows: Planar, aims: Planar, priorities: Array, table: Table) -> tuple[Array, Planar]:
    """The weighted sum rate and the beams, at powers that are no worse than their own."""
    start = aims.squared_norm()
    unit = aims * jnp.where(start > 1e-30, lax.rsqrt(start), 0)[:, None]
    heard = rows[None].inner(unit[:, None]).power()  # By beam, and then by user.
    own = rows.inner(unit).power()
    leaks = jnp.where(jnp.eye(len(own), dtype=bool)[..., None], 0, heard)

    def gains(powers: Array) -> Array:
        """Each user's SINR for each unit of its own power."""
        return jnp.maximum(own / (1 + (leaks * powers[:, None]).sum(0)), 1e-20)

    def value(powers: Array) -> Array:
        return (priorities * rate_of(*table)(powers * gains(powers))).sum(0)

    def one_round(state: tuple[Any, ...], budget: Array) -> tuple[tuple[Any, ...], None]:
        powers, best = state
        targets = _targets(gains(powers), priorities, table, budget)
        powers = lax.fori_loop(
            0, _POWER_UPDATES, lambda _, x: jnp.minimum(targets / gains(x), 1), powers
        )
        powers /= jnp.maximum(powers.sum(0, keepdims=True), 1e-30)
        found = value(powers), powers
        return (powers, select(found[0] > best[0], found, best)), None

    budgets = jnp.asarray(_BUDGETS, start.dtype)
    reached, powers = lax.scan(one_round, (start, (value(start), start)), budgets)[0][1]
    return reached, unit * jnp.sqrt(powers)[:, None]


def _targets(gains: Array, priorities: Array, table: Table, budget: Array) -> Array:
    """Each user's SINR, `[K, D]`, at the lowest price of power that keeps within the budget."""
    levels = _MARGIN * sinr_level(table[0])[:, None]
    costs, worths = levels / gains[None], table[1][:, None] * priorities[None]

    def at(log_price: Array) -> Array:
        profit = jnp.where(costs <= 1, worths - jnp.exp(log_price)[None, None] * costs, 0)
        is_best = (profit > 0) & (profit >= profit.max(0, keepdims=True))
        return jnp.where(is_best, levels, 0).max(0)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        fits = (at(middle) / gains).sum(0) <= budget
        return jnp.where(fits, low, middle), jnp.where(fits, middle, high)

    widest = jnp.full_like(gains[0], 12)
    return at(lax.fori_loop(0, _BISECTIONS, halve, (-widest, widest))[1])
