"""Logarithms and powers in the stable forms that the integrands need."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._model.elementary import Logarithm, expand_logarithm


def log_ratio(v: Array) -> Array:
    """log(1 + v) / v for v ≥ 0, the integral of 1 / (1 + vt) over t in [0, 1]."""
    log, small, over_v = _expand(v, 1 + v)
    near = log.inverse * (2 + log.w * log.w * log.excess)
    return small * near + (1 - small) * (log.value * over_v)


@jax.custom_jvp
def log1p(v: Array) -> Array:
    """log(1 + v) for v ≥ 0, vectorised in both precisions."""
    log, small, _ = _expand(v, 1 + v)
    return log._replace(w=small * v * log.inverse + (1 - small) * log.w).value


@log1p.defjvp
def _log1p_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log1p(*primals), tangents[0] / (1 + primals[0])


def log_remainder(v: Array, one_plus_v: Array) -> Array:
    """q(v) = (v − log(1 + v)) / v², the integral of t / (1 + vt) over t in [0, 1].

    The caller supplies 1 + v, which it can form without cancellation near v = −1.
    """
    log, small, over_v = _expand(v, one_plus_v)
    near = log.inverse * (1 - log.w * log.inverse * log.excess)
    return small * near + (1 - small) * over_v * (1 - log.value * over_v)


def _expand(v: Array, one_plus_v: Array) -> tuple[Logarithm, Array, Array]:
    """log(1 + v); 1 where v is small, else 0; and 1 / v where it is not.

    For small v, w is v / (2 + v), so v divides out of the series. Blending by arithmetic keeps the
    kernel vectorised, where a `where` may become a branch.
    """
    log = expand_logarithm(one_plus_v)
    small = (log.octaves == 0).astype(v.dtype)
    return log, small, 1 / (v + small)


def binary_digit(count: Array | int, bit: int, like: Array) -> Any:
    """One bit of `count`, as a factor: an int for an int, and else an array."""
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
