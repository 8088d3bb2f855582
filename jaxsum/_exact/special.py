"""Logarithms and powers in the stable forms that the integrands need."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._model.elementary import is_single, logarithm, polynomial

_SERIES_FROM, _SERIES_TO = -0.3, 0.5  # Outside, the direct forms lose under a digit.


def log_ratio(v: Array) -> Array:
    """log(1 + v) / v for v ≥ 0, the integral of 1 / (1 + vt) over t in [0, 1]."""
    small, near, far = _split(v)
    return small * (1 - near * _remainder_series(near)) + (1 - small) * (logarithm(1 + far) / far)


@jax.custom_jvp
def log1p(v: Array) -> Array:
    """log(1 + v) for v ≥ 0, vectorised in both precisions."""
    small, near, far = _split(v)
    return near * (1 - near * _remainder_series(near)) + (1 - small) * logarithm(1 + far)


@log1p.defjvp
def _log1p_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log1p(*primals), tangents[0] / (1 + primals[0])


def log_remainder(v: Array, one_plus_v: Array) -> Array:
    """q(v) = (v − log(1 + v)) / v², the integral of t / (1 + vt) over t in [0, 1].

    The caller supplies 1 + v, which it can form without cancellation near v = −1.
    """
    small, near, far = _split(v)
    return small * _remainder_series(near) + (1 - small) * (1 - logarithm(one_plus_v) / far) / far


def _split(v: Array) -> tuple[Array, Array, Array]:
    """1 where the series applies, else 0; and a safe argument for it and for the direct form.

    Blending by arithmetic keeps the kernel vectorised, where a `where` may become a branch.
    """
    small = ((v > _SERIES_FROM) & (v < _SERIES_TO)).astype(v.dtype)
    return small, small * v, v + small


def _remainder_series(v: Array) -> Array:
    return polynomial(_remainder_coefficients(9 if is_single(v) else 20), v)


@functools.cache
def _remainder_coefficients(degree: int) -> list[float]:
    t, weights = np.polynomial.legendre.leggauss(24)
    t, weights = (t + 1) / 2, weights / 2
    fit = np.polynomial.Chebyshev.interpolate(
        lambda v: (t / (1 + np.outer(v, t))) @ weights, degree, (_SERIES_FROM, _SERIES_TO)
    )
    return [float(c) for c in fit.convert(kind=np.polynomial.Polynomial).coef]


def binary_digit(count: Array | int, bit: int, like: Array) -> Array | int:
    """One bit of `count`, as a factor."""
    digit = (count >> bit) & 1
    return digit if isinstance(digit, int) else digit.astype(like.dtype)


def repeated_trials(hit: Array, miss: Array, trials: Array | int, most: int) -> tuple[Array, Array]:
    """miss**trials, and (1 − miss**trials) / hit, where hit + miss = 1 and trials ≤ `most`.

    Doubling keeps both polynomial in `hit`: they have no 0/0, and finite derivatives at 0 and 1.
    """
    series = jnp.zeros(jnp.broadcast_shapes(hit.shape, jnp.shape(trials)), hit.dtype)
    all_miss = series + 1
    for bit in reversed(range(most.bit_length())):
        all_miss, series = all_miss * all_miss, series * (1 + all_miss)
        odd = binary_digit(trials, bit, hit)
        all_miss, series = all_miss * (odd * miss + (1 - odd)), series + odd * all_miss
        # Squaring doubles the rounding error of a number near 1, but not that of its complement.
        some_hit = hit * series
        all_miss = jnp.where(some_hit < 0.5, 1 - some_hit, all_miss)
    return all_miss, series
