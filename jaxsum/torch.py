"""The exact functions for PyTorch: tensors in and out, with autograd.

Arguments, keywords and errors are those of the functions of the same names in `jaxsum` and
`jaxsum.cellular`. Results have the tensors' float type and device.

Example:
    >>> import torch, jaxsum.torch
    >>> gains = torch.tensor([4.0, 1.0, 0.25], requires_grad=True)
    >>> jaxsum.torch.sum_rate(gains, alpha=0.5, snr_db=10).backward()
    >>> bool((gains.grad > 0).all())
    True
"""

from typing import Any, Unpack

import numpy as _np

from jaxsum._backend.extras import require as _require
from jaxsum._backend.keywords import lists_keywords as _lists_keywords
from jaxsum._bridges import networks as _networks
from jaxsum._bridges.tensors import as_parts as _as_parts
from jaxsum._bridges.tensors import call as _call
from jaxsum._exact.kernels import UserRates
from jaxsum._model.choices import MOST_ACTIVE as _MOST_ACTIVE
from jaxsum._model.keywords import ModelKeywords
from jaxsum._network.api import fitted_model
from jaxsum._network.arguments import NetworkModelKeywords
from jaxsum._network.downlink import NetworkRates
from jaxsum._network.energy import FULL as _FULL
from jaxsum._network.links import Links
from jaxsum._network.objective import BORDER_DB as _BORDER_DB
from jaxsum._network.traffic.queues import Traffic
from jaxsum._network.uplink.api import USUAL_CONTROL as _USUAL_CONTROL
from jaxsum._network.uplink.control import PowerControl
from jaxsum._network.uplink.rates import UplinkRates
from jaxsum._search.optimum import Optimum

_require("torch", "torch", "jaxsum.torch")


from torch import Tensor  # noqa: E402

__all__ = [
    "PowerControl",
    "beam_rates",
    "cell_gains",
    "coverage",
    "downlink",
    "fitted_model",
    "links",
    "links_from_gains",
    "mean_rate",
    "optimal_alpha",
    "power_draw",
    "sum_rate",
    "traffic",
    "uplink",
    "user_rates",
]


@_lists_keywords
def sum_rate(gains: Any, alpha: Any, snr_db: Any, **model: Unpack[ModelKeywords]) -> Tensor:
    """The exact ergodic sum rate in bit/s/Hz, `[...]`. See `jaxsum.sum_rate`."""
    return _call("sum_rate", gains=gains, alpha=alpha, snr_db=snr_db, **model)[0]


@_lists_keywords
def user_rates(gains: Any, alpha: Any, snr_db: Any, **model: Unpack[ModelKeywords]) -> UserRates:
    """Each user's rate and its chance of being served, `[..., K]`. See `jaxsum.user_rates`."""
    return UserRates._make(_call("user_rates", gains=gains, alpha=alpha, snr_db=snr_db, **model))


@_lists_keywords
def optimal_alpha(
    gains: Any, snr_db: Any, *, method: str = "golden", **model: Unpack[ModelKeywords]
) -> Optimum:
    """The best α and its rate, `[...]`. See `jaxsum.optimal_alpha`."""
    return Optimum._make(_call("optimal_alpha", gains=gains, snr_db=snr_db, method=method, **model))


@_lists_keywords
def coverage(
    gains: Any, alpha: Any, snr_db: Any, sinr_db: Any, **model: Unpack[ModelKeywords]
) -> Tensor:
    """The chance of being served above each SINR, `[..., K, T]`. See `jaxsum.coverage`."""
    return _call("coverage", gains=gains, alpha=alpha, snr_db=snr_db, sinr_db=sinr_db, **model)[0]


def cell_gains(
    gains: Any,
    snr_db: Any,
    *,
    load: Any = 1.0,
    users_per_cell: int | None = None,
    user_antennas: int = 1,
) -> Tensor:
    """Each cell's own users under interference, `[..., C, U]`. See `jaxsum.cell_gains`."""
    sizes = {"users_per_cell": users_per_cell, "user_antennas": user_antennas}
    return _call("cell_gains", gains=gains, snr_db=snr_db, load=load, **sizes)[0]


def beam_rates(channels: Any, beams: Any, snr_db: Any, *, link: Any = None) -> Tensor:
    """Each user's rate under beams of your own, `[..., K]`. See `jaxsum.beam_rates`."""
    parts = {"channels": _as_parts("channels", channels), "beams": _as_parts("beams", beams)}
    return _call("beam_rates_of_parts", **parts, snr_db=snr_db, link=link)[0]


