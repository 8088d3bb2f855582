"""The kernels that read the table, on one chunk of scenarios with the batch axis last."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsum._backend.fusion import at_run_time, stored
from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._exact.common.quadrature import make_even_rule
from jaxsum._exact.common.ranking import rivals_in
from jaxsum._exact.kernels import Curve, Kernels, UserRates
from jaxsum._exact.lookup.bases import Basis, LinkTableBasis, ShannonBasis
from jaxsum._exact.lookup.table import make_table
from jaxsum._exact.lookup.thresholds import (
    TabulatedCurve,
    interpolation,
    piece_ends,
    tabulated_bounds,
)
from jaxsum._model.arguments import Scenarios
from jaxsum._model.choices import Model
from jaxsum._model.units import mean_snr

_CELLS_A_PRODUCT = 32


class _Chunk:
    """Cells that share their layers' gains and their link, with the table for those."""

    def __init__(self, scenarios: Scenarios, model: Model) -> None:
        gains, factors = scenarios.gains, scenarios.layer_gains
        factors = at_run_time(np.ones(1), gains[0, 0]) if factors is None else factors[:, 0]
        users, rivals = len(gains) // len(factors), rivals_in(len(gains), model)
        size = rivals, model.antennas, model.max_users
        rule = make_even_rule(*size, gains.dtype, span=1.0, of_density=True, refine=1.5)
        kind = ShannonBasis if scenarios.link_rates is None else LinkTableBasis
        self.basis: Basis = kind(scenarios, rule, model)
        self.ends = piece_ends(len(gains), model)
        self._factors = factors
        self._make_table = functools.partial(
            make_table, users=users, rule=rule, basis=self.basis, model=model
        )
        snr = mean_snr(gains, scenarios.snr_db[None]).reshape(users, len(factors), -1)
        self.snr = stored(snr.swapaxes(1, 2))
        """`[K, B, L]`."""
        self.present = (gains[:: len(factors)] > 0).sum(0, dtype=jnp.int32)

    def table(self) -> Array:
        """c, `[K + 1, A, L, Q]`, by the number of users, the threshold and the layer."""
        return self._table_at(jnp.zeros((), self._factors.dtype), self._factors)

    def _table_at(self, shift: Array, factors: Array) -> Array:
        """The `shift` of every bound is 0, and the derivative in it is the table of slopes."""
        bounds = tabulated_bounds(self.ends)
        bound, slack = (at_run_time(x, factors[0]) for x in (bounds, 1 - bounds))
        return self._make_table(bound + shift, slack - shift, factors)

    def table_for(self, alpha: Array) -> Array:
        """`table`, at these thresholds `[A]` in place of its own."""
        return self._make_table(alpha * alpha, (1 - alpha) * (1 + alpha), self._factors)

    def numbers_at(self, alpha: Array) -> Array:
        """c, `[B, L, Q]`, at each cell's own α.

        Near α = 1 the thresholds lie so close that their differences are rounding. So the slope in
        α is interpolated from a table of slopes, and is not that of the interpolation.
        """

        def read(table: Array, alpha: Array, present: Array) -> Array:
            places, weights = interpolation(alpha, self.ends)
            pairs = zip(places, stored(weights), strict=True)
            terms = (table[present, place] * weight[:, None, None] for place, weight in pairs)
            return stored(functools.reduce(jnp.add, terms))

        def plain(factors: Array, alpha: Array, present: Array) -> Array:
            return read(self._table_at(jnp.zeros((), alpha.dtype), factors), alpha, present)

        def with_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
            (factors, alpha, present), zero = primals, jnp.zeros((), primals[1].dtype)
            parts = []
            if not isinstance(tangents[0], SymbolicZero):
                in_factors = functools.partial(plain, alpha=alpha, present=present)
                numbers, change = jax.jvp(in_factors, (factors,), tangents[:1])
                parts.append(change)
            if not isinstance(tangents[1], SymbolicZero):
                tables = jax.jvp(lambda x: self._table_at(x, factors), (zero,), (zero + 1,))
                numbers, slopes = (read(table, alpha, present) for table in tables)
                parts.append(slopes * (2 * alpha * tangents[1])[:, None, None])
            return numbers, functools.reduce(jnp.add, parts)

        numbers = jax.custom_jvp(plain)
        numbers.defjvp(with_tangent, symbolic_zeros=True)
        return numbers(self._factors, alpha, self.present)

    def weights_at(self, snr: Array) -> Array:
        """v, `[B, L, Q]`, for one user of each cell."""
        return self.basis.weights(snr.ravel()).reshape(*snr.shape, -1)


