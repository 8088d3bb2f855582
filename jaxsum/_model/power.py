"""How the users served share the transmit power. Every exact rate and the simulator ask here.

The kernels for pairs count in the SNR S that a user has as one of a pair. The functions below go
between that and the SNR that it has with all the power.
"""

from typing import Any

from jax import Array

from jaxsum._backend.elementary import log1p_of_multiple


def power_share(served: Any) -> Any:
    """The share of the power that each of so many users gets. In the downlink, they split it."""
    return 1 / served


PAIR_SHARE: float = power_share(2)


def in_a_pair(snr: Array) -> Array:
    """S, from the SNR with all the power."""
    return snr * PAIR_SHARE


def rate_alone(paired_snr: Array) -> Array:
    """The rate in nats of a user who is served alone, from its S."""
    return log1p_of_multiple(paired_snr, 1 / PAIR_SHARE)


def log_slope_alone(paired_snr: Array) -> Array:
    """The derivative of `rate_alone` in log S."""
    return paired_snr / (PAIR_SHARE + paired_snr)
