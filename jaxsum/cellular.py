"""A network of many cells as pure functions: the model that `jaxsum network` runs."""

from jaxsum._network.api import downlink, fitted_model, links, links_from_gains, mean_rate
from jaxsum._network.downlink import NetworkRates
from jaxsum._network.energy import power_draw
from jaxsum._network.links import Links
from jaxsum._network.simulation.api import simulate
from jaxsum._network.simulation.blocks import SimulatedRates
from jaxsum._network.simulation.counters import SimulatedTraffic
from jaxsum._network.traffic.api import traffic
from jaxsum._network.traffic.queues import Traffic
from jaxsum._network.uplink.api import uplink
from jaxsum._network.uplink.control import PowerControl
from jaxsum._network.uplink.rates import UplinkRates

__all__ = [
    "Links",
    "NetworkRates",
    "PowerControl",
    "SimulatedRates",
    "SimulatedTraffic",
    "Traffic",
    "UplinkRates",
    "downlink",
    "fitted_model",
    "links",
    "links_from_gains",
    "mean_rate",
    "power_draw",
    "simulate",
    "traffic",
    "uplink",
]
