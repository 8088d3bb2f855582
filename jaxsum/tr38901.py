"""3GPP TR 38.901 in pure JAX: layouts, drops of users, mean gains and channel matrices."""

from jaxsum._propagation.antennas import Panel
from jaxsum._propagation.channels import channels
from jaxsum._propagation.gains import gains
from jaxsum._propagation.layouts import Layout, Users, drop, hex_layout, site_layout
from jaxsum._propagation.motion import moving_channels

__all__ = [
    "Layout",
    "Panel",
    "Users",
    "channels",
    "drop",
    "gains",
    "hex_layout",
    "moving_channels",
    "site_layout",
]