def _curve(chunk: _Chunk) -> TabulatedCurve:
    def add_user(total: Array, snr: Array) -> tuple[Array, None]:
        return total + chunk.weights_at(snr), None

    table = chunk.table()
    nobody = jnp.zeros((*chunk.snr.shape[1:], table.shape[-1]), chunk.snr.dtype)
    weights = lax.scan(jax.checkpoint(add_user), nobody, chunk.snr)[0]
    return TabulatedCurve(chunk.ends, _by_size(table, chunk.present, weights))


def _by_size(table: Array, present: Array, weights: Array) -> Array:
    """`[A, B]`: each cell's `weights`, `[B, L, Q]`, times the table for its number of users.

    Cells of one size are gathered into blocks, so that each block is one matrix product.
    """
    cells, sizes = len(present), len(table)
    earlier = jnp.cumsum(present[None] == np.arange(sizes)[:, None], 1, dtype=jnp.int32)
    blocks = -(-earlier[:, -1] // _CELLS_A_PRODUCT)
    ends = jnp.cumsum(blocks)
    slot = _CELLS_A_PRODUCT * (ends - blocks)[present] + earlier[present, np.arange(cells)] - 1
    count = cells // _CELLS_A_PRODUCT + sizes
    size_of_block = (ends[:-1, None] <= np.arange(count)[None]).sum(0)
    cell_at = (
        jnp.zeros(count * _CELLS_A_PRODUCT, jnp.int32).at[slot].set(np.arange(cells, dtype="i4"))
    )
    gathered = weights.reshape(cells, -1)[cell_at.reshape(count, -1)]
    table = table.reshape(*table.shape[:2], -1)

    def of_block(block: tuple[Array, Array]) -> Array:
        return jnp.einsum("bc,ac->ba", block[0], table[block[1]], precision="highest")

    rates = lax.map(of_block, (gathered, size_of_block))
    return stored(rates.reshape(count * _CELLS_A_PRODUCT, -1)[slot].T)


class LookupKernels(Kernels):
    """Groups under `cus` or `rus`, in float32. Layers and link tables arrive as `[..., 1]`."""

    def curve(self, scenarios: Scenarios) -> Curve:
        return _curve(_Chunk(scenarios, self.model))

    def sum_rate(self, scenarios: Scenarios) -> Array:
        return self.user_rates(scenarios).rate.sum(0)

    def user_rates(self, scenarios: Scenarios, rough: bool = False) -> UserRates:
        chunk = _Chunk(scenarios, self.model)
        numbers = chunk.numbers_at(scenarios.alpha)

        def of_user(snr: Array) -> Array:
            return (chunk.weights_at(snr) * numbers).sum(-1).T

        rate = lax.map(jax.checkpoint(of_user), chunk.snr).reshape(scenarios.gains.shape)
        share = jnp.tile(chunk.basis.served(numbers).T, (len(chunk.snr), 1))
        return UserRates._make(
            jnp.where(scenarios.gains > 0, jnp.maximum(x, 0), 0) for x in (rate, share)
        )

    def rates_by_crowd(self, scenarios: Scenarios, alpha: Array) -> Array:
        chunk = _Chunk(scenarios, self.model)
        table, weights = chunk.table_for(alpha)[1:], chunk.weights_at(chunk.snr[0])
        return jnp.maximum(jnp.einsum("kalq,blq->akb", table, weights, precision="highest"), 0)

    @property
    def memory_of_sum(self) -> MemoryEstimate:
        """A CPU takes long chunks, as each works the table out anew."""
        return MemoryEstimate(400, 4096 + 64 * self.sizes.users)

    @property
    def memory_by_user(self) -> MemoryEstimate:
        return self.memory_of_sum

    def memory_of_search(self, points: int) -> MemoryEstimate:
        return self.memory_of_sum
