"""The Gamma(M, 1) distribution of a user's fading z = ‖h‖²."""

import math

import jax.numpy as jnp
from jax import Array

from jaxsum._machine.elementary import exponential, is_single, polynomial


def survival(z: Array, antennas: int) -> Array:
    """P(fading > z) = exp(−z)·Σ z^j / j! over j < M."""
    decay = _decay(z, antennas)
    if antennas == 2:
        return decay + z * decay
    lift = 2.0**30  # Or the low terms would underflow.
    terms = [lift * _poisson_coefficient(j, antennas) for j in range(antennas)]
    return polynomial(terms, z * (1 / _unit(antennas))) * decay * (1 / lift)


def distribution(z: Array, antennas: int) -> Array:
    """P(fading ≤ z), to full relative precision also where it is tiny."""
    deep_fade = antennas - math.sqrt(antennas)  # Above this, 1 − survival loses under a digit.
    terms = [1.0]  # Those of Σ z^j·M! / (M + j)!, for z in units of a deep fade.
    while terms[-1] > jnp.finfo(z.dtype).eps:
        terms.append(terms[-1] * deep_fade / (antennas + len(terms)))
    series = polynomial(terms, jnp.minimum(z * (1 / deep_fade), 1))
    small = poisson(z, antennas - 1, antennas) * (z * (1 / antennas)) * series
    return jnp.where(z < deep_fade, small, 1 - survival(z, antennas))


def poisson(z: Array, count: int, antennas: int) -> Array:
    """z^count·exp(−z) / count!, which is the fading's density at count = M − 1."""
    # In halves, as the whole power would underflow in a fade whose chance still counts.
    scaled, half = z * (1 / _unit(antennas)), count // 2
    early = _poisson_coefficient(count, antennas) * scaled ** (count - half)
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


def _poisson_coefficient(count: int, antennas: int) -> float:
    return float(_unit(antennas) ** count / (math.factorial(count) << _headroom(antennas)))
