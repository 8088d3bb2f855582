"""The rates of any beams on given channels: equation (20) of docs/simulation.md."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxsum._backend.batching import map_rows
from jaxsum._backend.folds import sum_over
from jaxsum._backend.fusion import stored
from jaxsum._backend.planar import Planar
from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._model.arguments import nan_unless, sanitise_table, sanitised, working_dtype
from jaxsum._model.checks import concrete
from jaxsum._model.conversion import as_numbers
from jaxsum._model.keywords import Numbers
from jaxsum._model.links import LinkTable, as_table
from jaxsum._model.units import amplitude
from jaxsum._simulation.channels import power
from jaxsum._simulation.checks import as_channels, check_channels
from jaxsum._simulation.precoding import rate_of

MOST_POWER = 1.001
"""What the squares of a cell's beams may add up to, with room for rounding."""


def beam_rates(
    channels: Numbers, beams: Numbers, snr_db: Numbers, *, link: LinkTable | None = None
) -> Array:
    """Each user's rate in bit/s/Hz, `[..., K]`, under beams of your own.

        SINR_k = snr·|h_k·b_k|² / (1 + snr·Σ |h_k·b_j|²)      over the other beams j

    It is differentiable in the channels, the beams and the SNR. Leading axes broadcast.

    Args:
        channels: `[..., K, M]`, as for `schedule`.
        beams: `[..., M, K]`, a column for each user, and zeros for one who is not served. The
            squares of all add up to at most 1. More is an error, or under tracing gives NaN.
        snr_db: `[...]`, the whole transmit power over the noise power, in dB.
        link: As for `sum_rate`. Its rates are steps, so they have no useful derivative.

    Example:
        >>> import jaxsum
        >>> rates = jaxsum.beam_rates([[1, 0], [0, 1j]], [[0.1, 0], [0, 0.7]], snr_db=20)
        >>> print(f"{rates[0]:.2f} {rates[1]:.2f}")
        1.00 5.64
    """
    channels, snr_db = as_channels(channels), as_numbers("snr_db", snr_db)
    beams = as_numbers("beams", beams, "fiuc")
    _check_shapes(channels.shape, np.shape(beams), np.shape(snr_db))
    check_channels(channels, snr_db=snr_db)
    check_spent(spent_by(beams), "beams have")
    rates: Array = rates_of_beams(channels, beams, snr_db, None if link is None else as_table(link))
    return rates


def _check_shapes(
    channels: tuple[int, ...], beams: tuple[int, ...], snr_db: tuple[int, ...]
) -> None:
    try:
        np.broadcast_shapes(channels[:-2], beams[:-2], snr_db)
        fits = beams[-2:] == channels[-2:][::-1]
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"beams {beams} do not match channels {channels} and snr_db {snr_db}: channels are "
            "[..., users, antennas], and beams [..., antennas, users]"
        )


def spent_by(beams: Any) -> Any:
    """`[...]`, the share of its power that each cell's beams take. They are JAX's or NumPy's."""
    return power(beams).sum((-2, -1))


def worst_spent(spent: Array) -> Array:
    """One number for `check_spent`. Too much power comes first, as NaN may follow from it."""
    most = jnp.where(jnp.isfinite(spent), spent, 0).max()
    return jnp.where(most > MOST_POWER, most, spent.max())


def check_spent(spent: Any, subject: str) -> None:
    """Raise if some cell's beams, whose squares add up to `spent`, are known to be no good."""
    if (known := concrete(spent)) is None:
        return
    if (known[np.isfinite(known)] > MOST_POWER).any():
        raise ValueError(
            f"{subject} {known[np.isfinite(known)].max():.4g} times the cell's power. The squares "
            "of all beams add up to at most 1, whatever the SNR: divide them by their whole norm"
        )
    if not np.isfinite(known).all():
        raise ValueError(
            f"{subject} a power that is NaN or infinite. A user who is absent, or has the priority "
            "0, has a row of zeros, and all may be so: is a norm of 0 divided by?"
        )


@jax.jit
def rates_of_beams(channels: Array, beams: Array, snr_db: Array, link: LinkTable | None) -> Array:
    """`beam_rates`, for arguments of checked shapes."""
    channels, beams, snr_db = map(jnp.asarray, (channels, beams, snr_db))
    dtype, (users, antennas) = working_dtype(channels.real, beams.real, snr_db), channels.shape[-2:]
    table = (None, None) if link is None else (jnp.asarray(x, dtype) for x in link)
    matrices = (x.astype(np.result_type(dtype, np.complex64)) for x in (channels, beams))
    arrays, held = (*matrices, snr_db.astype(dtype), *table), 4 * users * (users + 2 * antennas)
    result = ShapeDtypeStruct((users,), dtype)
    rates: Array = map_rows(_rates, arrays, (2, 2, 0, 1, 1), result, MemoryEstimate(held, held))
    return rates


def _rates(chunk: tuple[Any, ...]) -> Array:
    channels, beams, snr_db, *table = chunk
    snr_db, good_snr = sanitised("snr_db", snr_db)
    *table, good_table = sanitise_table(*table)
    rows = Planar.of(channels) * amplitude(snr_db)[None, None]
    aims = Planar.of(beams.swapaxes(0, 1)).conj()
    signal, rest = signal_and_rest(rows, aims)
    is_good = (aims.squared_norm().sum(0) <= MOST_POWER) & jnp.isfinite(signal + rest).all(0)
    return nan_unless(rate_of(*table)(signal / rest), is_good & good_snr & good_table)


def signal_and_rest(rows: Planar, aims: Planar) -> tuple[Array, Array]:
    """Each user's signal power, and its interference plus noise, both `[K, D]`.

    The channels over the noise and the conjugate beams are both `[K, M, D]`.
    """
    heard = rows[None].inner(aims[:, None]).power()
    is_own = jnp.eye(len(heard), dtype=bool)[..., None]
    others = sum_over(lambda x, own: jnp.where(own, 0, x), 0, heard, is_own)
    return stored(rows.inner(aims).power()), stored(1 + others)
