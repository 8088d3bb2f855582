"""Elementary functions that fuse well and keep their last digits.

Each is differentiable as it stands, like every function here that has a rule of its own: JAX drops
such rules from the body of a `scan` before it takes a second derivative.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.tiling import on_cpu, tiling_in_force


def is_single(x: Array) -> bool:
    """Whether `x` is float32 rather than float64."""
    return x.dtype == jnp.float32


def polynomial(coefficients: Sequence[float | Array], x: Array) -> Array:
    """Horner's rule, lowest power first, unrolled so that it fuses with its neighbours."""
    last = coefficients[-1]
    value = last if isinstance(last, Array) else jnp.full_like(x, last)
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def cos_sin(angle: Array) -> tuple[Array, Array]:
    """The cosine and sine of angles in [−π, π], by series.

    XLA's own are not vectorised on a CPU.
    """
    half, terms = angle / 2, range(7 if is_single(angle) else 12)
    cosine = polynomial([(-1) ** j / math.factorial(2 * j) for j in terms], half * half)
    sine = half * polynomial([(-1) ** j / math.factorial(2 * j + 1) for j in terms], half * half)
    return (cosine - sine) * (cosine + sine), 2 * sine * cosine


def phasor(turns: Array) -> tuple[Array, Array]:
    """The cosine and the sine of 2π·`turns`."""
    return cos_sin(2 * math.pi * (turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN)))


def acute_sine(angle: Array) -> Array:
    """The sine of angles in [−π/2, π/2]. It takes a third of the work of `cos_sin`."""
    terms = range(7 if is_single(angle) else 11)
    return angle * polynomial([(-1) ** j / math.factorial(2 * j + 1) for j in terms], angle * angle)


@jax.custom_jvp
def arctangent(x: Array) -> Array:
    """The arctangent, with an absolute error. XLA's own is not vectorised on every CPU."""
    w = (abs(x) - 1) / (abs(x) + 1)
    series = _arctangent_series(8 if is_single(x) else 19)
    return jnp.copysign(math.pi / 4 + w * polynomial(series, w * w), x)


@arctangent.defjvp
def _arctangent_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return arctangent(*primals), tangents[0] / (1 + primals[0] ** 2)


@functools.cache
def _arctangent_series(degree: int) -> tuple[float, ...]:
    """A near-minimax polynomial in w² for atan(w) / w, up to w = 1."""
    return _near_minimax(lambda x: np.arctan(np.sqrt(x)) / np.sqrt(x), degree, (0, 1))


def at_most(x: Array, cap: float) -> Array:
    """`minimum`, for an `x` that is never NaN. A CPU would spend time on that case."""
    return jnp.where(x < cap, x, cap) if on_cpu() else jnp.minimum(x, cap)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def exponential(x: Array, rate: float, octaves: int = 0) -> Array:
    """2**octaves * exp(rate * x), for results that are normal numbers.

    `jnp.exp` would round rate * x first. On a CPU it also spends half its time on overflow,
    underflow and NaN, which callers have ruled out. A GPU has an instruction for float32.
    """
    tiling = tiling_in_force()
    in_hardware = tiling is not None and not tiling.is_cpu
    if in_hardware and abs(rate) == 1:
        if octaves == 0:
            return _hardware_exponential(x, rate)
        root = _hardware_exponential(x, rate / 2)  # The whole would underflow before it is scaled.
        return (root * 2.0**octaves) * root
    octave = math.log(2) / rate
    whole = lax.round(x * (1 / octave), lax.RoundingMethod.TO_NEAREST_EVEN)
    if abs(rate) == 1:  # Then x is the exponent itself, and no more precise than this product.
        rest = x - whole * octave
    else:
        head = round(octave * 512) / 512  # Few bits, so that whole * head is exact.
        rest = (x - whole * head) - whole * (octave - head)
    series = _exponential_series(rate, 5 if is_single(x) else 11)
    near_one = jnp.exp(rest * rate) if in_hardware else polynomial(series, rest)
    return near_one * _power_of_two(whole, octaves)


