"""The fading's distribution, with derivatives that neither cancel nor overflow."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.formulas import fading
from jaxsum._machine.elementary import at_most


class Scales(NamedTuple):
    """Each user's scale c in a quantity c·z, such as its SNR or its weight."""

    inverse: Array
    """1 / c, huge for an absent user. Carries the value."""
    log: Array
    """log c up to a constant. Carries the derivative: those of 1 / c overflow float32."""


def make_scales(inverse: Array, growth: Array) -> Scales:
    """From constants that stand for 1 / c, and the `growth` of c."""
    # Dividing by 1 keeps derivatives right where JAX drops the rule that reads `log`.
    return Scales(jnp.minimum(inverse, 1e30) / growth, jnp.log(growth))


def growth(scale: Array) -> Array:
    """c over its own value: exactly 1, with derivatives that never square 1 / c. None at c = 0."""
    scale = jnp.where(scale > 0, scale, 1)
    fixed = lax.stop_gradient(scale)
    return 1 + (scale - fixed) / fixed


def fading_to_reach(level: Array, scales: Scales, antennas: int) -> Array:
    """The z at which c·z equals `level`, capped where the distribution has nothing left."""
    level = lax.broadcast_to_rank(level, scales.inverse.ndim) if level.ndim else level
    return _capped_quotient(fading.highest_fading(level, antennas), level, *scales)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _capped_quotient(cap: float, level: Array, inverse: Array, _log: Array) -> Array:
    return at_most(level * inverse, cap)


@_capped_quotient.defjvp
def _capped_quotient_jvp(
    cap: float, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    z = _capped_quotient(cap, *primals)
    return z, jnp.where(z < cap, -z, 0) * tangents[2]


survival = jax.custom_jvp(fading.survival, nondiff_argnums=(1,))
distribution = jax.custom_jvp(fading.distribution, nondiff_argnums=(1,))
_poisson = jax.custom_jvp(fading.poisson, nondiff_argnums=(1, 2))


def above(level: Array, scales: Scales, antennas: int) -> Array:
    """U, the chance that c·z exceeds `level`."""
    return survival(fading_to_reach(level, scales, antennas), antennas)


def density(z: Array, antennas: int) -> Array:
    """That of the fading."""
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
