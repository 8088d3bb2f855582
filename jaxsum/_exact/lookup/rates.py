"""The kernels that read the table, on one chunk of scenarios with the batch axis last."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.fusion import at_run_time, stored
from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._exact.common.quadrature import make_even_rule
from jaxsum._exact.common.ranking import rivals_in
from jaxsum._exact.kernels import Curve, Kernels, UserRates
from jaxsum._exact.lookup.bases import Basis, LinkTableBasis, ShannonBasis
from jaxsum._exact.lookup.table import make_table
from jaxsum._exact.lookup.thresholds import interpolation, piece_ends, tabulated_bounds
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
        bounds = tabulated_bounds(self.ends)
        self.table = make_table(bounds, factors, users, rule, self.basis, model)
        snr = mean_snr(gains, scenarios.snr_db[None]).reshape(users, len(factors), -1)
        self.snr = stored(snr.swapaxes(1, 2))
        """`[K, B, L]`."""
        self.present = (gains[:: len(factors)] > 0).sum(0, dtype=jnp.int32)

    def weights_at(self, snr: Array) -> Array:
        """v, `[B, L, Q]`, for one user of each cell."""
        return self.basis.weights(snr.ravel()).reshape(*snr.shape, -1)


class _TabulatedCurve:
    """The sum rate in bit/s/Hz, interpolated between its values at the table's thresholds."""

    def __init__(self, chunk: _Chunk) -> None:
        def add_user(total: Array, snr: Array) -> tuple[Array, None]:
            return total + chunk.weights_at(snr), None

        nobody = jnp.zeros((*chunk.snr.shape[1:], chunk.table.shape[-1]), chunk.snr.dtype)
        weights = lax.scan(jax.checkpoint(add_user), nobody, chunk.snr)[0]
        self._ends, self._rates = chunk.ends, _by_size(chunk.table, chunk.present, weights)

    def at(self, alpha: Array) -> Array:
        places, weights = interpolation(alpha, self._ends)
        return (jnp.take_along_axis(self._rates, places, 0, mode="clip") * weights).sum(0)

    def with_slope_at(self, alpha: Array) -> tuple[Array, Array]:
        return jax.jvp(self.at, (alpha,), (jnp.ones_like(alpha),))

    def across(self, alpha: Array) -> Array:
        places, weights = interpolation(alpha, self._ends)
        matrix = jnp.zeros((len(alpha), len(self._rates)), alpha.dtype)
        matrix = matrix.at[np.arange(len(alpha))[None], places].set(weights)
        return jnp.matmul(matrix, self._rates, precision="highest")

    def in_bits(self, rate: Array) -> Array:
        return jnp.maximum(rate, 0)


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
        return _TabulatedCurve(_Chunk(scenarios, self.model))

    def user_rates(self, scenarios: Scenarios, rough: bool = False) -> UserRates:
        chunk = _Chunk(scenarios, self.model)
        places, weights = interpolation(scenarios.alpha, chunk.ends)
        pairs = zip(places, stored(weights), strict=True)
        terms = (
            chunk.table[chunk.present, place] * weight[:, None, None] for place, weight in pairs
        )
        numbers = stored(functools.reduce(jnp.add, terms))

        def of_user(snr: Array) -> Array:
            return (chunk.weights_at(snr) * numbers).sum(-1).T

        rate = lax.map(jax.checkpoint(of_user), chunk.snr).reshape(scenarios.gains.shape)
        share = jnp.tile(chunk.basis.served(numbers).T, (len(chunk.snr), 1))
        return UserRates._make(
            jnp.where(scenarios.gains > 0, jnp.maximum(x, 0), 0) for x in (rate, share)
        )

    @property
    def memory_of_sum(self) -> MemoryEstimate:
        """A CPU takes long chunks, as each works the table out anew."""
        return MemoryEstimate(400, 4096 + 64 * self.sizes.users)

    @property
    def memory_by_user(self) -> MemoryEstimate:
        return self.memory_of_sum

    def memory_of_search(self, points: int) -> MemoryEstimate:
        return self.memory_of_sum
