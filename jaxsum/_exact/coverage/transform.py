"""A tail probability from the characteristic function, by Gil-Pelaez's series.

Let X = log(z·β / n), so that a served user's SINR is snr·g·e^X. Within the tolerance, X lies in a
window of length L, and its density holds no frequency above some Ω. Then for any x in the window,

    P(served, X > x) = φ(0) / 2 + Σ Im[φ(ω_j)·exp(−i·ω_j·x)] / (π·(j + ½)),   ω_j = 2π·(j + ½) / L.

φ is a product of the fading's transform and the loss's, and neither has a kink to resolve.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.elementary import phasor
from jaxsum._backend.fusion import stored
from jaxsum._exact.common.placement import UserCell, at_block, place_by_user
from jaxsum._exact.common.quadrature import (
    Node,
    Quadrature,
    integrate_blocks,
    lowest_fading,
    make_even_rule,
)
from jaxsum._exact.common.ranking import rivals_in
from jaxsum._model.arguments import Scenarios
from jaxsum._model.choices import Model

TRANSFORM_BLOCK = 24
_FREQUENCIES_PER_ITERATION = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Band:
    """The frequencies and the window of the series, for one model, size of cell and precision."""

    cycles: np.ndarray
    """`[F]`, ω / 2π. The first is 0."""
    weights: np.ndarray
    """`[F]`, complex. The series is the real part of Σ weight·φ(ω)·exp(−iωx)."""
    low: float
    high: float
    depth: float
    """−log β is at most this, but for a `negligible` chance."""
    negligible: float
    refine: float
    """Nodes to a step of the even rule. The shortest wave of the series has two."""

    @property
    def width(self) -> float:
        """The highest angular frequency, Ω."""
        return float(2 * math.pi * self.cycles[-1])


@functools.cache
def make_band(users: int, model: Model, dtype: Any) -> Band:
    """The band that keeps errors to a tenth of the promise."""
    antennas, served = model.antennas, max(model.max_users, 2)
    rule = make_even_rule(rivals_in(users, model), antennas, served, dtype, 1.0, of_density=True)
    negligible = 1e-6 if dtype == jnp.float32 else 1e-10
    # With no test, zero forcing keeps a Beta(M − n + 1, n − 1). MRT's β may be uniform near 0.
    order = antennas - served + 1 if model.beamformer == "zf" else 1
    ways = math.comb(antennas - 1, order) if model.beamformer == "zf" else 1
    depth = math.log(ways / negligible) / order
    low, high = math.log(rule.lowest_fading / served) - depth, math.log(1.2 * rule.highest_fading)
    refine, count = 2.0, math.ceil((high - low) / rule.step)
    if model.serves_groups:
        # Their promise is looser. z·β is at worst Gamma(order), and whole vectors are faster.
        refine, low = 1.5, math.log(lowest_fading(order, negligible) / served)
        count = math.ceil((high - low) * refine / (2 * rule.step)) | 7
        low = high - 2 * count * rule.step / refine
    index = np.arange(count) + 0.5
    cycles, weights = np.append(0, index / (high - low)), np.append(0.5, -1j / (np.pi * index))
    return Band(cycles, weights, low, high, depth, negligible, refine)


class EvenNodes(NamedTuple):
    """A chunk of cells on even nodes of the ranking metric, two to the shortest wave."""

    cell: UserCell
    quadrature: Quadrature
    band: Band
    place: Array
    """`[K, T, B]`, the x of each level in the band's series, counted from the lattice's anchor."""
    in_reach: Array
    """`[K, T, B]`, 0 where a user is absent or a level is above its window, and else 1."""


def place_for_band(
    scenarios: Scenarios, model: Model, rough: bool = False
) -> tuple[UserCell, Quadrature, Band]:
    """Even nodes, and their band. `rough` gives the accuracy of float32, whatever the precision."""
    users, dtype = len(scenarios.gains), jnp.dtype("float32") if rough else scenarios.gains.dtype
    band, size = make_band(users, model, dtype), (model.antennas, max(model.max_users, 2))
    rule = functools.partial(make_even_rule, rivals_in(users, model), *size, refine=band.refine)
    return *place_by_user(scenarios, model, dtype, rule), band


def log_level(sinr_db: Array) -> Array:
    """The logarithm of an SINR, kept finite."""
    return jnp.clip(sinr_db, -600, 600) * (math.log(10) / 10)


def even_nodes(scenarios: Scenarios, model: Model, rough: bool = False) -> EvenNodes:
    """`place_for_band`, with each level's place in the series."""
    assert scenarios.sinr_db is not None
    cell, quadrature, band = place_for_band(scenarios, model, rough)
    x = log_level(scenarios.sinr_db)[None] - jnp.log(jnp.maximum(2 * cell.snr, 1e-30))[:, None]
    in_reach = (x < band.high) & (scenarios.gains > 0)[:, None]
    log_scale = cell.scales.log - jnp.log(lax.stop_gradient(cell.scales.inverse))
    place = jnp.clip(x, band.low, band.high) + log_scale[:, None]
    return EvenNodes(cell, quadrature, band, stored(place), in_reach.astype(x.dtype))


def fading_transform(
    lattice: EvenNodes, roles: Callable[[Array, Array, Any], Array], given: Any, antennas: int
) -> Array:
    """`[F, K, R, B]`, the mean of metric^iω over the fadings in which a user has each of R roles.

    `roles(above, below, given)` gives their chances, `[K or 1, R, n, B]`, from all users' chances
    to be above and below n nodes, `[K, n, B]`.
    """

    def terms(nodes: Node, inputs: tuple[UserCell, Any]) -> list[Array]:
        _, mass, above, below = at_block(nodes, inputs[0], antennas)
        in_role = mass[:, None] * roles(above, below, inputs[1])
        cycles = lattice.band.cycles.astype(mass.dtype)[None]
        waves = phasor(jnp.log(nodes.level) * cycles)
        return [jnp.einsum("nf,krnb->fkrb", x, in_role, precision="highest") for x in waves]

    parts = integrate_blocks(terms, (lattice.cell, given), lattice.quadrature, TRANSFORM_BLOCK)
    return lax.complex(*parts)


def invert(lattice: EvenNodes, products: Sequence[tuple[Array, Array]]) -> Array:
    """`[K, T, B]`, from φ as a sum of products of `[F, K, B]` and `[F, T or 1, B]`."""

    def add(total: Array, term: tuple[Array, Array, Any]) -> tuple[Array, None]:
        cycles, weight, products = term
        phi = sum((weight * own)[:, None] * shared[None] for own, shared in products)
        cosine, sine = phasor(cycles * lattice.place)
        return total + (phi.real * cosine + phi.imag * sine), None

    series = *_series(lattice), products
    # A gradient works each wave out again, instead of keeping them all.
    step = jax.checkpoint(add, prevent_cse=False)
    total = lax.scan(
        step, jnp.zeros_like(lattice.place), series, unroll=_FREQUENCIES_PER_ITERATION
    )[0]
    return total * lattice.in_reach


def _series(lattice: EvenNodes) -> tuple[Array, Array]:
    band, dtype = lattice.band, lattice.place.dtype
    parts = (jnp.asarray(x, dtype) for x in (band.weights.real, band.weights.imag))
    return jnp.asarray(band.cycles, dtype), lax.complex(*parts)


def as_chance(value: Array) -> Array:
    """Cut off the series' ripple below 0. A gradient passes, and so does not need the value."""
    return value - lax.stop_gradient(jnp.minimum(value, 0))