def quick_decay(x: Array) -> Array:
    """exp(−x) for float32 x ≥ 0, as precise as x itself, or below 1e-36. It has no derivative."""
    if not on_cpu():
        return exponential(x, -1.0)
    octaves = at_most(x, 85.0) * (-1 / math.log(2))
    whole = lax.round(octaves, lax.RoundingMethod.TO_NEAREST_EVEN)
    near_one = polynomial(_exponential_series(math.log(2), 5), octaves - whole)
    bits = lax.bitcast_convert_type(near_one, jnp.int32)
    bits += lax.bitcast_convert_type(whole + 1.5 * 2**23, jnp.int32) << 23
    return lax.bitcast_convert_type(bits, x.dtype)


def _hardware_exponential(x: Array, rate: float) -> Array:
    # Before JAX 0.12, `exp2` is worked out by `exp`, which has seven instructions around its own.
    if jax.__version_info__ >= (0, 12) and is_single(x):
        return lax.exp2(x * (rate / math.log(2)))
    return jnp.exp(x * rate)


@exponential.defjvp
def _exponential_jvp(
    rate: float, octaves: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    value = exponential(*primals, rate, octaves)
    return value, value * (rate * tangents[0])


def _power_of_two(whole: Array, more: int) -> Array:
    # Adding 1.5 * 2**mantissa leaves the integer in the low bits; shift it into the exponent.
    info = jnp.finfo(whole.dtype)
    shifted = whole + (1.5 * 2.0**info.nmant + more + info.maxexp - 1)
    biased = lax.bitcast_convert_type(shifted, jnp.dtype(f"int{info.bits}"))
    return lax.bitcast_convert_type(biased << info.nmant, whole.dtype)


@functools.cache
def _exponential_series(rate: float, degree: int) -> tuple[float, ...]:
    """A near-minimax polynomial for exp(rate * x) on one octave, exact at 0."""
    reach = math.log(2) / 2
    secant = _near_minimax(
        lambda r: np.divide(np.expm1(r), r, out=np.ones_like(r), where=r != 0),
        degree - 1,
        (-reach, reach),
    )
    return (1.0, *(c * rate ** (j + 1) for j, c in enumerate(secant)))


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
    """The series for log x, for positive normal x. `jnp.log` is no faster, and hides it."""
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
def reciprocal(x: Array) -> Array:
    """1 / x, with a derivative that never squares x."""
    return 1 / x


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = reciprocal(*primals)
    return value, -(tangents[0] * value) * value


def octaves_between(high: Array, low: Array) -> tuple[Array, Array]:
    """The whole n for which `low`·2^n is within a factor 1.5 of `high`, and that product."""
    info = jnp.finfo(high.dtype)
    bits = jnp.dtype(f"int{info.bits}")
    apart = lax.bitcast_convert_type(high, bits) - lax.bitcast_convert_type(low, bits)
    shift = (apart + (1 << (info.nmant - 1))) & -(1 << info.nmant)
    power = lax.bitcast_convert_type(shift + np.ones((), high.dtype).view(bits), high.dtype)
    return shift.astype(high.dtype) * 2.0**-info.nmant, low * power


@jax.custom_jvp
def logarithm(x: Array) -> Array:
    """log(x) for positive normal numbers."""
    return expand_logarithm(x).value


@logarithm.defjvp
def _logarithm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return logarithm(*primals), tangents[0] / primals[0]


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


def log1p_of_multiple(v: Array, factor: float) -> Array:
    """log(1 + factor·v) for v ≥ 0 and a factor from 1 to 2. It is cheap beside log(1 + v)."""
    w = (factor - 1) * v / (2 + (factor + 1) * v)
    return log1p(v) + w * polynomial(_atanh_series(4 if is_single(v) else 9), w * w)


@functools.cache
def _atanh_series(degree: int) -> tuple[float, ...]:
    """A near-minimax polynomial in w² for 2·atanh(w) / w, up to w = 1/3."""
    return _near_minimax(lambda x: 2 * np.arctanh(np.sqrt(x)) / np.sqrt(x), degree, (0, 1 / 9))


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


def _near_minimax(function: Callable[[Any], Any], degree: int, domain: Any) -> tuple[float, ...]:
    """The coefficients, lowest power first, of the polynomial through the Chebyshev points."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain)
    return tuple(map(float, series.convert(kind=np.polynomial.Polynomial).coef))
