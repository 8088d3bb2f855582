"""3GPP's channels as they move from slot to slot, for `slots` and the Gymnasium environment."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._model.choices import MOST_LAYERS, check_count
from jaxsum._model.keywords import Numbers
from jaxsum._propagation.antennas import Panel
from jaxsum._propagation.channels import (
    Radio,
    aimed_links,
    checked_radio,
    checked_speeds,
    doppler_hz,
)
from jaxsum._propagation.large_scale import as_carrier
from jaxsum._propagation.layouts import Layout, Users, as_data
from jaxsum._propagation.rays import Rays, scattering, steering, summed
from jaxsum._propagation.seeds import Seed
from jaxsum._simulation.evolution import LayeredFading
from jaxsum._simulation.layers import strongest_layers


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MovingRays(LayeredFading):
    """Each user's rays, whose phases turn as it moves. Arrays start with the axes `[..., K]`."""

    rays: Rays
    """Scaled to a mean power of 1."""
    wavelengths_a_slot: Array
    seed: Seed
    radio: Radio = dataclasses.field(metadata={"static": True})
    layers: int = dataclasses.field(metadata={"static": True})

    @property
    def antennas(self) -> int:
        return self.radio.panel.ports

    @property
    def mean_gains(self) -> Array:
        return jnp.ones(self.layers, self.wavelengths_a_slot.dtype)

    def start(self, key: Array, shape: tuple[int, ...], dtype: Any) -> tuple[LayeredFading, Array]:
        if shape[:-1] != (own := self.wavelengths_a_slot.shape):
            raise ValueError(f"the fading is that of users {own}, but the cells are {shape[:-1]}")
        user = jnp.arange(math.prod(own)).reshape(own)
        started = dataclasses.replace(self, seed=Seed.of_key(key).split(0, user))
        return started, started.at(jnp.zeros((), jnp.int32))

    def advance(self, key: Array, fading: Array, slot: Array) -> Array:
        return self.at(slot)

    def at(self, slot: Array) -> Array:
        """`[..., K, L, M]`, the layers in this slot."""
        users, arrays = self.wavelengths_a_slot.shape, self.radio.arrays
        flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(users) :]), self)
        moved = flat.wavelengths_a_slot * slot.astype(flat.wavelengths_a_slot.dtype)
        turns = moved[:, None, None] * flat.rays.along_path.reshape(len(moved), 1, -1)
        scattered = scattering(flat.rays, Seed(*(x[:, None] for x in flat.seed)), turns)
        channels = summed(scattered, steering(flat.rays, *arrays), *arrays, groups=1).joined()
        layers: Array = strongest_layers(channels[:, 0, 0], self.layers)
        return layers.reshape(*users, *layers.shape[1:])


class MovingChannels(NamedTuple):
    """The arguments of `slots.reset` that have these names."""

    gains: Array
    """`[U]`, each user's mean gain."""
    fading: MovingRays


def moving_channels(
    layout: Layout,
    users: Users,
    panel: Panel,
    *,
    user_antennas: int = 1,
    layers: int = 2,
    speed_kmh: Numbers = 3.0,
    slot_s: float = 1e-3,
    cell: Numbers | None = None,
    carrier_ghz: float = 3.5,
    walls: str = "mixed",
) -> MovingChannels:
    """The `channels` of a drop's users as those of one cell, slot after slot, with no neighbours.

    On a layout of one site, the users' loudest sectors look like one sector. Use `jax.vmap` over
    drops for many cells. The key of `slots.reset` draws the rays' phases.

    Args:
        layout, users, panel, user_antennas, speed_kmh, cell, carrier_ghz, walls: As for `channels`.
        layers: The most layers of a user, if it has so many antennas.
        slot_s: The time from one slot to the next. It is static.

    Example:
        >>> import jax
        >>> from jaxsum import slots, tr38901
        >>> site, key = tr38901.hex_layout(rings=0), jax.random.key(0)
        >>> users = tr38901.drop(key, site, 10)
        >>> gains, fading = tr38901.moving_channels(site, users, tr38901.Panel())
        >>> state = slots.reset(key, gains, snr_db=130, fading=fading)
        >>> slots.step(state, slots.proportional_fair(state), alpha=0.5)[1].rates.shape
        (10,)
    """
    radio, cell = checked_radio(layout, users, panel, user_antennas, cell, carrier_ghz, walls)
    layers = min(check_count("layers", layers, 1, MOST_LAYERS), radio.user_antennas, panel.ports)
    if not 0 < slot_s <= 1:
        raise ValueError(f"slot_s must lie in (0, 1] seconds, got {slot_s:g}: 1 ms is 1e-3")
    ghz = as_carrier(carrier_ghz)
    moved = doppler_hz(checked_speeds(speed_kmh, users), ghz) * slot_s
    found: MovingChannels = _moving(as_data(layout), users, ghz, cell, moved, radio, layers, walls)
    return found


@functools.partial(jax.jit, static_argnums=(5, 6, 7))
def _moving(
    layout: Layout,
    users: Users,
    ghz: Array,
    cell: Array,
    moved: Array,
    radio: Radio,
    layers: int,
    walls: str,
) -> MovingChannels:
    unset = Seed(jnp.uint32(0), jnp.uint32(0))
    cell = jnp.broadcast_to(cell, users.height_m.shape)
    links = aimed_links(unset, layout, users, ghz, walls).of_cells(cell)
    gains, rays = links.gains(radio), links.rays(radio)
    rays = rays._replace(size=rays.size * jax.lax.rsqrt(gains)[:, None, None])
    moved = jnp.broadcast_to(moved, cell.shape).astype(gains.dtype)
    return MovingChannels(gains, MovingRays(rays, moved, links.fading, radio, layers))
