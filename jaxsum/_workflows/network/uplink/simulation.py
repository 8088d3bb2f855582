"""`--simulate` in the uplink: on a panel's channels, or else in independent fading."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsum._backend.devices import Devices
from jaxsum._backend.random import seed_words
from jaxsum._network.links import AnyLinks, Transmitters
from jaxsum._network.simulation.cells import BATCHES, USUAL_MEMORY, Simulator
from jaxsum._network.simulation.downlink import blocks_of
from jaxsum._network.simulation.uplink import expected_users, simulate_uplink
from jaxsum._network.uplink.control import ranking_weights
from jaxsum._propagation.seeds import Seed
from jaxsum._workflows.channel_simulation import cells_under, devices_for
from jaxsum._workflows.drop_programs import LinksWork
from jaxsum._workflows.network.source import SomeDrops
from jaxsum._workflows.plan import Plan, Setting

_UPLINK_STREAM = (1 << 32) - 2


class SimulatedUsers(NamedTuple):
    """Each is `[drops, U]`."""

    rate: Any
    cell: Any
    cell_rate: Any
    cell_stderr: Any

    def columns(self) -> dict[str, np.ndarray]:
        """By their names in the rows."""
        names = "simulated_rate", "cell", "simulated_cell_rate", "simulated_stderr"
        return dict(zip(names, self, strict=True))


def simulated_columns(
    devices: Devices, chunk: SomeDrops, plan: Plan, setting: Setting, work: LinksWork, room: int
) -> SimulatedUsers:
    """`work` holds the power control, and each drop's thresholds."""
    assert plan.seed is not None
    each = [cells_under(plan, setting, None, alpha, [1.0] * len(alpha)) for alpha in work.own]
    index = np.arange(chunk.start, chunk.start + len(chunk), dtype=np.uint32)
    own = jax.tree.map(lambda *x: np.stack(x), *(cells for cells, _ in each)), index
    exponent = plan.weight_exponent if setting.scheme == "weighted" else 0.0
    shared = work.shared, exponent, seed_words(plan.seed)
    static = each[0][1], setting.antennas, setting.dimensions, room, plan.simulate
    work = work._replace(program=_simulated, shared=shared, own=own, static=static)
    found: SimulatedUsers
    found, spent = chunk.on_links(devices_for(devices, plan, setting), work)
    each[0][0].scheduler.check(spent)
    return found


def _simulated(
    some: AnyLinks,
    sent: Transmitters,
    shared: Any,
    own: Any,
    priorities: str,
    ports: int,
    dimensions: int,
    room: int,
    slots: int,
) -> tuple[SimulatedUsers, Array]:
    (control, exponent, words), (cells, index), links = shared, own, some.whole()
    users = expected_users(links, control, sent.snr_db + sent.bias_db, ports)
    cells = cells._replace(attachment=users, weights=ranking_weights(control, users, exponent))
    if links.radio is None:  # Independent fading fills only the model's dimensions.
        links = links._replace(gains=links.gains * (ports / dimensions))
    draws = blocks_of(slots, len(users.cell))[1]
    simulator = Simulator(links.radio, priorities, 1, dimensions, draws, room)  # type: ignore[arg-type]
    seed = Seed(*words).split(index, np.uint32(_UPLINK_STREAM))
    found, spent = simulate_uplink(seed, links, control, cells, USUAL_MEMORY, simulator, slots)
    by_cell = jax.ops.segment_sum(found.batches.T, users.cell, links.cells)
    stderr = by_cell.std(1, ddof=1) / BATCHES**0.5
    of_its_cell = (x.take(users.cell, mode="clip") for x in (found.cell_rate, stderr))
    return SimulatedUsers(found.rate, found.cell, *of_its_cell), spent
