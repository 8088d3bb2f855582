"""The public `cellular.traffic`: its checks, and then one compiled program."""

import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.keywords import lists_keywords, warn
from jaxsum._model.checks import concrete
from jaxsum._model.choices import MOST_ACTIVE, TRAFFIC_SCHEMES, check_count
from jaxsum._model.keywords import Numbers
from jaxsum._network import arguments
from jaxsum._network.arguments import NetworkModelKeywords, along, over_drops, spread
from jaxsum._network.downlink import CellModel
from jaxsum._network.links import Links, Transmitters
from jaxsum._network.traffic.places import Places
from jaxsum._network.traffic.queues import UNSETTLED, Traffic, serve_files
from jaxsum._network.traffic.rates import RateTable


@lists_keywords
def traffic(
    links: Links,
    offered: Numbers,
    alpha: Numbers | None,
    snr_db: Numbers,
    *,
    bias_db: Numbers = 0.0,
    border_db: float = 0.0,
    most_active: int = MOST_ACTIVE,
    **keywords: Unpack[NetworkModelKeywords],
) -> Traffic:
    """Each cell's load and each place's throughput, where files arrive at random.

    A cell serves those who have a file in progress, and is silent when there are none. No slot is
    simulated, and the size of the files does not matter. A place that gets less than 0.05 bit/s/Hz
    even alone in a silent network is not covered, and offers nothing.

    It is differentiable in the traffic, α, the powers and the links. Leading axes broadcast.

    Args:
        links: From `links` or `links_from_gains`. Each user is a place.
        offered: One for all or `[U]`, the mean traffic that arrives at each place, in bit/s/Hz.
        alpha, snr_db, bias_db: As for `downlink`. With None, α is a multiple of 0.05.
        border_db: Above 0, a place's files go to its four best cells, in shares of
            softmax((received dB + bias) / `border_db`). The derivatives then count handovers, and a
            bias has one. It is static.
        most_active: A cell with so many files in progress turns new ones away.
        keywords: As for `downlink`, with the scheme "cus" or "rus", and one `csi_error` for all.

    Example:
        >>> from jaxsum import cellular
        >>> links = cellular.links_from_gains([[8.0, 1.0, 6.0], [1.0, 4.0, 2.0]])
        >>> found = cellular.traffic(links, offered=0.8, alpha=0.5, snr_db=0)
        >>> [round(x, 1) for x in found.load.tolist()]
        [0.4, 0.3]
    """
    count, users = arguments.check_links(links)
    model = checked_model(keywords)
    arguments.check_ports(links, keywords["antennas"])
    most_active = check_count("most_active", most_active, 1, min(model.most_users, 256))
    if offered is None:
        raise ValueError("offered must be a number, or one for each place, got None")
    cells = arguments.as_transmitters(snr_db, 1.0, bias_db, count)
    given = along("offered", offered, users, "users"), along("alpha", alpha, count), cells
    found: Traffic = _traffic(links, given, model, arguments.check_border(border_db), most_active)
    if (settled := concrete(found.settled)) is not None and not settled.all():
        warn(UNSETTLED)
    return found


def checked_model(keywords: Any) -> CellModel:
    """The model, if a user's rate under it depends only on its own SINR and on the crowd."""
    if keywords["scheme"] not in TRAFFIC_SCHEMES:
        raise ValueError(
            f"scheme {keywords['scheme']!r} has no exact form under traffic: choose 'cus' or "
            "'rus', or use cellular.simulate with offered"
        )
    model = CellModel.of(keywords)
    if model.arrays.csi_error is not None and np.size(model.arrays.csi_error) > 1:
        raise ValueError("under traffic, csi_error is one value for all: or use cellular.simulate")
    along("csi_error", model.arrays.csi_error, 1)
    return model


@functools.partial(jax.jit, static_argnums=(3, 4))
def _traffic(
    links: Links, given: Any, model: CellModel, border_db: float, most_active: int
) -> Traffic:
    def of_one(links: Links, offered: Array, alpha: Array | None, cells: Transmitters) -> Traffic:
        dtype, on_a_panel = links.gains.dtype, links.panel is not None
        offered, cells = (
            spread(offered, links.gains.shape[-1], links),
            spread(cells, links.cells, links),
        )
        alpha = None if alpha is None else jnp.atleast_1d(jnp.asarray(alpha, dtype))
        table = RateTable.for_cells(model, alpha, most_active, on_a_panel, dtype)
        places = Places.of(links, cells, border_db, model.layer_gains_alone(dtype))
        found = serve_files(places, table, alpha, offered, links.user_antennas)
        checked = {"power_db": cells.snr_db, "bias_db": cells.bias_db, "offered": offered}
        valid = lax.stop_gradient(arguments.is_valid(links, alpha=alpha, **checked))
        return Traffic._make(jnp.where(valid, x, jnp.nan) if x.dtype == dtype else x for x in found)

    return over_drops(of_one, links, *given)
