"""The public functions of `jaxsum.cellular`: checks, and then one compiled program each."""

import dataclasses
import functools
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.keywords import lists_keywords
from jaxsum._backend.threads import check_not_forked
from jaxsum._model.checks import (
    check_argument,
    check_key,
    check_values,
    concrete,
    warn_of_mean_snr,
)
from jaxsum._model.choices import MOST_USER_ANTENNAS, check_count
from jaxsum._model.conversion import as_gains
from jaxsum._model.keywords import Numbers
from jaxsum._network import arguments, city
from jaxsum._network.arguments import NetworkModelKeywords, along, over_drops, spread
from jaxsum._network.downlink import CellModel, Downlink, NetworkRates, Padding, serve
from jaxsum._network.fit import Fit, check_layers, measure_channels
from jaxsum._network.links import Links, Propagation, Transmitters, all_links, as_propagation
from jaxsum._network.objective import BORDER_DB, generalised_mean
from jaxsum._propagation.antennas import Panel, check_panel
from jaxsum._propagation.large_scale import check_drop
from jaxsum._propagation.layouts import Layout, Users, as_data


def links(
    layout: Layout,
    users: Users,
    *,
    panel: Panel | None = None,
    user_antennas: int = 1,
    rows: int = 1,
    carrier_ghz: float = 3.5,
    walls: str = "mixed",
) -> Links:
    """The links of one drop. They hold no power, so one drop serves every setting of the cells.

    They are differentiable in the layout's tilts, azimuths and heights. A city, which has more than
    128 cells and no hexagons, keeps only the links within the standard's range. To find those it
    needs the sites: under `jit`, close over the layout and pass only the arrays that change.

    Args:
        layout, users: From `tr38901`. In a city, keep the users in the order of `tr38901.drop`.
            Under tracing, one who stands far from where that puts it gets NaN.
        panel: Each cell's array. The rates then count the directions of the links too.
        user_antennas: Each handset's antennas, with which it rejects interference.
        rows, carrier_ghz, walls: As for `tr38901.gains`.

    Example:
        >>> import jax
        >>> from jaxsum import cellular, tr38901
        >>> layout = tr38901.hex_layout(rings=1)
        >>> cellular.links(layout, tr38901.drop(jax.random.key(0), layout, 210), rows=8).gains.shape
        (21, 210)
    """
    check_drop(layout, users)
    propagation = as_propagation(layout, carrier_ghz, rows, panel, user_antennas, walls)
    return links_in_range(as_data(layout), users, propagation, cells_near(layout, users))


def cells_near(layout: Layout, users: Users) -> city.InRange | None:
    """In a city, the cells that each block of users may hear: all, where that is unknown."""
    if not city.is_city(layout):
        return None
    count = len(users.height_m)
    if not any(concrete(x) is None for x in jax.tree.leaves((layout.sites_m, layout.regions))):
        near = city.cells_in_range(layout, count)
        if near is not None and concrete(near.holds(users.place_m).all()) in (True, None):
            return near
    return city.InRange.everywhere(layout, count)


@jax.jit
def links_in_range(
    layout: Layout, users: Users, propagation: Propagation, near: city.InRange | None
) -> Links:
    """`links`, for arguments that are checked."""
    if near is None:
        return all_links(layout, users, propagation)
    return city.city_links(layout, users, propagation, near)


def links_from_gains(gains: Numbers, *, user_antennas: int = 1) -> Links:
    """The links of gains that you have, such as a ray tracer's.

    Args:
        gains: `[..., C, U]`, the linear power gain from each cell to each user. 0 is out of reach.
        user_antennas: Each handset's antennas, with which it rejects interference.
    """
    check_not_forked()
    gains = as_gains(gains, axes=2)
    if np.ndim(gains) < 2 or 0 in np.shape(gains)[-2:]:
        raise ValueError(f"gains must be [..., cells, users], got shape {np.shape(gains)}")
    check_argument("gains", gains)
    antennas = check_count("user_antennas", user_antennas, 1, MOST_USER_ANTENNAS)
    return Links(jnp.asarray(gains), None, None, np.shape(gains)[-2], antennas)


