"""The public `cellular.uplink`: its checks, and then one compiled program."""

import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.keywords import lists_keywords
from jaxsum._model.checks import concrete, warn_of_mean_snr
from jaxsum._model.keywords import Numbers
from jaxsum._network import arguments
from jaxsum._network.arguments import NetworkModelKeywords, along, over_drops, spread
from jaxsum._network.downlink import CellModel, Padding
from jaxsum._network.links import Links
from jaxsum._network.uplink.control import PowerControl
from jaxsum._network.uplink.rates import UplinkRates, receive

USUAL_CONTROL = PowerControl()


@lists_keywords
def uplink(
    links: Links,
    alpha: Numbers | None,
    control: PowerControl = USUAL_CONTROL,
    *,
    bias_db: Numbers = 0.0,
    users_per_cell: int | None = None,
    **keywords: Unpack[NetworkModelKeywords],
) -> UplinkRates:
    """Every user's power and rate in the uplink, against the users of the other cells.

    Each cell schedules every resource block, zero-forces its own users, and rejects the others with
    the dimensions that it has to spare. A handset sends on one antenna, whatever the links say.

    It is differentiable in α, in the `control` and in the links. The derivatives hold each user's
    cell fixed, so that of a bias is 0. Leading axes of the links and of any argument broadcast.

    Args:
        links: From `links` or `links_from_gains`. Their gains must be true ones, with no power in
            them, as the powers are in dBm.
        alpha: One for all or `[C]`. With None, each cell takes its best for the powers and the
            interference that α = 0.7 gives.
        control: The handsets' power control, and the base stations' noise.
        bias_db: One for all or `[C]`. A user joins the cell with the most gain in dB plus this.
            Where cells send at unequal powers, add those in dB.
        users_per_cell: As for `downlink`.
        keywords: As for `downlink`, with "zf", no `csi_error` and one layer. With a panel, pass
            `fitted_model` for one antenna. "mus" ranks by the powers that whole bands would give.

    Example:
        >>> from jaxsum import cellular
        >>> links = cellular.links_from_gains([[1e-8, 1e-13, 1e-12], [1e-11, 1e-10, 1e-14]])
        >>> found = cellular.uplink(links, alpha=0.5)
        >>> [round(x) for x in found.power_dbm.tolist()], found.at_full_power.tolist()
        ([2, 20, 23], [False, False, True])
    """
    count, users = arguments.check_links(links)
    model = CellModel.of({**keywords, "direction": "uplink"})
    arguments.check_ports(links, keywords["antennas"])
    cells = arguments.as_transmitters(0.0, 1.0, bias_db, count)
    weights = arguments.as_weights_by_user(model.arrays.weights, users)
    given = along("alpha", alpha, count), arguments.as_control(control, count, users)
    padding = arguments.as_padding(users_per_cell, links, cells, model)
    tables = CellModel(model.arrays._replace(weights=None, csi_error=None), model.choices)
    found: UplinkRates = _uplink(links, (*given, cells.bias_db, weights), tables, padding)
    if (sinr_db := concrete(found.sinr_db)) is not None:
        warn_of_mean_snr(10 ** (sinr_db.astype(float) / 10), np.zeros(()))
    return found


@functools.partial(jax.jit, static_argnums=3)
def _uplink(links: Links, given: Any, tables: CellModel, padding: Padding) -> UplinkRates:
    def of_one(
        links: Links, alpha: Any, control: PowerControl, bias_db: Array, weights: Any
    ) -> UplinkRates:
        alpha, bias_db = spread((alpha, bias_db), links.cells, links)
        control = arguments.spread_control(control, links)
        weights = spread(weights, links.gains.shape[-1], links)
        model = CellModel(tables.arrays._replace(weights=weights), tables.choices)
        found = receive(links, alpha, control, bias_db, model, padding)
        checked = {"alpha": alpha, "bias_db": bias_db, **control._asdict()}
        valid = lax.stop_gradient(arguments.is_valid(links, **checked))
        return UplinkRates._make(
            jnp.where(valid, x, jnp.nan) if x.dtype.kind == "f" else x for x in found
        )

    return over_drops(of_one, links, *given)
