"""Beams, powers and SINRs for a chosen set of users.

With unit beams v and shares p of the power, user k has equation (20) of docs/simulation.md:

    SINR_k = snr·p_k·|h_k·v_k|² / (1 + snr·Σ p_j·|h_k·v_j|²)      over the others served

MRT aims along each channel, and ZF along its part outside the others' span, which Gram–Schmidt
finds. RZF is ZF on channels with one more antenna for each user's noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.folds import reduce_over, scaled, sum_over
from jaxsum._backend.fusion import stored
from jaxsum._model.choices import Model
from jaxsum._model.power import SPLIT_EQUALLY, PowerRule, power_rule
from jaxsum._model.units import BITS_PER_NAT, sinr_level
from jaxsum._simulation.channels import (
    UserLinks,
    inner,
    is_more_than_rounding,
    normalise,
    others,
    power,
)

_LEAST_GAIN = 1e-30


def equal_shares(served: Array, dtype: jnp.dtype, rule: PowerRule = SPLIT_EQUALLY) -> Array:
    """Equal shares of the power for all who are `served`."""
    each = served.astype(dtype)
    return each * rule.power_share(jnp.maximum(sum_over(lambda x: x, 0, each), 1))[None]


def waterfilling(gains: Array, priorities: Array) -> Array:
    """The shares p that maximise Σ priority·log(1 + gain·p). A priority of 0 gets nothing.

    Only differences between floors appear: at a low SNR, the water's level would cancel.
    """
    worth = gains * priorities
    floors = 1 / jnp.where(worth > _LEAST_GAIN, worth, _LEAST_GAIN)
    water_below = sum_over(
        lambda x, y: y[None] * jnp.maximum(floors - x[None], 0), 0, floors, priorities
    )
    widths = stored(jnp.where(water_below < 1, priorities, 0))
    surplus = sum_over(lambda x, y: y[None] * (x[None] - floors), 0, floors, widths)
    width = stored(sum_over(lambda x: x, 0, widths))[None]
    return widths * jnp.maximum(1 + surplus, 0) / jnp.where(width > 0, width, 1)


RateOf = Callable[[Array], Array]
"""From SINRs `[n, D]`, to rates in bit/s/Hz."""


def sinrs(links: UserLinks, aims: Array, powers: Array) -> Array:
    """`[n, D]`, under unit beams `[n, M, D]` with these shares of the power, `[n, D]`."""
    signal = powers * power(inner(links.direction, aims))
    leaks = others(powers) * power(inner(links.direction[:, None], others(aims)))
    snr = links.effective_snr
    return snr * signal / (1 + snr * sum_over(lambda x: x, 1, leaks))


def rate_of(sinr_db: Array | None, rates: Array | None) -> RateOf:
    """Shannon's, or that of a link table, `[T, D or 1]`."""
    if sinr_db is None or rates is None:
        return lambda sinr: BITS_PER_NAT * jnp.log1p(sinr)
    levels = stored(sinr_level(sinr_db))[:, None]
    return lambda sinr: reduce_over(jnp.maximum, jnp.where(sinr[None] > levels, rates[:, None], 0))


class Transmission(NamedTuple):
    """What is sent to n slots, of which some are served."""

    aims: Array
    """`[n, M, D]`, the conjugates of unit beams."""
    powers: Array
    """`[n, D]`, shares of the total."""
    rates: Array
    """`[n, D]`, as far as the base station knows."""


def transmit(links: UserLinks, served: Array, model: Model, rate_of: RateOf) -> Transmission:
    """The beams, powers and rates for the users of `links`, `[n, ...]`."""
    powers = equal_shares(served, links.snr.dtype, power_rule(model))
    if model.beamformer == "mrt":
        aims = links.direction
    elif model.beamformer == "zf":
        aims = scaled(zero_forcing(links.direction), served[:, None])
        if model.power == "waterfilling":
            gains = links.effective_snr * power(inner(links.direction, aims))
            each = jnp.broadcast_to(served, gains.shape).astype(gains.dtype)
            powers = waterfilling(gains, links.worth(each))
    else:
        aims = _regularised(links.direction, links.snr * powers)
    return Transmission(aims, powers, rate_of(sinrs(links, aims, powers)))


def as_beams(aims: Array, links: UserLinks) -> Array:
    """Each beam, turned so that its user receives a positive amplitude."""
    own = inner(links.direction, aims)
    own = jnp.where(power(own) > 1e-30, own, 1)
    return (aims * scaled(own, lax.rsqrt(power(own)))[:, None]).conj()


def zero_forcing(direction: Array) -> Array:
    """Each user's direction outside the span of the others."""
    if direction.shape[:2] == (2, 2):
        # In a plane, one direction is orthogonal to the other user. Alone, a user keeps its own.
        other = others(direction)[:, 0]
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
    signal = jnp.sqrt(jnp.maximum(snr, 1e-24)) * noise  # Its square must not underflow.
    own_antenna = jnp.eye(len(direction), dtype=direction.dtype)[..., None]
    extended = jnp.hstack([scaled(direction, signal[:, None]), scaled(own_antenna, noise[:, None])])
    aim = _outside(extended, _bases_of_the_others(extended))
    is_there = (direction != 0).any(1, keepdims=True)  # `any` alone ignores imaginary parts.
    return scaled(normalise(aim[:, : direction.shape[1]])[0], is_there)


def _bases_of_the_others(rows: Array) -> Array:
    """For each unit row, orthonormal or zero rows that span all the others."""
    companions = others(rows)

    def extend(j: Array, basis: Array) -> Array:
        unit, left = normalise(_outside(companions[:, j], basis))
        return basis.at[:, j].set(scaled(unit, is_more_than_rounding(left)))

    if len(rows) <= 2:
        return companions
    basis: Array = lax.fori_loop(0, len(rows) - 1, extend, jnp.zeros_like(companions))
    return basis


def _outside(vectors: Array, basis: Array) -> Array:
    """Each vector less its part in its own `basis`. The second pass removes the rounding."""

    def project(_: Array, vectors: Array) -> Array:
        along = inner(vectors[:, None], basis)
        along = lax.complex(stored(along.real), stored(along.imag))  # Or each antenna repeats it.
        return vectors - sum_over(jnp.multiply, 1, along[:, :, None], basis)

    outside: Array = lax.fori_loop(0, 2, project, vectors)
    return outside