def fitted_model(
    key: Array,
    layout: Layout,
    panel: Panel,
    *,
    user_antennas: int = 1,
    layers: int | None = None,
    snr_db: Numbers = 0.0,
    carrier_ghz: float = 3.5,
    walls: str = "mixed",
) -> dict[str, Any]:
    """The model's keywords for a panel and its handsets, as `jaxsum network --array` sets them.

    It measures `dimensions` and `layer_gains` on the channels of 512 users, and adds the settings
    of a real scheduler: zero forcing, the span test, and up to 12 layers a cell. The result decides
    what is compiled, so call it once, outside `jit`.

    Args:
        key: One JAX random key. `jax.random.key(seed)` gives the command's fit under that `--seed`.
        layout, panel, user_antennas, carrier_ghz, walls: As for `links`.
        layers: The most layers of one user. By default 2, or 1 with one antenna.
        snr_db: One for all or `[C]`. Where the cells' powers differ, they decide who serves whom.
    """
    check_key(key)
    propagation = as_propagation(layout, carrier_ghz, 1, check_panel(panel), user_antennas, walls)
    layers = check_layers("layers", layers, panel, propagation.user_antennas)
    power_db = jnp.broadcast_to(along("snr_db", snr_db, len(layout.site)), len(layout.site))
    found = _measure(key, as_data(layout), power_db - power_db.max(), propagation, layers)
    if concrete(found.dimensions) is None:
        raise ValueError("fitted_model decides what is compiled: call it outside jit and vmap")
    return Fit.rounded(found).keywords(panel)


_measure = jax.jit(measure_channels, static_argnums=4)


@lists_keywords
def downlink(
    links: Links,
    alpha: Numbers | None,
    snr_db: Numbers,
    *,
    load: Numbers = 1.0,
    bias_db: Numbers = 0.0,
    user_power: Numbers | None = None,
    users_per_cell: int | None = None,
    **keywords: Unpack[NetworkModelKeywords],
) -> NetworkRates:
    """Every user's cell and exact rate, under the other cells' interference.

    These are the rates of `jaxsum network`. Their derivatives hold each user's cell fixed, and
    those of `mean_rate` do not. Leading axes of the links and of any argument broadcast.

    Args:
        links: From `links` or `links_from_gains`.
        alpha: One for all or `[C]`, or None for each cell's best.
        snr_db: One for all or `[C]`, a cell's power over the noise. −inf switches it off.
        load: One for all or `[C]`, from 0 to 1: the share of its power that a cell's neighbours
            hear. Its own users get their full rate at any load, even at 0.
        bias_db: One for all or `[C]`. A user joins the cell with the most received dB plus this.
        user_power: `[U]`, each user's power relative to the others in its cell, which keeps its
            mean power. It needs "zf", "cus" or "rus", and no `csi_error`.
        users_per_cell: Room for so many users in each cell. Less is faster. By default there is
            enough, or under `jit` three times the mean and 16 more. A cell with more is an error,
            or under `jit` gets NaN.
        keywords: As for `sum_rate`, but "cus" by default. `weights` and `csi_error` are `[U]`. With
            a panel, pass the result of `fitted_model`.

    Example:
        >>> from jaxsum import cellular
        >>> links = cellular.links_from_gains([[8.0, 1.0, 6.0], [1.0, 4.0, 2.0]])
        >>> found = cellular.downlink(links, alpha=0.5, snr_db=0)
        >>> found.cell.tolist(), [round(x) for x in found.sinr_db.tolist()]
        ([0, 1, 0], [6, 3, 3])
    """
    call = _checked(links, alpha, snr_db, load, bias_db, user_power, users_per_cell, keywords)
    found: NetworkRates = _downlink(links, *call)
    if (sinr_db := concrete(found.sinr_db)) is not None:
        warn_of_mean_snr(10 ** (sinr_db.astype(float) / 10), np.zeros(()))
    return found


