"""Elementary functions that fuse well and keep their last digits.

Each is differentiable as it stands, like every function here that has a rule of its own: JAX drops
such rules from the body of a `scan` before it takes a second derivative.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def is_single(x: Array) -> bool:
    """Whether `x` is float32 rather than float64."""
    return x.dtype == jnp.float32


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, lowest power first, unrolled so that it fuses with its neighbours."""
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def exponential(x: Array, rate: float, octaves: int = 0) -> Array:
    """2**octaves * exp(rate * x), for results that are normal numbers.

    `jnp.exp` would round rate * x first, and spends a third of the whole quadrature's time on
    overflow, underflow and NaN, which callers here have ruled out.
    """
    info = jnp.finfo(x.dtype)
    octave = math.log(2) / rate
    whole = lax.round(x * (1 / octave), lax.RoundingMethod.TO_NEAREST_EVEN)
    if abs(rate) == 1:  # Then x is the exponent itself, and no more precise than this product.
        rest = x - whole * octave
    else:
        head = round(octave * 512) / 512  # Few bits, so that whole * head is exact.
        rest = (x - whole * head) - whole * (octave - head)
    near_one = polynomial(_exponential_series(rate, 5 if is_single(x) else 11), rest)
    # Adding 1.5 * 2**mantissa leaves the integer in the low bits; shift it into the exponent.
    bits = jnp.dtype(f"int{info.bits}")
    biased = lax.bitcast_convert_type(
        whole + (1.5 * 2.0**info.nmant + octaves + info.maxexp - 1), bits
    )
    return near_one * lax.bitcast_convert_type(biased << info.nmant, x.dtype)


@functools.cache
def _exponential_series(rate: float, degree: int) -> tuple[float, ...]:
    """A near-minimax polynomial for exp(rate * x) on one octave, exact at 0."""
    reach = math.log(2) / 2
    secant = np.polynomial.Chebyshev.interpolate(
        lambda r: np.divide(np.expm1(r), r, out=np.ones_like(r), where=r != 0),
        degree - 1,
        (-reach, reach),
    ).convert(kind=np.polynomial.Polynomial)
    return (1.0, *(float(c) * rate ** (j + 1) for j, c in enumerate(secant.coef)))


class Logarithm(NamedTuple):
    """log x = octaves·log 2 + 2·atanh w, where x = 2^octaves·m and w = (m − 1) / (m + 1)."""

    octaves: Array
    """Whole, and such that m lies between √½ and √2."""
    inverse: Array
    """1 / (m + 1)."""
    w: Array
    excess: Array
    """2·(atanh w − w) / w³."""

    @property
    def value(self) -> Array:
        return (self.octaves * math.log(2) + 2 * self.w) + (self.w * self.w * self.w) * self.excess


def expand_logarithm(x: Array) -> Logarithm:
    """For positive normal numbers. `jnp.log` is slower, and in float64 not even vectorised."""
    info = jnp.finfo(x.dtype)
    bits = jnp.dtype(f"uint{info.bits}")
    one, root_half, shifter = np.array([1, math.sqrt(0.5), 2.0**info.nmant], x.dtype).view(bits)
    biased = (lax.bitcast_convert_type(x, bits) + (one - root_half)) >> info.nmant
    m = x * lax.bitcast_convert_type((one + one) - (biased << info.nmant), x.dtype)
    offset = 2.0**info.nmant + info.maxexp - 1
    octaves = lax.bitcast_convert_type(biased | shifter, x.dtype) - offset
    inverse = 1 / (m + 1)
    w = (m - 1) * inverse
    series = [2 / (2 * j + 3) for j in range(4 if is_single(x) else 10)]
    return Logarithm(octaves, inverse, w, polynomial(series, w * w))


@jax.custom_jvp
def logarithm(x: Array) -> Array:
    """log(x) for positive normal numbers."""
    return expand_logarithm(x).value


@logarithm.defjvp
def _logarithm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return logarithm(*primals), tangents[0] / primals[0]
