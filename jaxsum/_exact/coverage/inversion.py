"""Gil-Pelaez's series as a matrix product: each of its waves is a user's times a level's."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._backend.elementary import phasor
from jaxsum._backend.planar import Planar
from jaxsum._exact.coverage.transform import Band


class Inversion(NamedTuple):
    """The series for a chunk of B cells of K users, at T levels."""

    of_user: Planar
    """`[B, K, F]`, with the series' weights."""
    of_level: Planar
    """`[B, F, T]`."""
    is_within: Array
    """`[B, K, T]`, whether the level lies in the series' window."""
    is_below: Array
    """Whether it lies below, where everybody who is served is covered."""

    @classmethod
    def of(cls, band: Band, levels: Array, log_snr: Array, origin: Array) -> "Inversion":
        """For log SINRs `levels`, `[B, T]`. Each user's φ counts from the log SINR `origin`."""
        cycles = band.cycles.astype(levels.dtype)
        weights = Planar.constant(band.weights[None, None], levels.dtype)
        of_user = Planar(*phasor(origin[..., None] * cycles[None, None])) * weights
        of_level = Planar(*phasor(-levels[:, None] * cycles[None, :, None]))
        x = levels[:, None] - log_snr[..., None]
        return cls(of_user, of_level, (x > band.low) & (x < band.high), x <= band.low)

    def invert(self, phi: Planar) -> Array:
        """The coverage, `[B, K, T]`."""
        terms, product = phi * self.of_user, functools.partial(jnp.matmul, precision="highest")
        series = product(terms.real, self.of_level.real) - product(terms.imag, self.of_level.imag)
        return jnp.where(self.is_within, series, jnp.where(self.is_below, phi.real[..., :1], 0))

    def weights_of(self, steps: Array) -> Planar:
        """`[B, K, F]`: with these rate `steps`, a throughput is the real part of Σ φ·weight."""
        total = jax.linear_transpose(
            lambda phi: (self.invert(phi) * steps[:, None]).sum(), self.of_user
        )
        return Planar.conj(*total(jnp.ones((), steps.dtype)))
