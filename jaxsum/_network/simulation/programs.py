"""What `cellular.simulate` compiles, for arguments that are checked."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._model.arguments import ARGUMENTS
from jaxsum._network.arguments import (
    spread,
    spread_control,
)
from jaxsum._network.attachment import Attachment, attach
from jaxsum._network.links import Links, Propagation, Transmitters, all_links
from jaxsum._network.simulation import counters, downlink, uplink
from jaxsum._network.simulation.blocks import SimulatedRates, over_blocks
from jaxsum._network.simulation.cells import (
    Cells,
    History,
    Simulator,
)
from jaxsum._network.uplink.control import PowerControl
from jaxsum._propagation.layouts import Layout, Users
from jaxsum._propagation.seeds import Seed

T = TypeVar("T")


@jax.jit
def attached(
    layout: Layout, users: Users, settings: Transmitters, propagation: Propagation
) -> tuple[Attachment, Transmitters]:
    """Each user's cell, and the settings of each cell."""
    links = all_links(layout, users, propagation)
    settings = spread(settings, links.cells, links)
    return attach(links, links.loudest(settings), settings), settings


@jax.jit
def attached_in_the_uplink(
    layout: Layout,
    users: Users,
    settings: Transmitters,
    propagation: Propagation,
    control: PowerControl,
) -> tuple[Attachment, Transmitters, Links, PowerControl]:
    """The same, with the links and the power control of each cell."""
    links, ports = all_links(layout, users, propagation), propagation.radio(layout).panel.ports
    settings, control = spread(settings, links.cells, links), spread_control(control, links)
    return uplink.expected_users(links, control, settings.bias_db, ports), settings, links, control


@functools.partial(jax.jit, static_argnums=(6, 8))
def full_buffers(
    key: Array,
    layout: Layout,
    users: Users,
    snr_db: Array,
    cells: Cells,
    memory: Array,
    simulator: Simulator,
    propagation: Propagation,
    slots: int,
) -> tuple[SimulatedRates, Array]:
    """The result, and the power that the policy spent at worst."""
    cells = cells.in_precision(snr_db.dtype)

    def block_of(seed: Seed, history: History) -> tuple[Array, History, Array]:
        links = downlink.links_over_noise(seed.split(1, 0), layout, users, propagation, snr_db)
        serving = links.of_cells(cells.attachment.cell)
        return downlink.user_rates(seed.split(2, 0), serving, links, cells, history, simulator)

    found, spent = over_blocks(block_of, Seed.of_key(key), cells, memory, simulator, slots)
    return _nan_unless(found, power_db=snr_db, load=cells.load), spent


@functools.partial(jax.jit, static_argnums=(5, 6))
def in_the_uplink(
    key: Array,
    links: Links,
    control: PowerControl,
    cells: Cells,
    memory: Array,
    simulator: Simulator,
    slots: int,
) -> tuple[SimulatedRates, Array]:
    """The result, and the power that the policy spent at worst."""
    given = control, cells.in_precision(links.gains.dtype), memory, simulator, slots
    found, spent = uplink.simulate_uplink(Seed.of_key(key), links, *given)
    return _nan_unless(found, **control._asdict()), spent


@functools.partial(jax.jit, static_argnums=(6, 8))
def with_files(
    key: Array,
    layout: Layout,
    users: Users,
    snr_db: Array,
    cells: Cells,
    traffic: tuple[Any, Any, Any],
    simulator: Simulator,
    propagation: Propagation,
    most_active: int,
) -> tuple[counters.SimulatedTraffic, Array]:
    """The result, and the power that the policy spent at worst."""
    seed, cells, slots = Seed.of_key(key), cells.in_precision(snr_db.dtype), traffic[2]
    offered, size = (jnp.asarray(x, snr_db.dtype) for x in traffic[:2])
    offered, size = jnp.broadcast_to(offered, cells.weights.shape), size.reshape(())
    links = downlink.links_over_noise(seed.split(1, 0), layout, users, propagation, snr_db)
    batches, is_covered, spent = counters.count_files(
        seed.split(2, 0), links, cells, offered, size, slots, simulator, most_active
    )
    batches = jax.tree.map(lambda x: jnp.where(cells.is_cut(simulator), jnp.nan, x), batches)
    batches = _nan_unless(batches, power_db=snr_db, offered=offered, file_size=size)
    return counters.figures(batches, slots, cells.attachment.cell, is_covered), spent


def _nan_unless(found: T, **given: Array) -> T:
    """With NaN for each float, if a traced value breaks its rule."""
    is_good = jnp.stack([ARGUMENTS[name].holds(x).all() for name, x in given.items()]).all()
    masked: T = jax.tree.map(
        lambda x: jnp.where(is_good, x, jnp.nan) if x.dtype.kind == "f" else x, found
    )
    return masked
