"""The transform of each user's fading, split by its role, and the way back to a tail."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.formulas.band import Band, make_band, rivals_in
from jaxsum._exact.formulas.quadrature import Node, make_even_rule
from jaxsum._exact.kernels import per_user
from jaxsum._exact.kernels.integration import Quadrature, integrate_blocks
from jaxsum._machine.elementary import phasor
from jaxsum._machine.fusion import stored
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios

NODES_A_BLOCK = 24
_FREQUENCIES_A_TRIP = 4


class Lattice(NamedTuple):
    """A chunk of cells on even nodes of the ranking metric, two to the shortest wave."""

    cell: per_user.Cell
    quadrature: Quadrature
    band: Band
    place: Array
    """`[K, T, B]`, the x of each level in the band's series, counted from the lattice's anchor."""
    in_reach: Array
    """`[K, T, B]`, 0 where a user is absent or a level is above its window, and else 1."""


def lay_lattice(scenarios: Scenarios, model: Model, rough: bool = False) -> Lattice:
    """`rough` gives the accuracy of float32, whatever the precision."""
    assert scenarios.sinr_db is not None
    users, dtype = len(scenarios.gains), jnp.dtype("float32") if rough else scenarios.gains.dtype
    band, size = make_band(users, model, dtype), (model.antennas, max(model.max_users, 2))
    rule = functools.partial(make_even_rule, rivals_in(users, model), *size, refine=2)
    cell, quadrature = per_user.place(scenarios, model, dtype, rule)
    log_snr = jnp.log(jnp.maximum(2 * cell.snr, 1e-30))
    x = jnp.clip(scenarios.sinr_db, -600, 600)[None] * (math.log(10) / 10) - log_snr[:, None]
    in_reach = (x < band.high) & (scenarios.gains > 0)[:, None]
    log_scale = cell.scales.log - jnp.log(lax.stop_gradient(cell.scales.inverse))
    place = jnp.clip(x, band.low, band.high) + log_scale[:, None]
    return Lattice(cell, quadrature, band, stored(place), in_reach.astype(x.dtype))


def transform(
    lattice: Lattice, roles: Callable[[Array, Array, Any], Array], given: Any, antennas: int
) -> Array:
    """`[F, K, R, B]`, the mean of metric^iω over the fadings in which a user has each of R roles.

    `roles(above, below, given)` gives their chances, `[K or 1, R, n, B]`, from all users' chances
    to be above and below n nodes, `[K, n, B]`.
    """

    def terms(nodes: Node, inputs: tuple[per_user.Cell, Any]) -> list[Array]:
        _, mass, above, below = per_user.at_block(nodes, inputs[0], antennas)
        in_role = mass[:, None] * roles(above, below, inputs[1])
        cycles = lattice.band.cycles.astype(mass.dtype)[None]
        waves = phasor(jnp.log(nodes.level) * cycles)
        return [jnp.einsum("nf,krnb->fkrb", x, in_role, precision="highest") for x in waves]

    parts = integrate_blocks(terms, (lattice.cell, given), lattice.quadrature, NODES_A_BLOCK)
    return lax.complex(*parts)


def invert(lattice: Lattice, products: Sequence[tuple[Array, Array]]) -> Array:
    """`[K, T, B]`, from φ as a sum of products of `[F, K, B]` and `[F, T or 1, B]`."""

    def add(total: Array, term: tuple[Array, Array, Any]) -> tuple[Array, None]:
        cycles, weight, products = term
        phi = sum((weight * own)[:, None] * shared[None] for own, shared in products)
        cosine, sine = phasor(cycles * lattice.place)
        return total + (phi.real * cosine + phi.imag * sine), None

    series = *_series(lattice), products
    # A gradient works each wave out again, instead of keeping them all.
    step = jax.checkpoint(add, prevent_cse=False)
    total = lax.scan(step, jnp.zeros_like(lattice.place), series, unroll=_FREQUENCIES_A_TRIP)[0]
    return total * lattice.in_reach


def worth(lattice: Lattice, steps: Array) -> Array:
    """`[F, K, B]`: a user's throughput is the real part of Σ φ·worth, for these `steps` of rate."""

    def at(term: tuple[Array, Array]) -> Array:
        cycles, weight = term
        waves = phasor(cycles * lattice.place)
        cosine, sine = ((x * lattice.in_reach * steps[None]).sum(1) for x in waves)
        return weight * lax.complex(cosine, -sine)

    found: Array = lax.map(jax.checkpoint(at, prevent_cse=False), _series(lattice))
    return found


def _series(lattice: Lattice) -> tuple[Array, Array]:
    band, dtype = lattice.band, lattice.place.dtype
    parts = (jnp.asarray(x, dtype) for x in (band.weights.real, band.weights.imag))
    return jnp.asarray(band.cycles, dtype), lax.complex(*parts)


def as_chance(value: Array) -> Array:
    """Cut off the series' ripple below 0."""
    return jnp.where(value < 0, 0, value)
