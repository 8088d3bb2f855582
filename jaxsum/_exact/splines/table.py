"""The table as a program sees it. Its shapes do not depend on the number of dimensions."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.elementary import logarithm
from jaxsum._backend.fusion import stored
from jaxsum._exact.lookup.thresholds import TabulatedCurve, interpolation, interpolation_matrix

SPARE_KNOTS = 16
"""At each end. So far in, a spline no longer feels that it ends."""
_TAPS = np.arange(-2, 4, dtype=np.int32)


def quintic_spline(distance: Any) -> Any:
    """The B-spline of degree 5 at so many knots from its centre, in NumPy or in JAX."""
    outer, middle, inner = ((reach - abs(distance)).clip(min=0) ** 5 for reach in (3, 2, 1))
    return (outer - 6 * middle + 15 * inner) / 120


class Knots(NamedTuple):
    """S evenly spaced values of log s."""

    first: Any
    step: Any


class SplineTable(NamedTuple):
    """For cells of up to K users with L layers each, at S knots and A thresholds."""

    rates: Any
    """`[K + 1, L, S, A]`, the splines of a layer's rate in bit/s/Hz, by the number of users."""
    shares: Any
    """`[K + 1, A]`, the mean number of a user's layers that are served."""
    alone: Any
    """`[S]`, the spline of a layer's rate if it were always served, with all the power."""
    knots: Knots
    ends: Any
    """Those of `thresholds.piece_ends`. Any past 1 are padding."""

    def curve(self, snr: Array, crowd: Array) -> TabulatedCurve:
        """The sum rate of B cells of `crowd` users, whose layers have the SNRs `[K, L, B]`."""

        def add_user(total: Array, snr: Array) -> tuple[Array, None]:
            return total + self._at_each_threshold(snr, crowd), None

        nobody = jnp.zeros((len(crowd), self.rates.shape[-1]), snr.dtype)
        return TabulatedCurve(self.ends, stored(lax.scan(add_user, nobody, snr)[0].T))

    def user_rates(self, snr: Array, crowd: Array, alpha: Array) -> Array:
        """`[K, B]`, each user's rate in those cells, at their thresholds `[B]`."""
        weights = interpolation_matrix(alpha, self.ends, self.rates.shape[-1])

        def of_user(snr: Array) -> Array:
            return (stored(self._at_each_threshold(snr, crowd)) * weights).sum(1)

        return jnp.maximum(lax.map(of_user, snr), 0)

    def rates_by_crowd(self, snr: Array, alpha: Array) -> Array:
        """`[A, N, K]`: at each α, the rates among 1 to K of N users with the SNRs `[L, N]`."""
        most, users = len(self.rates) - 1, snr.shape[1]
        crowd = np.tile(np.arange(1, most + 1, dtype=np.int32), users)
        rates = self._at_each_threshold(jnp.repeat(snr, most, 1), crowd)
        weights = interpolation_matrix(alpha, self.ends, self.rates.shape[-1])
        found = jnp.matmul(weights, rates.T, precision="highest")
        return jnp.maximum(found, 0).reshape(len(alpha), users, most)

    def share(self, crowd: Array, alpha: Array) -> Array:
        """`[B]`, the chance that any one user of each cell is served."""
        places, weights = interpolation(alpha, self.ends)
        return (self.shares[crowd[None], places] * weights).sum(0)

    def rate_alone(self, snr: Array) -> Array:
        """The spline `alone` at these SNRs."""
        places, weights = self._taps(snr)
        return jnp.maximum((self.alone[places] * weights).sum(0), 0)

    def _at_each_threshold(self, snr: Array, crowd: Any) -> Array:
        """`[B, A]`, the rate of one user of each cell, whose layers have the SNRs `[L, B]`."""
        _, layers, knots, thresholds = self.rates.shape
        places, weights = self._taps(snr)
        starts = knots * (layers * crowd[None] + np.arange(layers, dtype=np.int32)[:, None])
        rows = (starts[None] + places).reshape(-1, len(crowd))
        flat = self.rates.reshape(-1, thresholds)
        pairs = zip(rows, stored(weights).reshape(rows.shape), strict=True)
        terms = (flat.take(row, 0, mode="clip") * weight[:, None] for row, weight in pairs)
        return functools.reduce(jnp.add, terms)

    def _taps(self, snr: Array) -> tuple[Array, Array]:
        """The six knots around each SNR and their weights, `[6, *snr]`.

        Below the knots a rate is proportional to the SNR, and above them it no longer rises.
        """
        first, step = self.knots
        least = jnp.exp(first + SPARE_KNOTS * step)
        position = (logarithm(jnp.maximum(snr, least)) - first) / step
        position = stored(jnp.minimum(position, len(self.alone) - 1 - SPARE_KNOTS))
        places = position.astype(jnp.int32)[None] + _TAPS.reshape(-1, *[1] * snr.ndim)
        return places, quintic_spline(position[None] - places) * jnp.minimum(snr / least, 1)[None]
