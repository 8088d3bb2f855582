"""Fading for the simulator: Rayleigh, and two models of a half-wavelength linear array."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.elementary import cos_sin, phasor
from jaxsum._backend.folds import scaled
from jaxsum._backend.random import threefry
from jaxsum._model.checks import concrete, reject
from jaxsum._model.conversion import as_numbers
from jaxsum._model.keywords import Numbers


def rayleigh_fading(key: Array, shape: tuple[int, ...], dtype: Any, reverse: bool = False) -> Array:
    """Independent CN(0, 1) entries by Box and Muller's method, with parts of type `dtype`.

    Both precisions use the same bits, so a key gives the same channels in either. `reverse` gives
    the same entries with their axes in reverse order, which spares a transposition.
    """
    inner = lax.iota(jnp.uint32, math.prod(shape[1:])).reshape(1, *shape[1:])
    if reverse:
        shape, inner = shape[::-1], inner.T
    outer = lax.broadcasted_iota(jnp.uint32, shape, reverse * (len(shape) - 1))
    inner = jnp.broadcast_to(inner, shape)
    for_radius, for_phase = threefry(jax.random.bits(key, (2,), jnp.uint32), outer, inner)
    uniform = ((for_radius >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31
    # The floor stands for the values that round to 1, so that no user ever seems absent.
    radius = jnp.sqrt(jnp.maximum(-jnp.log(uniform), jnp.finfo(dtype).epsneg / 4))
    turns = lax.bitcast_convert_type(for_phase, jnp.int32).astype(dtype)
    cosine, sine = cos_sin(turns * (math.pi * 2.0**-31))
    return lax.complex(radius * cosine, radius * sine)


Fading: TypeAlias = Callable[[Array, tuple[int, int, int]], Array]
"""From a key and `(draws, K, M)`, complex channels of that shape with a mean power of 1."""

_SECTOR = math.radians(60)
_FEWEST_PATHS = 32


def rician_fading(k_factor: Numbers, angles_deg: Numbers | None = None) -> Fading:
    """For `simulate`: a line of sight of random phase, and independent Rayleigh scattering.

    Args:
        k_factor: One for all or `[K]`, the linear ratio of their powers. 0 is Rayleigh fading.
        angles_deg: One for all or `[K]`, each user's angle from broadside. By default, every draw
            has new ones, uniform within ±60°.

    Example:
        >>> import jax, jaxsum
        >>> jaxsum.rician_fading(4.0, [-20, 35])(jax.random.key(0), (100, 2, 8)).shape
        (100, 2, 8)
    """
    advice = "k_factor is a linear ratio of at least 0: if this is in dB, pass 10 ** (dB / 10)"
    return _Rician(_fixed("k_factor", k_factor, 0, 1e30, advice), _angles(angles_deg))


def local_scattering(spread_deg: Numbers, angles_deg: Numbers | None = None) -> Fading:
    """For `simulate`: Rayleigh paths whose angles are Gaussian around each user's own.

    There are 32 paths, or two for each antenna if that is more.

    Args:
        spread_deg: One for all or `[K]`, the standard deviation of the paths' angles.
        angles_deg: As for `rician_fading`.

    Example:
        >>> import jax, jaxsum
        >>> jaxsum.local_scattering(10)(jax.random.key(0), (100, 2, 8)).shape
        (100, 2, 8)
    """
    advice = "spread_deg must lie in [0, 360] degrees"
    return _Scattered(_fixed("spread_deg", spread_deg, 0, 360, advice), _angles(angles_deg))


def _fixed(argument: str, value: Any, low: float, high: float, advice: str) -> tuple[float, ...]:
    """A checked argument as a tuple, so that equal fadings share a compiled program."""
    known = concrete(as_numbers(argument, value))
    if known is None or known.ndim > 1 or known.size == 0:
        raise ValueError(f"{argument} must be one number or one a user, and static under jit")
    reject(argument, known, ~((known >= low) & (known <= high)), advice)
    return tuple(np.atleast_1d(known).astype(float).tolist())


def _angles(angles_deg: Any) -> tuple[float, ...] | None:
    advice = "angles_deg must lie in [-360, 360] degrees"
    return None if angles_deg is None else _fixed("angles_deg", angles_deg, -360, 360, advice)


def _by_user(argument: str, values: tuple[float, ...], users: int) -> Array:
    if len(values) not in (1, users):
        raise ValueError(f"the fading's {argument} has {len(values)} entries, for {users} users")
    return jnp.asarray(values, float)[None, :, None]


def _directions(key: Array, angles_deg: tuple[float, ...] | None, shape: tuple[int, ...]) -> Array:
    """The users' angles in radians, `[draws or 1, K or 1, 1]`."""
    if angles_deg is None:
        return jax.random.uniform(key, (*shape[:2], 1), float, -_SECTOR, _SECTOR)
    return jnp.deg2rad(_by_user("angles_deg", angles_deg, shape[1]))


def _steering(angle: Array, antennas: int, turns: Array | float = 0.0) -> Array:
    places = jnp.arange(antennas, dtype=angle.dtype)[None, None]
    return lax.complex(*phasor(turns + places * (jnp.sin(angle) / 2)))


@dataclasses.dataclass(frozen=True)
class _Rician:
    k_factor: tuple[float, ...]
    angles_deg: tuple[float, ...] | None

    def __call__(self, key: Array, shape: tuple[int, int, int]) -> Array:
        for_angle, for_phase, for_scatter = jax.random.split(key, 3)
        ratio = _by_user("k_factor", self.k_factor, shape[1])
        turns = jax.random.uniform(for_phase, (*shape[:2], 1), ratio.dtype)
        direct = _steering(_directions(for_angle, self.angles_deg, shape), shape[2], turns)
        scattered = rayleigh_fading(for_scatter, shape, ratio.dtype)
        return scaled(scaled(direct, jnp.sqrt(ratio)) + scattered, lax.rsqrt(1 + ratio))


@dataclasses.dataclass(frozen=True)
class _Scattered:
    spread_deg: tuple[float, ...]
    angles_deg: tuple[float, ...] | None

    def __call__(self, key: Array, shape: tuple[int, int, int]) -> Array:
        for_angle, for_paths = jax.random.split(key)
        centre = _directions(for_angle, self.angles_deg, shape)
        spread = jnp.deg2rad(_by_user("spread_deg", self.spread_deg, shape[1]))

        def add_path(total: Array, key: Array) -> tuple[Array, None]:
            size, offset = rayleigh_fading(key, (2, *shape[:2], 1), spread.dtype)
            angle = centre + spread * math.sqrt(2) * offset.real
            return total + size * _steering(angle, shape[2]), None

        keys = jax.random.split(for_paths, max(_FEWEST_PATHS, 2 * shape[2]))
        nothing = jnp.zeros(shape, jnp.result_type(spread, 1j))
        return lax.scan(add_path, nothing, keys)[0] / math.sqrt(len(keys))
