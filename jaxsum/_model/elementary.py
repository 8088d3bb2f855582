"""Elementary functions that fuse well and keep their last digits.

Each is differentiable as it stands, like every function here that has a rule of its own: JAX drops
such rules from the body of a `scan` before it takes a second derivative.
"""

import functools
import math
from collections.abc import Sequence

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
    head = round(octave * 512) / 512  # Few bits, so that whole * head is exact.
    whole = lax.round(x * (1 / octave), lax.RoundingMethod.TO_NEAREST_EVEN)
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


@jax.custom_jvp
def logarithm(x: Array) -> Array:
    """log(x) for positive normal numbers. In float64, `jnp.log` calls libm one value at a time."""
    if is_single(x):
        return jnp.log(x)
    one, root_half, shifter = np.array([1, math.sqrt(0.5), 2.0**52]).view(np.uint64)
    bits = lax.bitcast_convert_type(x, jnp.uint64)
    biased = (bits + (one - root_half)) >> 52  # So that what is left lies between √½ and √2.
    near_one = x * lax.bitcast_convert_type(2 * one - (biased << 52), x.dtype)
    octaves = lax.bitcast_convert_type(biased | shifter, x.dtype) - (2.0**52 + 1023)
    w = (near_one - 1) / (near_one + 1)
    return octaves * math.log(2) + w * polynomial([2 / (2 * j + 1) for j in range(10)], w * w)


@logarithm.defjvp
def _logarithm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return logarithm(*primals), tangents[0] / primals[0]
