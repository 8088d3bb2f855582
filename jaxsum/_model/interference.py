"""Neighbouring cells, as noise that each user's own gain is set against.

A user belongs to the cell that it hears loudest. With p_j the mean power from another cell j over
the noise, its gain is divided by x = 1 + Σ load_j·p_j: equation (15) of docs/real-links.md. A
handset of N antennas rejects part of that sum, by equation (18) of docs/handsets.md. C counts the
cells, and U the users.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.core import Tracer

from jaxsum._backend.batching import map_rows
from jaxsum._backend.fusion import stored
from jaxsum._backend.keywords import warn
from jaxsum._backend.threads import check_not_forked
from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._model.arguments import ARGUMENTS, sanitised, working_dtype
from jaxsum._model.checks import check_values, concrete
from jaxsum._model.choices import MOST_USER_ANTENNAS, check_count
from jaxsum._model.conversion import as_gains, as_numbers
from jaxsum._model.keywords import Numbers
from jaxsum._model.rejection import noise_and_interference
from jaxsum._model.units import amplitude


def cell_gains(
    gains: Numbers,
    snr_db: Numbers,
    *,
    load: Numbers = 1.0,
    users_per_cell: int | None = None,
    user_antennas: int = 1,
) -> Array:
    """Each cell's own users, with the other cells' interference counted as noise.

    A user belongs to the cell c that it hears loudest, by snr·g, and to the first of equals. There
    its gain is g_c / (1 + Σ load_j·snr_j·g_j) over the other cells, and elsewhere 0. The result and
    the same `snr_db` go into any other function, whose rates are then achievable if the fading is
    independent. Derivatives hold each user's cell fixed, so they leave out the users that a louder
    cell takes over from its neighbours. `tune_network` counts those.

    Args:
        gains: `[..., C, U]`, the linear power gain from each cell to each user. 0 is out of reach.
        snr_db: `[..., C]`, each cell's transmit power over the noise power, in dB.
        load: `[..., C]`, from 0 to 1, the share of its power that a cell's neighbours hear. Its own
            users get their full rate at any load, even at 0.
        users_per_cell: If given, each cell's users are packed, in their order, into an axis of this
            length, so that a cell does not pay for the others' users. A cell with more is an
            error, or under tracing gets NaN.
        user_antennas: N. A handset with several rejects part of the interference, most of all that
            of a few strong neighbours. The gain is then g_c / x, where with p_j = snr_j·g_j,
            x = 1 + Σ load_j·p_j / (1 + (N − 1)·p_j / (4x)). This is a fit to 3GPP's channels.

    Returns:
        `[..., C, U]`, or `[..., C, users_per_cell]`.

    Example:
        >>> import jaxsum
        >>> jaxsum.cell_gains([[8.0, 1.0, 6.0], [1.0, 4.0, 2.0]], snr_db=0).tolist()
        [[4.0, 0.0, 2.0], [0.0, 2.0, 0.0]]
    """
    check_not_forked()
    gains, snr_db = as_gains(gains, axes=2), as_numbers("snr_db", snr_db)
    load = as_numbers("load", load)
    _check_shapes(*map(np.shape, (gains, snr_db, load)))
    if users_per_cell is not None:
        users_per_cell = check_count("users_per_cell", users_per_cell, 1)
    user_antennas = check_count("user_antennas", user_antennas, 1, MOST_USER_ANTENNAS)
    warn_of_no_load(load)
    own, crowds, valid = _cell_gains(gains, snr_db, load, users_per_cell, user_antennas)
    if isinstance(valid, Tracer) or not valid:
        check_values(gains=gains)
        check_values(snr_db=snr_db, load=load)
        known = concrete(crowds)
        if users_per_cell and known is not None and known.max(initial=0) > users_per_cell:
            raise ValueError(
                f"a cell has {known.max():,} users, more than users_per_cell={users_per_cell:,}: "
                "raise it"
            )
    result: Array = own
    return result


def warn_of_no_load(load: Any, switch: str = "leave it out") -> None:
    """A load of 0 is easily taken for a cell that is switched off."""
    if (known := concrete(load)) is not None and (known == 0).any():
        warn(
            "a cell at a load of 0 disturbs nobody, but still serves its own users at their full "
            f"rate. To switch it off, {switch}"
        )


def _check_shapes(gains: tuple[int, ...], snr_db: tuple[int, ...], load: tuple[int, ...]) -> None:
    if len(gains) < 2 or 0 in gains[-2:]:
        raise ValueError(f"gains must be [..., cells, users], got shape {gains}")
    try:
        fits = np.broadcast_shapes(gains[:-1], snr_db, load)[-1] == gains[-2]
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"shapes do not broadcast: gains {gains}, snr_db {snr_db}, load {load}. "
            "gains are [..., cells, users], and snr_db and load [..., cells]"
        )


@functools.partial(jax.jit, static_argnums=(3, 4))
def _cell_gains(
    gains: Array, snr_db: Array, load: Array, most_users: int | None, user_antennas: int
) -> tuple[Array, ...]:
    """The gains, each cell's number of users, and whether all is well."""
    gains, snr_db, load = map(jnp.asarray, (gains, snr_db, load))
    dtype, (cells, users) = working_dtype(gains, snr_db, load), gains.shape[-2:]
    by_cell = (jnp.broadcast_to(x.astype(dtype), (*x.shape[:-1], cells)) for x in (snr_db, load))
    result = (
        ShapeDtypeStruct((cells, most_users or users), dtype),
        ShapeDtypeStruct((cells,), jnp.int32),
    )
    own, crowds = map_rows(
        functools.partial(_networks, most_users=most_users, user_antennas=user_antennas),
        (gains.astype(dtype), *by_cell),
        (2, 1, 1),
        result,
        MemoryEstimate(2 * cells * users, 6 * cells * max(users, most_users or 0)),
    )
    return own, crowds, ~jnp.isnan(own[..., 0]).any()


