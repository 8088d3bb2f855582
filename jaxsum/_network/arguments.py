"""The arguments of a network's public functions: their checks, their shapes and their batches."""

import functools
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.keywords import Keyword
from jaxsum._backend.sharding import with_automatic_axes
from jaxsum._backend.threads import check_not_forked
from jaxsum._model.arguments import ARGUMENTS, working_dtype
from jaxsum._model.checks import check_argument, check_present_weights, concrete, reject
from jaxsum._model.choices import check_count
from jaxsum._model.conversion import as_numbers
from jaxsum._model.interference import warn_of_no_load
from jaxsum._model.keywords import CellKeywords, Numbers
from jaxsum._network.attachment import attach, padded_size
from jaxsum._network.downlink import CellModel, Padding
from jaxsum._network.links import Links, OnOrOff, Transmitters
from jaxsum._network.uplink.control import PowerControl

T = TypeVar("T")


class FairKeywords(CellKeywords, total=False):
    """The model's keywords without weights, and with the fair scheme by default."""

    scheme: Annotated[str, Keyword("cus")]


class NetworkModelKeywords(FairKeywords, total=False):
    """All keywords of the model, with the fair scheme by default."""

    weights: Annotated[Numbers | None, Keyword()]


def check_links(links: Any) -> tuple[int, int]:
    """The numbers of cells and of users, if these are `Links`."""
    check_not_forked()
    if not isinstance(links, Links):
        raise ValueError(
            f"links must be Links, got {type(links).__name__}: make them with cellular.links, or "
            "from an array with cellular.links_from_gains"
        )
    return links.cells, links.gains.shape[-1]


def check_ports(links: Links, antennas: int) -> None:
    """Raise unless the model has as many antennas as the links' panel."""
    if links.panel is not None and antennas != links.panel.ports:
        raise ValueError(
            f"the links' panel has {links.panel.ports} ports, but antennas={antennas}: "
            "pass the keywords of cellular.fitted_model"
        )


def check_border(border_db: Any) -> float:
    """A caller's `border_db`, checked."""
    if concrete(border_db) is None:
        raise ValueError("border_db is static under jit: pass a Python number")
    if not 0 <= border_db <= 20:
        raise ValueError(f"border_db must lie in [0, 20], got {border_db}")
    return float(border_db)


def along(name: str, values: Any, count: int, axis: str = "cells") -> Any:
    """A checked argument that is one for all or `[..., count]`. None stays None."""
    if values is None:
        return None
    values = as_numbers(name, values)
    if np.shape(values)[-1:] not in ((), (1,), (count,)):
        raise ValueError(
            f"{name} {np.shape(values)} must be one value, or one for each of {count} {axis}"
        )
    if name == "snr_db":
        rule = ARGUMENTS["power_db"]
        if (known := concrete(values)) is not None:
            reject(name, known, ~rule.holds(known), str(rule.advice))
    elif name != "weights":
        check_argument(name, values)
    return values


def as_transmitters(snr_db: Any, load: Any, bias_db: Any, cells: int) -> Transmitters:
    """A caller's settings of the cells, checked, but not yet broadcast."""
    given = {"snr_db": snr_db, "load": load, "bias_db": bias_db}
    for name in (name for name, value in given.items() if value is None):
        raise ValueError(f"{name} must be a number, or one for each cell, got None")
    found = Transmitters(*(along(name, value, cells) for name, value in given.items()))
    known, power = concrete(found.load), concrete(found.snr_db)
    if known is not None:
        # A cell that is off in some drop needs no warning.
        is_off = power is not None and (power == -np.inf).any(tuple(range(power.ndim - 1)))
        warn_of_no_load(np.where(is_off, 1, known), "give it an snr_db of -inf")
    return found if known is not None and (known == 1).all() else OnOrOff(*found)


def as_weights_by_user(weights: Any, users: int) -> Any:
    """The model's weights, checked as one for each user of a drop. None stays None."""
    weights = along("weights", weights, users, "users")
    if (known := concrete(weights)) is not None:
        check_present_weights(np.atleast_1d(known), np.ones(1, bool))
    return weights


def as_control(control: Any, cells: int, users: int) -> PowerControl:
    """A caller's power control, checked, but not yet broadcast."""
    if not isinstance(control, PowerControl) or any(x is None for x in control):
        raise ValueError(
            f"control must be a cellular.PowerControl of numbers, got {control!r}. The uplink has "
            "no snr_db, as each handset's power follows from its path loss"
        )
    return PowerControl._make(
        along(name, values, *((users, "users") if name == "max_dbm" else (cells,)))
        for name, values in control._asdict().items()
    )


