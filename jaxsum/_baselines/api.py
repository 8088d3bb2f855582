"""The public baselines."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jaxsum._backend.batching import map_rows
from jaxsum._backend.folds import scaled
from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._baselines.capacity import capacity
from jaxsum._baselines.whitening import over_the_noise
from jaxsum._baselines.wmmse import best_aims
from jaxsum._model.arguments import ARGUMENTS, nan_unless, sanitise_table, sanitised, working_dtype
from jaxsum._model.choices import check_count
from jaxsum._model.conversion import as_numbers
from jaxsum._model.keywords import Numbers
from jaxsum._model.layers import over_layers
from jaxsum._model.links import LinkTable, as_table
from jaxsum._model.units import amplitude
from jaxsum._simulation.beams import signal_and_rest
from jaxsum._simulation.channels import UserLinks, as_links
from jaxsum._simulation.checks import as_channels, as_priorities, check_channels, count_layers
from jaxsum._simulation.layers import strongest_layers
from jaxsum._simulation.precoding import rate_of

ITERATIONS = 40


class Precoding(NamedTuple):
    """A beam for every user."""

    beams: Array
    """`[..., M, K]`. Their squared norms add up to the linear SNR, for a noise power of 1. With
    layers, `[..., M, K·L]`, and layer l of user k stands at k·L + l."""
    rates: Array
    """`[..., K]`, each user's rate in bit/s/Hz."""


def sum_capacity(channels: Numbers, snr_db: Numbers, *, layers: int | None = None) -> Array:
    """The dirty-paper bound in bit/s/Hz, `[...]`: max log₂ det(I + Σ p_k·h_kᴴh_k) with Σ p = snr.

    It stops by its duality gap, within 1e-4 in float32 and 1e-7 in float64, and errs upwards. Its
    first derivatives are right, and its second hold the powers p fixed.

    Args:
        channels: `[..., K, M]`, as for `schedule`. A row of zeros is an absent user.
        snr_db: `[...]`, total transmit power over noise power, in dB.
        layers: As for `schedule`. Each layer is received by its own singular vector, so this bounds
            `schedule` and `wmmse`. A receiver that adapts to the beams may get more.

    Example:
        >>> import jaxsum
        >>> print(f"{jaxsum.sum_capacity([[6**0.5, 0], [0, 6**0.5]], snr_db=0):.3f}")
        4.000
    """
    snr_db = as_numbers("snr_db", snr_db)
    found: Array = capacity_batch(_checked_rows(channels, snr_db, layers)[0], snr_db)
    return found


def wmmse(
    channels: Numbers,
    snr_db: Numbers,
    *,
    priorities: Numbers | None = None,
    iterations: int = ITERATIONS,
    layers: int | None = None,
    link: LinkTable | None = None,
) -> Precoding:
    """Linear beams that raise Σ priority·rate to a local maximum, by weighted MMSE.

    It climbs from matched filters and from greedy zero forcing with water-filling, and keeps the
    better. Derivatives hold the beams fixed.

    Args:
        channels, snr_db, layers: As for `sum_capacity`.
        priorities: `[..., K]`, equal by default. Their scale is immaterial, and a user of priority
            0 is not served.
        iterations: Of each climb. The objective never falls with more.
        link: The rates are then this table's, and the powers are fitted to its thresholds. The
            result is never worse than greedy zero forcing on that table.

    Example:
        >>> import jaxsum
        >>> beams, rates = jaxsum.wmmse([[1, 0], [0.6, 0.8]], snr_db=10)
        >>> print(f"{(abs(beams) ** 2).sum():.3f}", rates.shape)
        10.000 (2,)
    """
    snr_db, iterations = as_numbers("snr_db", snr_db), check_count("iterations", iterations, 0)
    rows, each = _checked_rows(channels, snr_db, layers)
    priorities, users = (
        as_priorities(1.0 if priorities is None else priorities),
        rows.shape[-2] // each,
    )
    try:
        shape = np.broadcast_shapes(
            (*rows.shape[:-2], users), (*np.shape(snr_db), 1), np.shape(priorities)
        )
    except ValueError:
        shape = ()
    if shape[-1:] != (users,):
        raise ValueError(
            f"priorities {np.shape(priorities)} do not match channels {np.shape(channels)}: "
            "pass one a user"
        )
    table = None if link is None else as_table(link)
    found: Precoding = wmmse_batch(rows, snr_db, priorities, iterations, table, each)
    return found


def _checked_rows(channels: Any, snr_db: Any, layers: int | None) -> tuple[Any, int]:
    """The channels as `[..., K·L, M]`, with a row for each layer, and L."""
    channels = as_channels(channels)
    if layers is None:
        check_channels(channels, snr_db=snr_db)
        return channels, 1
    layers = count_layers(layers, shape := channels.shape)
    check_channels(channels.reshape(*shape[:-2], shape[-2] * shape[-1]), snr_db=snr_db)
    rows = strongest_layers(channels, layers)
    return rows.reshape(*shape[:-3], shape[-3] * layers, shape[-1]), layers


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


@functools.partial(jax.jit, static_argnums=(3, 5))
def wmmse_batch(
    rows: Array,
    snr_db: Array,
    priorities: Array,
    iterations: int,
    link: LinkTable | None = None,
    layers: int = 1,
) -> Precoding:
    """`wmmse`, for arguments of checked shapes, and with a row for each of the users' layers."""
    count, antennas = rows.shape[-2:]
    rows, snr_db, priorities = _in_one_precision(rows, snr_db, priorities)
    priorities = jnp.broadcast_to(priorities, (*priorities.shape[:-1], count // layers))
    table = (None, None) if link is None else (jnp.asarray(x, snr_db.dtype) for x in link)
    arrays = rows, snr_db, jnp.repeat(priorities, layers, -1), *table
    result = Precoding._make(
        [ShapeDtypeStruct((antennas, count), rows.dtype), ShapeDtypeStruct((count,), snr_db.dtype)]
    )
    held = 8 * ((count + antennas) ** 2 + min(count, antennas) ** 2 * antennas)
    kernel = functools.partial(_wmmse_chunk, iterations=iterations)
    beams, rates = map_rows(kernel, arrays, (2, 0, 1, 1, 1), result, MemoryEstimate(held, held))
    return Precoding(beams, over_layers(rates, layers, -1))


def _wmmse_chunk(chunk: tuple[Any, ...], iterations: int) -> Precoding:
    channels, snr_db, priorities = chunk[:3]
    links, valid = _sanitised(channels, snr_db)
    good, (sinr_db, rates, good_table) = (
        ARGUMENTS["priorities"].holds(priorities),
        sanitise_table(*chunk[3:]),
    )
    priorities = jnp.where(good & (links.snr > 0), priorities, 0)
    largest = priorities.max(0, keepdims=True)
    priorities /= jnp.where(largest > 0, largest, 1)
    table = None if sinr_db is None else (sinr_db, rates)
    fixed_links, fixed_priorities, fixed_table = lax.stop_gradient((links, priorities, table))
    aims = (
        best_aims(fixed_links, fixed_priorities, iterations, fixed_table)
        * (priorities > 0)[:, None]
    )
    signal, rest = signal_and_rest(over_the_noise(links), aims)
    beams = scaled(aims.conj().joined(), amplitude(snr_db)[None, None]).swapaxes(0, 1)
    found = beams, rate_of(sinr_db, rates)(signal / rest)
    return Precoding(*(nan_unless(x, valid & good.all(0) & good_table) for x in found))
