"""`--simulate` under traffic: each drop's files, served slot by slot."""

from typing import Any

import numpy as np
from jax import Array

from jaxsum._backend.devices import Devices
from jaxsum._network.attachment import padded_size
from jaxsum._network.simulation import counters, files
from jaxsum._network.simulation.cells import BATCHES, Simulator
from jaxsum._network.simulation.downlink import links_over_noise
from jaxsum._propagation.seeds import Seed
from jaxsum._workflows.channel_simulation import cells_under, devices_for
from jaxsum._workflows.deployment import Deployment, Drop
from jaxsum._workflows.network.traffic.summary import Demand
from jaxsum._workflows.plan import Plan, Setting

_SLOT_S = 1e-3
_FILES_STREAM = (1 << 32) - 1


def simulated_columns(
    deployment: Deployment,
    devices: Devices,
    plan: Plan,
    demand: Demand,
    setting: Setting,
    index: int,
    offered: np.ndarray,
    alphas: np.ndarray,
) -> dict[str, np.ndarray]:
    """The columns `[drops, levels, U]` of the drops from `index` on, for traffic of that shape."""
    assert plan.simulate is not None
    count, mhz, slots = len(deployment.backoff_db), plan.useful_mhz, -(-plan.simulate // BATCHES)
    drops, size = range(index, index + len(offered)), 8 * demand.file_mb / (mhz * _SLOT_S)
    attached = deployment.attached(devices, drops, [setting.snr_db], load=1)
    radio, rows = deployment.propagation.radio(deployment.layout), []
    for drop, level in np.ndindex(offered.shape[:2]):
        users = attached.at(drop, 0)
        # Twice the usual, so that nearly all drops share a program.
        room = max(
            padded_size(2 * deployment.users // count + 16), padded_size(users.position.max() + 1)
        )
        cells, priorities = cells_under(plan, setting, users, alphas[drop, level], [1.0] * count)
        simulator = Simulator(
            radio, priorities, plan.layers, setting.dimensions, files.POOL, int(room)
        )
        files.check_pool("--simulate", count * deployment.users, simulator)
        shared = (
            cells,
            setting.snr_db - deployment.backoff_db,
            offered[drop, level],
            size,
            np.int32(slots),
        )
        own, static = devices_for(devices, plan, setting), (simulator, demand.most_active)
        found, spent = deployment.run(
            own, _files, static, shared, np.array([drops[drop]]), 1, plan.precision
        )
        cells.scheduler.check(spent)
        rows.append(_columns(found, mhz))
    return {name: np.reshape([row[name] for row in rows], offered.shape) for name in rows[0]}


def _columns(found: counters.SimulatedTraffic, mhz: float) -> dict[str, np.ndarray]:
    """By place, from a batch of one drop. What belongs to a cell or to the drop is repeated."""
    cell, everywhere = found.cell[0], np.full(found.cell.shape[1], mhz)
    return {
        "cell": cell,
        "simulated_throughput_mbps": mhz * found.throughput[0],
        "simulated_load": found.load[0, cell],
        "simulated_blocked": found.blocked[0, cell],
        "simulated_carried_mbps": mhz * found.carried[0, cell],
        "simulated_active": found.active[0, cell],
        "simulated_stderr_mbps": everywhere * found.stderr.mean_throughput[0],
        "files": everywhere / mhz * found.files[0],
        "file_mean_mbps": everywhere * found.file_mean[0],
        "file_5_mbps": everywhere * found.file_quantiles[0, 5],
    }


def _files(
    own: Drop, shared: tuple[Any, ...], simulator: Simulator, most_active: int
) -> tuple[counters.SimulatedTraffic, Array]:
    cells, snr_db, offered, size, slots = shared
    seed = Seed(*own.seed).split(own.place, np.uint32(_FILES_STREAM))
    links = links_over_noise(seed.split(1, 0), own.layout, own.drawn(), own.propagation, snr_db)
    batches, is_covered, spent = counters.count_files(
        seed.split(2, 0), links, cells, offered, size, slots, simulator, most_active
    )
    return counters.figures(batches, slots, cells.attachment.cell, is_covered), spent