def links(
    layout: Any,
    users: Any,
    *,
    panel: Any = None,
    user_antennas: int = 1,
    rows: int = 1,
    carrier_ghz: float = 3.5,
    walls: str = "mixed",
) -> Links:
    """`cellular.links`, for a layout whose tilts, azimuths or heights are tensors.

    Where those are not trained, the links of `cellular.links` serve as they are.
    """
    radio = {"carrier_ghz": carrier_ghz, "rows": rows, "panel": panel, "walls": walls}
    found: Links = _networks.links(layout, users, user_antennas=user_antennas, **radio)
    return found


def links_from_gains(gains: Any, *, user_antennas: int = 1) -> Links:
    """The links of a tensor `[..., C, U]`. See `cellular.links_from_gains`."""
    found: Links = _networks.links_from_gains(gains, user_antennas)
    return found


@_lists_keywords
def downlink(
    links: Links,
    alpha: Any,
    snr_db: Any,
    *,
    load: Any = 1.0,
    bias_db: Any = 0.0,
    user_power: Any = None,
    users_per_cell: int | None = None,
    **model: Unpack[NetworkModelKeywords],
) -> NetworkRates:
    """Every user's cell and rate, in one drop or in a batch. See `cellular.downlink`."""
    cells = {"alpha": alpha, "snr_db": snr_db, "load": load, "bias_db": bias_db}
    users = {"user_power": user_power, "users_per_cell": users_per_cell}
    rate, cell, *others = _networks.on_links("downlink", links, **cells, **users, **model)
    return NetworkRates(rate, cell.long(), *others)


@_lists_keywords
def mean_rate(
    links: Links,
    alpha: Any,
    snr_db: Any,
    *,
    fairness: float = 1.0,
    border_db: float = _BORDER_DB,
    load: Any = 1.0,
    bias_db: Any = 0.0,
    user_power: Any = None,
    users_per_cell: int | None = None,
    **model: Unpack[NetworkModelKeywords],
) -> Tensor:
    """Each drop's mean rate, with a gradient that counts handovers. See `cellular.mean_rate`."""
    cells = {"alpha": alpha, "snr_db": snr_db, "load": load, "bias_db": bias_db}
    users = {"user_power": user_power, "users_per_cell": users_per_cell}
    mean = {"fairness": fairness, "border_db": border_db}
    found: Tensor = _networks.on_links("mean_rate", links, **cells, **users, **mean, **model)[0]
    return found


@_lists_keywords
def traffic(
    links: Links,
    offered: Any,
    alpha: Any,
    snr_db: Any,
    *,
    bias_db: Any = 0.0,
    border_db: float = 0.0,
    most_active: int = _MOST_ACTIVE,
    **model: Unpack[NetworkModelKeywords],
) -> Traffic:
    """The loads and the throughputs where files arrive at random. See `cellular.traffic`."""
    given = {"offered": offered, "alpha": alpha, "snr_db": snr_db, "bias_db": bias_db}
    found: Traffic = _networks.traffic(
        links, **given, border_db=border_db, most_active=most_active, **model
    )
    return found


@_lists_keywords
def uplink(
    links: Links,
    alpha: Any,
    control: PowerControl = _USUAL_CONTROL,
    *,
    bias_db: Any = 0.0,
    users_per_cell: int | None = None,
    **model: Unpack[NetworkModelKeywords],
) -> UplinkRates:
    """Every user's power and rate. The `control` may hold tensors. See `cellular.uplink`."""
    given = {"alpha": alpha, "bias_db": bias_db, "users_per_cell": users_per_cell}
    found: UplinkRates = _networks.uplink(links, control, **given, **model)
    return found


def power_draw(
    load: Any,
    *,
    antenna_share: Any = 1.0,
    power_share: Any = 1.0,
    asleep: Any = 0.0,
    full: Any = _FULL,
    idle: Any = None,
) -> Tensor:
    """Each cell's mean draw. See `cellular.power_draw`."""
    shares = {"antenna_share": antenna_share, "power_share": power_share}
    shares["asleep"] = asleep * 1 if isinstance(asleep, Tensor) else _np.asarray(asleep, float)
    return _call("power_draw", load=load, full=full, idle=idle, **shares)[0]