def _networks(
    chunk: tuple[Array, ...], most_users: int | None, user_antennas: int
) -> tuple[Array, Array]:
    # The users are the long axis here, so they go last and not the networks.
    each = jax.vmap(functools.partial(_network, most_users=most_users, user_antennas=user_antennas))
    own, crowds = each(*(jnp.moveaxis(x, -1, 0) for x in chunk))
    return jnp.moveaxis(own, 0, -1), crowds.T


def _network(
    gains: Array, snr_db: Array, load: Array, most_users: int | None, user_antennas: int
) -> tuple[Array, Array]:
    snr_db, good_snr = sanitised("snr_db", snr_db)
    (load, good_load), good_gains = sanitised("load", load), ARGUMENTS["gains"].holds(gains)
    valid = jnp.broadcast_to((good_snr & good_load).all() & good_gains.all(), snr_db.shape)
    cells = jnp.arange(len(gains), dtype=jnp.int32)[:, None]
    cell, gain, _ = loudest(
        jnp.where(good_gains, gains, 0), snr_db[:, None], load[:, None], user_antennas
    )
    crowds = jnp.zeros(len(gains), jnp.int32).at[cell].add(1, mode="drop")
    if most_users is None:
        return jnp.where(
            valid[:, None], jnp.where(cells == cell[None], gain[None], 0), jnp.nan
        ), crowds
    order = in_order_of(cell, len(gains))
    starts = jnp.cumsum(crowds) - crowds
    positions = jnp.arange(most_users, dtype=jnp.int32)[None]
    packed = gain[order.take(starts[:, None] + positions, mode="clip")]
    packed = jnp.where(positions < crowds[:, None], packed, 0)
    return jnp.where((valid & (crowds <= most_users))[:, None], packed, jnp.nan), crowds


def loudest(
    gains: Array,
    snr_db: Array,
    load: Array,
    user_antennas: int,
    beam_factor: Array | None = None,
    bias_db: Array | None = None,
) -> tuple[Array, ...]:
    """Each user's loudest cell, its gain there over its noise and interference, and that sum.

    The arguments broadcast to `[C, U]`. A user whom no cell reaches gets the cell C. A
    `beam_factor` scales what a link adds as interference, and `bias_db` its claim to the user.
    """
    half = amplitude(snr_db)
    received = stored(jnp.minimum(gains * half * half, 1e30))
    claim = received if bias_db is None else stored(received * amplitude(bias_db) ** 2)
    # Computed twice, in two kernels, the largest might round differently and equal nothing.
    claim = jax.lax.optimization_barrier(jax.lax.stop_gradient(claim))
    cells = jnp.arange(len(gains), dtype=jnp.int32)[:, None]
    cell = jnp.where(claim == claim.max(0, keepdims=True), cells, len(gains)).min(0)
    is_own = cells == cell[None]
    others = jnp.where(is_own, 0, received if beam_factor is None else received * beam_factor)
    noise = noise_and_interference(others, load, user_antennas)
    own = jnp.where(is_own, gains, 0).sum(0)
    # A user who is drowned out is still there.
    gain = jnp.where(own > 0, jnp.maximum(own / noise, jnp.finfo(own).tiny), 0)
    return jnp.where(own > 0, cell, len(gains)), gain, noise


def in_order_of(member: Array, cells: int) -> Array:
    """`argsort`. One sort of combined keys takes a CPU a third of the time."""
    users = len(member)
    if (cells + 1) * users >= 1 << 31:
        return jnp.argsort(member)
    return jnp.sort(member * users + jnp.arange(users, dtype=jnp.int32)) % users
