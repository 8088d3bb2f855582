"""`jaxsum.cellular` with tensors. `torch.compile` runs these calls between its graphs."""

from typing import Any

import jax
import numpy as np
import torch
from torch import Tensor

from jaxsum._backend.keywords import warn
from jaxsum._bridges.autograd import is_eager
from jaxsum._bridges.calls import on_behalf_of
from jaxsum._bridges.tensors import call, on_host
from jaxsum._bridges.trees import flattened
from jaxsum._network import api, arguments
from jaxsum._network.downlink import CellModel
from jaxsum._network.links import Geometry, Links
from jaxsum._network.traffic.queues import UNSETTLED, Traffic
from jaxsum._network.uplink.control import PowerControl
from jaxsum._network.uplink.rates import UplinkRates
from jaxsum._propagation.large_scale import check_drop
from jaxsum._propagation.layouts import Layout, Users, as_data


def _can_be_read(tree: Any) -> bool:
    """Whether its tensors have values, which under `torch.func` they may not."""
    return is_eager([leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Tensor)])


@torch.compiler.disable
def links(layout: Layout, users: Users, **keywords: Any) -> Links:
    """`cellular.links`, with a tensor of gains."""
    unknown = dict.fromkeys(("height_m", "azimuth_deg", "tilt_deg"))
    known = jax.tree.map(on_host, layout) if _can_be_read(layout) else layout._replace(**unknown)
    with on_behalf_of(torch.empty(0)):
        check_drop(known, users)
        propagation, near = api.as_propagation(known, **keywords), api.cells_near(known, users)
    geometry = Geometry(as_data(layout), users, propagation)
    (gains,) = call("link_gains", **flattened("geometry", geometry), **flattened("near", near))
    cell, aims = None if near is None else near.cells.T, propagation.panel and geometry
    return Links(gains, cell, aims, len(layout.site), propagation.user_antennas)


@torch.compiler.disable
def links_from_gains(gains: Any, user_antennas: int) -> Links:
    """`cellular.links_from_gains`, which keeps a tensor as it is."""
    stand_in = on_host(gains) if _can_be_read(gains) else np.ones(gains.shape)
    with on_behalf_of(torch.empty(0, dtype=torch.float64)):
        found = api.links_from_gains(stand_in, user_antennas=user_antennas)
    return found._replace(gains=gains if isinstance(gains, Tensor) else np.asarray(found.gains))


@torch.compiler.disable
def traffic(links: Links, **given: Any) -> Traffic:
    """`cellular.traffic`, whose arrays come back from the call in one float type."""
    arguments.check_links(links)
    found: Any = Traffic._make(call("traffic", **flattened("links", links), **given))
    if _can_be_read(found) and not found.settled.all():
        warn(UNSETTLED)
    typed: Traffic = found._replace(cell=found.cell.long(), settled=found.settled > 0)
    return typed


@torch.compiler.disable
def uplink(links: Links, control: Any, **given: Any) -> UplinkRates:
    """`cellular.uplink`, whose arrays come back from the call in one float type."""
    if not isinstance(control, PowerControl):
        arguments.as_control(control, *arguments.check_links(links))
    numbers = PowerControl._make(
        x if isinstance(x, Tensor) else np.asarray(x, float) for x in control
    )
    found: Any = UplinkRates._make(
        on_links("uplink", links, **flattened("control", numbers), **given)
    )
    typed: UplinkRates = found._replace(
        cell=found.cell.long(), at_full_power=found.at_full_power > 0
    )
    return typed


@torch.compiler.disable
def on_links(function: str, links: Links, **given: Any) -> tuple[Tensor, ...]:
    """The arrays of the function of `cellular` with this name."""
    cells, _ = arguments.check_links(links)
    settings = [given.get("snr_db", 0.0), given.get("load", 1.0), given["bias_db"]]
    if _can_be_read((links, settings)):  # The compiled call cannot see how large the cells are.
        known_links, known, model = jax.tree.map(on_host, (links, settings, given))
        with on_behalf_of(torch.empty(0)):
            known = arguments.as_transmitters(*known, cells)  # type: ignore[call-arg]
            room = arguments.as_padding(
                given["users_per_cell"], known_links, known, CellModel.of(model)
            )
        given = given | {"users_per_cell": room.users}
    return call(function, **flattened("links", links), **given)
