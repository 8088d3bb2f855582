"""The power that each user served gets. Every exact rate and the simulator ask here.

It is all that tells the two directions apart: under zero forcing, a receiver leaves a user the same
share β of its channel as a precoder does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxsum._backend.elementary import log1p_of_multiple
from jaxsum._model.choices import Model


class PowerRule(NamedTuple):
    """The kernels for pairs count in the SNR S that a user has as one of a pair."""

    power_share: Callable[[Any], Any]
    """The share of `snr` that each of so many users gets."""

    @property
    def pair_share(self) -> float:
        """That of each of two."""
        return float(self.power_share(2))

    def in_a_pair(self, snr: Array) -> Array:
        """S, from the SNR that a user has alone."""
        return snr * self.pair_share

    def rate_alone(self, paired_snr: Array) -> Array:
        """The rate in nats of a user who is served alone, from its S."""
        return log1p_of_multiple(paired_snr, 1 / self.pair_share)

    def log_slope_alone(self, paired_snr: Array) -> Array:
        """The derivative of `rate_alone` in log S."""
        return paired_snr / (self.pair_share + paired_snr)


SPLIT_EQUALLY = PowerRule(lambda served: 1 / served)
EACH_ITS_OWN = PowerRule(lambda served: served / served)
_RULES = {"downlink": SPLIT_EQUALLY, "uplink": EACH_ITS_OWN}


def power_rule(model: Model) -> PowerRule:
    """A base station splits its power, and handsets each have their own."""
    return _RULES[model.direction]
