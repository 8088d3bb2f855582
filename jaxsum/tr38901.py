"""The large-scale model of 3GPP TR 38.901 in pure JAX: layouts, drops of users, and mean gains."""

from jaxsum._propagation.large_scale import gains
from jaxsum._propagation.layouts import Layout, Users, drop, hex_layout, site_layout

__all__ = ["Layout", "Users", "drop", "gains", "hex_layout", "site_layout"]
