"""Decibels, distances and mean SNRs."""

import math

import jax.numpy as jnp
from jax import Array

from jaxsum._backend.elementary import exponential, is_single

BITS_PER_NAT = 1 / math.log(2)
MOST_MEAN_SNR = 1e15
"""Mean SNRs saturate here, 50 dB past the promised range, so that float32 cannot overflow."""

_NEPERS_PER_DB = math.log(10) / 20


def amplitude(db: Array) -> Array:
    """10**(db / 20), to the last digit even at the 150 dB of real links."""
    limit = 750 if is_single(db) else 6000
    return exponential(jnp.clip(db, -limit, limit), _NEPERS_PER_DB)


def sinr_level(sinr_db: Array) -> Array:
    """A linear SINR. Past ±200 dB, every level is as good as the next."""
    return amplitude(jnp.clip(sinr_db, -200, 200)) ** 2


def mean_snr(gain: Array, snr_db: Array) -> Array:
    """snr·gain, in two halves, since snr alone may overflow."""
    half = amplitude(snr_db)
    return jnp.minimum(gain * half * half, MOST_MEAN_SNR)