def spread_control(control: PowerControl, links: Links) -> PowerControl:
    """With `max_dbm` as `[U]`, and the others as `[C]`."""
    by_cell = spread(control._replace(max_dbm=None), links.cells, links)
    return by_cell._replace(max_dbm=spread(control.max_dbm, links.gains.shape[-1], links))


def as_padding(users_per_cell: Any, links: Links, cells: Transmitters, model: CellModel) -> Padding:
    """Room for the largest cell where it is known, and for three times the mean and 16 more."""
    count, users = links.cells, links.gains.shape[-1]
    crowd = concrete(_largest_cell(*lax.stop_gradient((links._replace(geometry=None), cells))))
    needed = 0 if crowd is None else int(crowd)
    if needed > model.most_users:
        raise ValueError(
            f"a cell has {needed:,} users, and this model's exact rates take up to "
            f"{model.most_users:,}: drop fewer users"
        )
    return Padding(count, min(room_for(users_per_cell, needed, users, count), model.most_users))


def room_for(users_per_cell: Any, crowd: Any, users: int, cells: int) -> int:
    """The users that each cell has room for, where the largest has `crowd`, if that is known."""
    needed = int(crowd or 0)
    if users_per_cell is None:
        usual = padded_size(3 * users // cells + 16)
        return min(int(usual * 2 ** np.ceil(np.log2(max(needed / usual, 1)))), users)
    if needed > (size := check_count("users_per_cell", users_per_cell, 1)):
        raise ValueError(
            f"a cell has {needed:,} users, more than users_per_cell={size:,}: raise it"
        )
    return min(size, users)


@jax.jit
def _largest_cell(links: Links, cells: Transmitters) -> Array:
    def of_one(links: Links, cells: Transmitters) -> Array:
        plain, cells = links._replace(user_antennas=1), spread(cells, links.cells, links)
        cell = attach(plain, plain.loudest(cells), cells).cell
        return jnp.bincount(cell, length=links.cells).max()

    return over_drops(of_one, links, cells).max()


def spread(values: T, count: int, links: Links) -> T:
    """Each array of a tree as `[count]`, in the precision of the links."""
    found: T = jax.tree.map(
        lambda x: jnp.broadcast_to(jnp.asarray(x, links.gains.dtype), count), values
    )
    return found


def over_drops(function: Callable[..., T], links: Links, *arguments: Any) -> T:
    """`function(links, *arguments)` for each drop, in one precision.

    The leading axes of the links broadcast with all but the last of each array in the `arguments`.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    links = jax.tree.map(jnp.asarray, links)
    dtype, own = working_dtype(links.gains, *leaves), links.gains.shape[:-2]
    links = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, links)
    try:
        batch = np.broadcast_shapes(own, *(x.shape[:-1] for x in leaves))
    except ValueError:
        shapes = ", ".join(str(x.shape) for x in leaves if x.ndim > 1)
        raise ValueError(
            f"shapes do not broadcast: the links are a batch of {own}, and the arguments have "
            f"{shapes}. An argument's last axis is the cells or the users"
        ) from None

    def flat(links: Links, *leaves: Array) -> T:
        return function(links, *jax.tree.unflatten(structure, leaves))

    axes = (0 if own else None, *(0 if x.ndim > 1 else None for x in leaves))
    if own:
        links = jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape[len(own) :]), links)
    leaves = [jnp.broadcast_to(x, batch + x.shape[-1:]) if x.ndim > 1 else x for x in leaves]
    mapped = functools.reduce(lambda inner, _: jax.vmap(inner, axes), batch, flat)
    batched = [x for x, axis in zip((links.gains, *leaves), axes, strict=True) if axis == 0]
    found: T = with_automatic_axes(mapped, batched or [links.gains], len(batch))(links, *leaves)
    return found


def is_valid(links: Links, **arrays: Array | None) -> Array:
    """Whether the gains and these arguments of one drop keep their rules."""
    given = {name: x for name, x in (arrays | {"gains": links.gains}).items() if x is not None}
    return jnp.stack([ARGUMENTS[name].holds(x).all() for name, x in given.items()]).all()
