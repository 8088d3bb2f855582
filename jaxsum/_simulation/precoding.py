"""Beams for a set of users, and the rates that those beams give."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._machine.folds import scaled, sum_over
from jaxsum._model.units import BITS_PER_NAT
from jaxsum._simulation.channels import Links, inner, is_more_than_rounding, normalise, power


def transmit(links: Links, served: Array, beamformer: str) -> tuple[Array, Array]:
    """The beams `[n, M, D]` and rates `[n, D]` for n slots, of which some are `served`."""
    sharing = sum_over(lambda x: x.astype(links.snr.dtype), 0, served)
    snr = links.snr / jnp.maximum(sharing, 1)[None]
    if beamformer == "mrt":
        aim = links.direction
    elif beamformer == "zf":
        aim = scaled(_zero_forcing(links.direction), served[:, None])
    else:
        aim = _regularised(links.direction, snr)
    own = inner(links.direction, aim)
    signal = snr * power(own)
    leaks = power(inner(links.direction[:, None], _others(aim)))
    interference = snr * sum_over(lambda x: x, 1, leaks)
    # Turn each beam so that its user receives a positive amplitude.
    turn = jnp.where(abs(own) > 1e-15, jnp.sign(own), 1)
    return (aim * turn[:, None]).conj(), BITS_PER_NAT * jnp.log1p(signal / (1 + interference))


def _zero_forcing(direction: Array) -> Array:
    """Each user's direction outside the span of the others."""
    if direction.shape[:2] == (2, 2):
        # In a plane, one direction is orthogonal to the other user. Alone, a user keeps its own.
        other = _others(direction)[:, 0]
        across = jnp.stack([-other[:, 1], other[:, 0]], axis=1).conj()
        return across + scaled(direction, (other[:, :1] == 0) & (other[:, 1:] == 0))
    basis = _bases_of_the_others(direction)
    aim, left = normalise(_outside(direction, basis))
    # A user inside the others' span can be given nothing. Any beam that spares them is as good.
    emptiest = sum_over(power, 1, basis).argmin(1, keepdims=True)
    axis = (jnp.arange(direction.shape[1])[None, :, None] == emptiest).astype(direction.dtype)
    return jnp.where(is_more_than_rounding(left), aim, normalise(_outside(axis, basis))[0])


def _regularised(direction: Array, snr: Array) -> Array:
    """Hᴴ(HHᴴ + (n / snr)·I)⁻¹, which is zero forcing with each user's noise as one more antenna.

    Unlike a solve with HHᴴ, this does not square the condition number.
    """
    noise = lax.rsqrt(1 + snr)
    signal = jnp.maximum(jnp.sqrt(snr) * noise, 1e-12)  # Its square must not underflow.
    own_antenna = jnp.eye(len(direction), dtype=direction.dtype)[..., None]
    extended = jnp.hstack([scaled(direction, signal[:, None]), scaled(own_antenna, noise[:, None])])
    aim = _outside(extended, _bases_of_the_others(extended))
    return scaled(normalise(aim[:, : direction.shape[1]])[0], direction.any(1, keepdims=True))


def _others(rows: Array) -> Array:
    """`[n, n − 1, ...]`, each row's companions. A lone row gets one companion of zeros."""
    count = len(rows)
    if count <= 2:
        return (rows[::-1] if count == 2 else jnp.zeros_like(rows))[:, None]
    return rows[(jnp.arange(count)[:, None] + jnp.arange(1, count)[None]) % count]


def _bases_of_the_others(rows: Array) -> Array:
    """For each unit row, orthonormal or zero rows that span all the others."""
    others = _others(rows)

    def extend(j: Array, basis: Array) -> Array:
        unit, left = normalise(_outside(others[:, j], basis))
        return basis.at[:, j].set(scaled(unit, is_more_than_rounding(left)))

    if len(rows) <= 2:
        return others
    basis: Array = lax.fori_loop(0, len(rows) - 1, extend, jnp.zeros_like(others))
    return basis


def _outside(vectors: Array, basis: Array) -> Array:
    """Each vector less its part in its own `basis`. The second pass removes the rounding."""

    def project(_: Array, vectors: Array) -> Array:
        along = inner(vectors[:, None], basis)
        return vectors - sum_over(jnp.multiply, 1, along[:, :, None], basis)

    outside: Array = lax.fori_loop(0, 2, project, vectors)
    return outside
