"""A network of many cells as pure functions: the model that `jaxsum network` runs."""

from jaxsum._network.api import downlink, fitted_model, links, links_from_gains, mean_rate
from jaxsum._network.downlink import NetworkRates
from jaxsum._network.links import Links
from jaxsum._network.simulation.api import SimulatedRates, simulate

__all__ = [
    "Links",
    "NetworkRates",
    "SimulatedRates",
    "downlink",
    "fitted_model",
    "links",
    "links_from_gains",
    "mean_rate",
    "simulate",
]
