"""The public baselines."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jaxsum._backend.batching import map_rows
from jaxsum._backend.folds import scaled
from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._baselines.capacity import capacity
from jaxsum._baselines.whitening import over_the_noise
from jaxsum._baselines.wmmse import best_aims, signal_and_rest
from jaxsum._model.arguments import ARGUMENTS, nan_unless, sanitised, working_dtype
from jaxsum._model.checks import check_argument
from jaxsum._model.choices import check_count
from jaxsum._model.conversion import as_numbers, as_weights
from jaxsum._model.keywords import Numbers
from jaxsum._model.units import BITS_PER_NAT, amplitude
from jaxsum._simulation.channels import UserLinks, as_links
from jaxsum._simulation.checks import as_channels, check_channels

ITERATIONS = 40


class Precoding(NamedTuple):
    """A beam for every user."""

    beams: Array
    """`[..., M, K]`. Their squared norms add up to the linear SNR, for a noise power of 1."""
    rates: Array
    """`[..., K]`, each user's rate in bit/s/Hz."""


def sum_capacity(channels: Numbers, snr_db: Numbers) -> Array:
    """The dirty-paper bound in bit/s/Hz, `[...]`: max log₂ det(I + Σ p_k·h_kᴴh_k) with Σ p = snr.

    It stops by its duality gap, within 1e-4 in float32 and 1e-7 in float64, and errs upwards. Its
    first derivatives are right, and its second hold the powers p fixed.

    Args:
        channels: `[..., K, M]`, as for `schedule`. A row of zeros is an absent user.
        snr_db: `[...]`, total transmit power over noise power, in dB.

    Example:
        >>> import jaxsum
        >>> print(f"{jaxsum.sum_capacity([[6**0.5, 0], [0, 6**0.5]], snr_db=0):.3f}")
        4.000
    """
    channels, snr_db = as_channels(channels), as_numbers("snr_db", snr_db)
    check_channels(channels, snr_db=snr_db)
    found: Array = capacity_batch(channels, snr_db)
    return found


def wmmse(
    channels: Numbers,
    snr_db: Numbers,
    *,
    priorities: Numbers | None = None,
    iterations: int = ITERATIONS,
) -> Precoding:
    """Linear beams that raise Σ priority·rate to a local maximum, by weighted MMSE.

    It climbs from matched filters and from greedy zero forcing with water-filling, and keeps the
    better. Derivatives hold the beams fixed.

    Args:
        channels, snr_db: As for `sum_capacity`.
        priorities: `[..., K]`, at least 0. Equal by default. Their scale is immaterial.
        iterations: Of each climb. The objective never falls with more.

    Example:
        >>> import jaxsum
        >>> beams, rates = jaxsum.wmmse([[1, 0], [0.6, 0.8]], snr_db=10)
        >>> print(f"{(abs(beams) ** 2).sum():.3f}", rates.shape)
        10.000 (2,)
    """
    channels, snr_db = as_channels(channels), as_numbers("snr_db", snr_db)
    priorities = as_weights(1.0 if priorities is None else priorities, "priorities")
    check_channels(channels, snr_db=snr_db)
    check_argument("priorities", priorities)
    try:
        shape = np.broadcast_shapes(
            channels.shape[:-1], (*np.shape(snr_db), 1), np.shape(priorities)
        )
    except ValueError:
        shape = ()
    if shape[-1:] != channels.shape[-2:-1]:
        raise ValueError(
            f"priorities {np.shape(priorities)} do not match channels {channels.shape}: "
            "pass one a user"
        )
    found: Precoding = wmmse_batch(
        channels, snr_db, priorities, check_count("iterations", iterations, 0)
    )
    return found


def _in_one_precision(channels: Array, *given: Array) -> list[Array]:
    channels, *reals = map(
        jnp.asarray, (channels, *given)
    )  # With `jit` disabled, they are not yet.
    dtype = working_dtype(channels.real, *reals)
    return [channels.astype(np.result_type(dtype, np.complex64)), *(x.astype(dtype) for x in reals)]


def _sanitised(channels: Array, snr_db: Array) -> tuple[UserLinks, Array]:
    snr_db, good_snr = sanitised("snr_db", snr_db)
    valid = good_snr & jnp.isfinite(channels).all((0, 1))
    return as_links(jnp.where(valid[None, None], channels, 0), snr_db)[0], valid


@jax.jit
def capacity_batch(channels: Array, snr_db: Array) -> Array:
    """`sum_capacity`, for arguments of checked shapes."""

    def kernel(chunk: tuple[Array, ...]) -> Array:
        links, valid = _sanitised(*chunk)
        return nan_unless(capacity(links), valid)

    (users, antennas), arrays = channels.shape[-2:], _in_one_precision(channels, snr_db)
    held = 16 * (users + antennas) * antennas
    result = ShapeDtypeStruct((), arrays[1].dtype)
    return map_rows(kernel, tuple(arrays), (2, 0), result, MemoryEstimate(4 * held, held))


@functools.partial(jax.jit, static_argnums=3)
def wmmse_batch(channels: Array, snr_db: Array, priorities: Array, iterations: int) -> Precoding:
    """`wmmse`, for arguments of checked shapes."""
    users, antennas = channels.shape[-2:]
    channels, snr_db, priorities = _in_one_precision(channels, snr_db, priorities)
    arrays = channels, snr_db, jnp.broadcast_to(priorities, (*priorities.shape[:-1], users))
    result = Precoding._make(
        [
            ShapeDtypeStruct((antennas, users), channels.dtype),
            ShapeDtypeStruct((users,), snr_db.dtype),
        ]
    )
    held = 8 * ((users + antennas) ** 2 + min(users, antennas) ** 2 * antennas)
    kernel = functools.partial(_wmmse_chunk, iterations=iterations)
    return map_rows(kernel, arrays, (2, 0, 1), result, MemoryEstimate(held, held))


def _wmmse_chunk(chunk: tuple[Array, ...], iterations: int) -> Precoding:
    channels, snr_db, priorities = chunk
    links, valid = _sanitised(channels, snr_db)
    good = ARGUMENTS["priorities"].holds(priorities)
    priorities, valid = jnp.where(good & (links.snr > 0), priorities, 0), valid & good.all(0)
    largest = priorities.max(0, keepdims=True)
    priorities = jnp.where(largest > 0, priorities / largest, (links.snr > 0).astype(largest.dtype))
    aims = best_aims(*lax.stop_gradient((links, priorities)), iterations)
    signal, rest = signal_and_rest(over_the_noise(links), aims)
    beams = scaled(aims.conj().joined(), amplitude(snr_db)[None, None]).swapaxes(0, 1)
    return Precoding(
        nan_unless(beams, valid), nan_unless(BITS_PER_NAT * jnp.log1p(signal / rest), valid)
    )
