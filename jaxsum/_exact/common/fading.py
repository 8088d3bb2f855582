"""The distribution of a user's fading z = ‖h‖² on M antennas, which is Gamma(M, 1).

    P(fading > z) = exp(−z)·Σ z^j / j!     over j < M

This is U in equations (2) and (9) of docs/model.md. A quantity c·z, such as an SNR or a ranking
metric, has the scale c. All derivatives here stay finite, for absent users too.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.elementary import at_most, exponential, is_single, polynomial


def _survival(z: Array, antennas: int) -> Array:
    """P(fading > z)."""
    return survival_from_decay(z, _decay(z, antennas), antennas, _headroom(antennas))


def survival_from_decay(z: Array, decay: Array, antennas: int, octaves: int = 0) -> Array:
    """P(fading > z), where `decay` is 2^`octaves`·exp(−z)."""
    if antennas == 2:
        return decay + z * decay
    lift = 2.0**30 if octaves else 1.0  # Or the low terms would underflow.
    terms = [lift * _poisson_coefficient(j, antennas, octaves) for j in range(antennas)]
    return polynomial(terms, z * (1 / _unit(antennas))) * decay * (1 / lift)


def _distribution(z: Array, antennas: int) -> Array:
    """P(fading ≤ z), to full relative precision also where it is tiny."""
    deep_fade = antennas - math.sqrt(antennas)  # Above this, 1 − survival loses under a digit.
    terms = [1.0]  # Those of Σ z^j·M! / (M + j)!, for z in units of a deep fade.
    while terms[-1] > jnp.finfo(z.dtype).eps:
        terms.append(terms[-1] * deep_fade / (antennas + len(terms)))
    series = polynomial(terms, jnp.minimum(z * (1 / deep_fade), 1))
    small = _poisson_term(z, antennas - 1, antennas) * (z * (1 / antennas)) * series
    return jnp.where(z < deep_fade, small, 1 - _survival(z, antennas))


def tails_on_host(z: np.ndarray, antennas: int) -> tuple[np.ndarray, np.ndarray]:
    """P(fading > z) and P(fading ≤ z) in NumPy's float64, for the tables that kernels hold."""
    from scipy.special import gammainc, gammaincc  # A program that is already compiled needs none.

    return gammaincc(antennas, z), gammainc(antennas, z)


def _poisson_term(z: Array, count: int, antennas: int) -> Array:
    """z^count·exp(−z) / count!, which is the fading's density at count = M − 1."""
    # In halves, as the whole power would underflow in a fade whose chance still counts.
    scaled, half = z * (1 / _unit(antennas)), count // 2
    early = _poisson_coefficient(count, antennas, _headroom(antennas)) * scaled ** (count - half)
    value = early * (scaled**half * _decay(z, antennas))
    # A large array still has 1e-19 at the cap, which a user 140 dB above the others would show.
    return value if antennas <= 16 else value * (z < highest_fading(z, antennas)).astype(z.dtype)


def highest_fading(like: Array, antennas: int) -> float:
    """The cap on z. The distribution has nothing left there."""
    return (85.0 if is_single(like) else 700.0) + _headroom(antennas) * math.log(2)


# With 64 antennas, exp(−z), z^j and 1 / j! each leave float32's range, though their product does
# not. Exact powers of two move all three back into it.
def _headroom(antennas: int) -> int:
    return 2 * (antennas - 2)


def _unit(antennas: int) -> int:
    return 1 if antennas <= 16 else 64


def _decay(z: Array, antennas: int) -> Array:
    return exponential(z, -1.0, _headroom(antennas))


def _poisson_coefficient(count: int, antennas: int, octaves: int) -> float:
    return float(_unit(antennas) ** count / (math.factorial(count) << octaves))


class Scales(NamedTuple):
    """Each user's scale c in a quantity c·z, such as its SNR or its weight."""

    inverse: Array
    """1 / c, huge for an absent user. Carries the value."""
    log: Array
    """log c up to a constant. Carries the derivative: those of 1 / c overflow float32."""


def make_scales(inverse: Array, growth: Array) -> Scales:
    """The scales, from constants that stand for 1 / c, and the `unit_ratio` of c."""
    # Dividing by 1 keeps derivatives right where JAX drops the rule that reads `log`.
    return Scales(jnp.minimum(inverse, 1e30) / growth, jnp.log(growth))


def unit_ratio(scale: Array) -> Array:
    """c over its own value: exactly 1, with derivatives that never square 1 / c. None at c = 0."""
    scale = jnp.where(scale > 0, scale, 1)
    fixed = lax.stop_gradient(scale)
    return 1 + (scale - fixed) / fixed


def fading_to_reach(level: Array, scales: Scales, antennas: int) -> Array:
    """The z at which c·z equals `level`, capped where the distribution has nothing left."""
    level = lax.broadcast_to_rank(level, scales.inverse.ndim) if level.ndim else level
    return _capped_quotient(highest_fading(level, antennas), level, *scales)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _capped_quotient(cap: float, level: Array, inverse: Array, _log: Array) -> Array:
    return at_most(level * inverse, cap)


@_capped_quotient.defjvp
def _capped_quotient_jvp(
    cap: float, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    z = _capped_quotient(cap, *primals)
    return z, jnp.where(z < cap, -z, 0) * tangents[2]


survival = jax.custom_jvp(_survival, nondiff_argnums=(1,))
distribution = jax.custom_jvp(_distribution, nondiff_argnums=(1,))
_poisson = jax.custom_jvp(_poisson_term, nondiff_argnums=(1, 2))


def chance_above(level: Array, scales: Scales, antennas: int) -> Array:
    """U, the chance that c·z exceeds `level`."""
    return survival(fading_to_reach(level, scales, antennas), antennas)


def density(z: Array, antennas: int) -> Array:
    """The probability density of the fading at z."""
    return _poisson(z, antennas - 1, antennas)


@survival.defjvp
def _survival_jvp(
    antennas: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (z,), (dz,) = primals, tangents
    return survival(z, antennas), -density(z, antennas) * dz


@distribution.defjvp
def _distribution_jvp(
    antennas: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (z,), (dz,) = primals, tangents
    return distribution(z, antennas), density(z, antennas) * dz


@_poisson.defjvp
def _poisson_jvp(
    count: int, antennas: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (z,), (dz,) = primals, tangents
    value = _poisson(z, count, antennas)
    return value, ((_poisson(z, count - 1, antennas) if count else 0) - value) * dz
