"""Coverage from a characteristic function, by Gil-Pelaez's series: equation (11) of docs/model.md.

A served user's SINR is snr·g·e^X, and φ(ω) = E[exp(iωX); served]. Within the tolerance, X lies in a
window of length L, and its density has no frequency above some Ω (`transform.py`). For x in it,

    P(served, X > x) = φ(0) / 2 + Σ_j Im[φ(ω_j)·exp(−i·ω_j·x)] / (π·(j + ½)),
    ω_j = 2π·(j + ½) / L.

Here x is the logarithm of an SINR level less that of a user's mean SNR. Each wave is therefore a
user's factor times a level's, and the sum over the F frequencies is a matrix product.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.elementary import phasor
from jaxsum._backend.planar import Planar
from jaxsum._exact.coverage.transform import Band


class Inversion(NamedTuple):
    """The series for a chunk of B cells of K users, at T levels."""

    of_user: Planar
    """`[B, K, F]`, each user's factor of each wave, times the series' weight."""
    of_level: Planar
    """`[B, F, T]`, each level's factor."""
    is_within: Array
    """`[B, K, T]`, whether the level lies in the series' window."""
    is_below: Array
    """Whether it lies below, where everybody who is served is covered."""

    @classmethod
    def of(cls, band: Band, levels: Array, log_snr: Array, origin: Array) -> "Inversion":
        """The series for the logarithms of the `levels`, `[B, T]`, and of the mean SNRs, `[B, K]`.

        A user's φ may be that of log SINR − `origin`, `[B, K]`. For X itself, that is `log_snr`.
        """
        cycles = band.cycles.astype(levels.dtype)
        weights = Planar.constant(band.weights[None, None], levels.dtype)
        of_user = Planar(*phasor(origin[..., None] * cycles[None, None])) * weights
        of_level = Planar(*phasor(-levels[:, None] * cycles[None, :, None]))
        x = levels[:, None] - log_snr[..., None]
        return cls(of_user, of_level, (x > band.low) & (x < band.high), x <= band.low)

    def invert(self, phi: Planar, factor: Planar | None = None) -> Array:
        """The coverage, `[B, K, T]`, from φ, `[B, K, F]`.

        A further `factor` of φ, `[B, F, T or 1]`, is the same for all users.
        """
        of_level, served = self.of_level, phi.real[..., :1]
        if factor is not None:
            of_level, served = of_level * factor, served * factor.real[:, :1]
        terms, product = phi * self.of_user, functools.partial(jnp.matmul, precision="highest")
        series = product(terms.real, of_level.real) - product(terms.imag, of_level.imag)
        return jnp.where(self.is_within, series, jnp.where(self.is_below, served, 0))

    def weights_of(self, steps: Array) -> Planar:
        """`[B, K, F]`: with these rate `steps`, a throughput is the real part of Σ φ·weight."""
        total = jax.linear_transpose(
            lambda phi: (self.invert(phi) * steps[:, None]).sum(), self.of_user
        )
        return Planar.conj(*total(jnp.ones((), steps.dtype)))


def log_level(sinr_db: Array) -> Array:
    """The logarithm of an SINR that is given in dB, kept finite."""
    return jnp.clip(sinr_db, -600, 600) * (math.log(10) / 10)


def as_chance(value: Array) -> Array:
    """Cut off the series' ripple below 0. A gradient passes, and so does not need the value."""
    return value - lax.stop_gradient(jnp.minimum(value, 0))