@lists_keywords
def mean_rate(
    links: Links,
    alpha: Numbers | None,
    snr_db: Numbers,
    *,
    fairness: float = 1.0,
    border_db: float = BORDER_DB,
    load: Numbers = 1.0,
    bias_db: Numbers = 0.0,
    user_power: Numbers | None = None,
    users_per_cell: int | None = None,
    **keywords: Unpack[NetworkModelKeywords],
) -> Array:
    """The generalised mean of the users' rates in bit/s/Hz, which `tune_network` maximises.

    Its gradient counts the users whom a change would hand over to another cell. So it is the
    gradient of the mean over many drops, and not that of this one drop's value, which jumps.
    A rate below 1e-4 of the arithmetic mean counts as that much.

    Args:
        links, alpha, snr_db, load, bias_db, user_power, users_per_cell, keywords: See `downlink`.
        fairness: 0 gives the arithmetic mean, 1 the geometric and 2 the harmonic. It is static.
        border_db: The users within about so many dB of a border stand for those who cross it. With
            0, the gradient holds each user's cell fixed, and a bias has none. It is static.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jaxsum import cellular
        >>> links = cellular.links_from_gains([[8.0, 1.0, 6.0, 3.0], [1.0, 4.0, 2.0, 2.9]])
        >>> slope = jax.grad(lambda bias: cellular.mean_rate(links, 0.5, 0, bias_db=bias))
        >>> bool(slope(jnp.zeros(2))[1] > 0)  # The emptier cell should take over the last user.
        True
    """
    if concrete(fairness) is None:
        raise ValueError("fairness is static under jit: pass a Python number")
    check_values(fairness=fairness)
    border_db = arguments.check_border(border_db)
    call = _checked(links, alpha, snr_db, load, bias_db, user_power, users_per_cell, keywords)
    mean: Array = _mean_rate(links, *call, 1 - float(fairness), border_db)
    return mean


class _Arrays(NamedTuple):
    """The arguments that end in an axis of cells or of users, and may start with one of drops."""

    alpha: Any
    cells: Transmitters
    user_power: Any
    weights: Any
    csi_error: Any


def _checked(
    links: Links,
    alpha: Any,
    snr_db: Any,
    load: Any,
    bias_db: Any,
    user_power: Any,
    users_per_cell: Any,
    keywords: Any,
) -> tuple[_Arrays, CellModel, Padding]:
    count, users = arguments.check_links(links)
    model, cells = CellModel.of(keywords), arguments.as_transmitters(snr_db, load, bias_db, count)
    given, choices = model.arrays, model.choices
    is_scaled = choices.beamformer == "zf" and choices.scheme in ("cus", "rus")
    if user_power is not None and not (is_scaled and given.csi_error is None):
        raise ValueError(
            "user_power has an exact rate only where it just scales the gains: with beamformer "
            "'zf', scheme 'cus' or 'rus', and no csi_error. Use those, or drop it"
        )
    arguments.check_ports(links, keywords["antennas"])
    by_user = {"user_power": user_power, "csi_error": given.csi_error}
    by_user = {name: along(name, values, users, "users") for name, values in by_user.items()}
    by_user["weights"] = arguments.as_weights_by_user(given.weights, users)
    tables = dataclasses.replace(model, arrays=given._replace(weights=None, csi_error=None))
    arrays = _Arrays(along("alpha", alpha, count), cells, **by_user)
    return arrays, tables, arguments.as_padding(users_per_cell, links, cells, model)


def _serve(
    links: Links, given: _Arrays, tables: CellModel, padding: Padding
) -> tuple[Downlink, Transmitters, CellModel]:
    """One drop. A bad value gives NaN for all of its rates."""
    alpha, cells = spread(given[:2], links.cells, links)
    power = spread(given.user_power, links.gains.shape[-1], links)
    arrays = tables.arrays._replace(weights=given.weights, csi_error=given.csi_error)
    model = CellModel(arrays, tables.choices)
    found = serve(links, alpha, cells, model, padding, power)
    checked = {"power_db": cells.snr_db, "load": cells.load, "bias_db": cells.bias_db}
    valid = lax.stop_gradient(arguments.is_valid(links, alpha=alpha, user_power=power, **checked))
    return found._replace(rate=jnp.where(valid, found.rate, jnp.nan)), cells, model


@functools.partial(jax.jit, static_argnums=3)
def _downlink(links: Links, given: _Arrays, tables: CellModel, padding: Padding) -> NetworkRates:
    def of_one(links: Links, given: _Arrays) -> NetworkRates:
        found, cells, _ = _serve(links, given, tables, padding)
        return found.result(cells)

    return over_drops(of_one, links, given)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _mean_rate(
    links: Links, given: _Arrays, tables: CellModel, padding: Padding, order: float, border: float
) -> Array:
    def of_one(links: Links, given: _Arrays) -> Array:
        served = _serve(links, given, tables, padding)
        return generalised_mean(*served, links.user_antennas, padding.users, order, border)

    return over_drops(of_one, links, given)
