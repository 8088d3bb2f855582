"""A paired user's rate u(S), the paper's Υ / α², and its slope u′(S), in nats.

u(S) is the mean of log(1 + SINR) over alignments y ≤ a. The SINR is S·(1 − y) under ZF and
S / (1 + S·y) under MRT. Every form here is free of cancellation, and of 0/0 at a = 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsum._backend.elementary import log1p, log_ratio, log_remainder
from jaxsum._exact.common.threshold import Alignment, Profile, pole_integral


class Pairing(NamedTuple):
    """What a beamformer supplies. The first two take S, the alignment and M."""

    rate: Callable[[Array, Alignment, int], Array]
    """u(S), a paired user's mean rate."""
    slope: Callable[[Array, Alignment, int], Array]
    """u′(S), that rate's slope in S."""
    leak: Callable[[Array], Array]
    """For levels θ, `[T, B]`: the SINR exceeds θ if S·(1 − leak·y) does. `[T or 1, B]`."""


def _zf_pole(snr: Array, alignment: Alignment) -> tuple[Array, Array, Array]:
    """Write 1 + S·(1 − a·t) as (1 + vt) / noise. Return noise, v and 1 + v."""
    noise = 1 / (1 + snr)
    return noise, -alignment.bound * snr * noise, (1 + alignment.slack * snr) * noise


def _zf_slope(snr: Array, alignment: Alignment, antennas: int) -> Array:
    """u′(S) under ZF, the mean of (1 − y) / (1 + S·(1 − y)): equation (4) of docs/model.md."""
    noise, v, one_plus_v = _zf_pole(snr, alignment)
    if antennas == 2:
        return noise * (1 - alignment.bound * noise * log_remainder(v, one_plus_v))
    return noise * pole_integral(
        lambda at: at.density * (1 - at.y), v, one_plus_v, alignment, antennas
    )


def _zf_rate(snr: Array, alignment: Alignment, antennas: int) -> Array:
    """u(S) under ZF, by parts: the rate at y = 0, less what each step in y loses."""
    _, v, one_plus_v = _zf_pole(snr, alignment)
    if antennas == 2:
        loss = 1 - one_plus_v * log_remainder(v, one_plus_v)
    else:
        loss = pole_integral(lambda at: 1 - at.below, v, one_plus_v, alignment, antennas)
    return log1p(snr) + v * loss


def _mrt_slope(snr: Array, alignment: Alignment, antennas: int) -> Array:
    """u′(S) under MRT, the mean of 1 / ((1 + S·y)·(1 + S + S·y)): (5) of docs/model.md."""
    leak = alignment.bound * snr
    if antennas == 2:
        inverse_power = 1 / (1 + snr + leak)
        return inverse_power * log_ratio(leak * (snr * inverse_power))

    def smooth(at: Profile) -> Array:
        return at.density / _received(snr, at.y)

    return pole_integral(smooth, leak, 1 + leak, alignment, antennas)


def _mrt_rate(snr: Array, alignment: Alignment, antennas: int) -> Array:
    """u(S) under MRT, by parts: the rate at y = a, plus what each step back gains."""
    leak = alignment.bound * snr
    at_bound = log1p(snr / (1 + leak))
    if antennas == 2:
        damped = leak / (1 + snr)
        gain = leak * log_remainder(leak, 1 + leak) - damped * log_remainder(damped, 1 + damped)
        return at_bound + gain

    def smooth(at: Profile) -> Array:
        return at.below * (snr / _received(snr, at.y))

    return at_bound + leak * pole_integral(smooth, leak, 1 + leak, alignment, antennas)


def _received(snr: Array, y: Array) -> Array:
    """1 + S + S·y. The floor only touches a far pole's residue, which is discarded."""
    return 1 + snr * jnp.maximum(1 + y, 0)


PAIRINGS = {
    "zf": Pairing(_zf_rate, _zf_slope, lambda levels: jnp.ones_like(levels[:1])),
    "mrt": Pairing(_mrt_rate, _mrt_slope, lambda levels: levels),
}
