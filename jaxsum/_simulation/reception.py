"""What the served users get from the beams."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxsum._machine.folds import sum_over
from jaxsum._model.units import BITS_PER_NAT, sinr_level
from jaxsum._simulation.channels import Links, inner, others, power

RateOf = Callable[[Array], Array]
"""From SINRs `[n, D]`, to rates in bit/s/Hz."""


def sinrs(links: Links, aims: Array, powers: Array) -> Array:
    """`[n, D]`, under unit beams `[n, M, D]` with these shares of the power, `[n, D]`."""
    signal = powers * power(inner(links.direction, aims))
    leaks = others(powers) * power(inner(links.direction[:, None], others(aims)))
    snr = links.effective_snr
    return snr * signal / (1 + snr * sum_over(lambda x: x, 1, leaks))


def rate_of(sinr_db: Array | None, rates: Array | None) -> RateOf:
    """Shannon's, or that of a link table, `[T, D or 1]`."""
    if sinr_db is None or rates is None:
        return lambda sinr: BITS_PER_NAT * jnp.log1p(sinr)
    levels = sinr_level(sinr_db)[:, None]
    return lambda sinr: jnp.where(sinr[None] > levels, rates[:, None], 0).max(0)
