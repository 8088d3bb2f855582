"""The Gamma(M, 1) distribution of a user's fading z = ‖h‖²."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._model.elementary import exponential, is_single, polynomial


class Scales(NamedTuple):
    """Each user's scale c in a quantity c·z, such as its SNR or its weight."""

    inverse: Array
    """1 / c, huge for an absent user. Carries the value."""
    log: Array
    """log c up to a constant. Carries the derivative: those of 1 / c overflow float32."""


def make_scales(inverse: Array, growth: Array) -> Scales:
    """`[K, 1, B]`, from constants that stand for 1 / c and the `growth` of c, both `[K, B]`."""
    # Dividing by 1 keeps derivatives right where JAX drops the rule that reads `log`.
    return Scales((jnp.minimum(inverse, 1e30) / growth)[:, None], jnp.log(growth)[:, None])


def growth(scale: Array) -> Array:
    """c over its own value: exactly 1, with derivatives that never square 1 / c. None at c = 0."""
    scale = jnp.where(scale > 0, scale, 1)
    fixed = lax.stop_gradient(scale)
    return 1 + (scale - fixed) / fixed


def fading_to_reach(level: Array, scales: Scales, antennas: int) -> Array:
    """The z at which c·z equals `level`, capped where the distribution has nothing left."""
    return _capped_quotient(_cap(level, antennas), level, *scales)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _capped_quotient(cap: float, level: Array, inverse: Array, _log: Array) -> Array:
    z = level * inverse
    return jnp.where(z < cap, z, cap)  # `minimum` would spend time on NaN.


@_capped_quotient.defjvp
def _capped_quotient_jvp(
    cap: float, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    z = _capped_quotient(cap, *primals)
    return z, jnp.where(z < cap, -z, 0) * tangents[2]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def survival(z: Array, antennas: int) -> Array:
    """P(fading > z) = exp(−z)·Σ z^j / j! over j < M."""
    decay = _decay(z, antennas)
    if antennas == 2:
        return decay + z * decay  # One fused multiply-add.
    lift = 2.0**30  # Without fused multiply-add, the low terms would underflow.
    terms = [lift * _poisson_coefficient(j, antennas) for j in range(antennas)]
    return polynomial(terms, z * (1 / _unit(antennas))) * decay * (1 / lift)


@survival.defjvp
def _survival_jvp(
    antennas: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (z,), (dz,) = primals, tangents
    return survival(z, antennas), -density(z, antennas) * dz


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def distribution(z: Array, antennas: int) -> Array:
    """P(fading ≤ z), to full relative precision also where it is tiny."""
    deep_fade = antennas - math.sqrt(antennas)  # Above this, 1 − survival loses under a digit.
    terms = [1.0]  # Those of Σ z^j·M! / (M + j)!, for z in units of a deep fade.
    while terms[-1] > jnp.finfo(z.dtype).eps:
        terms.append(terms[-1] * deep_fade / (antennas + len(terms)))
    series = polynomial(terms, jnp.minimum(z * (1 / deep_fade), 1))
    small = density(z, antennas) * (z * (1 / antennas)) * series
    return jnp.where(z < deep_fade, small, 1 - survival(z, antennas))


@distribution.defjvp
def _distribution_jvp(
    antennas: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (z,), (dz,) = primals, tangents
    return distribution(z, antennas), density(z, antennas) * dz


def density(z: Array, antennas: int) -> Array:
    """z^(M−1)·exp(−z) / (M−1)!."""
    value = _poisson(z, antennas - 1, antennas)
    # A large array still has 1e-19 at the cap, which a user 140 dB above the others would show.
    return value if antennas <= 16 else value * (z < _cap(z, antennas)).astype(z.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _poisson(z: Array, count: int, antennas: int) -> Array:
    # In halves, as the whole power would underflow in a fade whose chance still counts.
    scaled, half = z * (1 / _unit(antennas)), count // 2
    early = _poisson_coefficient(count, antennas) * scaled ** (count - half)
    return early * (scaled**half * _decay(z, antennas))


@_poisson.defjvp
def _poisson_jvp(
    count: int, antennas: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (z,), (dz,) = primals, tangents
    value = _poisson(z, count, antennas)
    return value, ((_poisson(z, count - 1, antennas) if count else 0) - value) * dz


# With 64 antennas, exp(−z), z^j and 1 / j! each leave float32's range, though their product does
# not. Exact powers of two move all three back into it.
def _headroom(antennas: int) -> int:
    return 2 * (antennas - 2)


def _cap(z: Array, antennas: int) -> float:
    return (85.0 if is_single(z) else 700.0) + _headroom(antennas) * math.log(2)


def _unit(antennas: int) -> int:
    return 1 if antennas <= 16 else 64


def _decay(z: Array, antennas: int) -> Array:
    return exponential(z, -1.0, _headroom(antennas))


def _poisson_coefficient(count: int, antennas: int) -> float:
    return float(_unit(antennas) ** count / (math.factorial(count) << _headroom(antennas)))
