"""`--simulate` with `--array`: a deployment's drops on their own channels, in blocks of draws."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.devices import Devices
from jaxsum._network.attachment import Attachment
from jaxsum._network.simulation import Cells, Simulator, links_over_noise, user_rates
from jaxsum._propagation.seeds import Seed
from jaxsum._workflows.deployment import Deployment, Drop
from jaxsum._workflows.evaluation import ranking_weights
from jaxsum._workflows.plan import Plan, Setting

MOST_LINKS, MOST_USERS = 1 << 22, 8192
_FEWEST_DRAWS, _MOST_DRAWS = 32, 128  # Of a block, whose draws also give each user's CDF.
_USER_DRAWS = 1 << 17


class Simulated(NamedTuple):
    """One drop's mean rates under one setting."""

    user_rates: np.ndarray
    """`[U]`, each user's mean rate."""
    cell_rates: np.ndarray
    """`[C]`, each cell's mean sum rate."""
    cell_stderr: np.ndarray
    """`[C]`, over the draws."""


def check_can_simulate(users: int, cells: int) -> None:
    """Refuse a drop whose channels would take hours, or all the memory."""
    if users > MOST_USERS or users * cells > MOST_LINKS:
        raise ValueError(
            f"--simulate draws every link, and takes up to {MOST_USERS:,} users and {MOST_LINKS:,} "
            f"links, not {users:,} users in {cells:,} cells: simulate a district"
        )


def simulate_drop(
    deployment: Deployment,
    devices: Devices,
    plan: Plan,
    setting: Setting,
    index: int,
    attachment: Attachment,
    alpha: np.ndarray,
    load: Sequence[float] | None,
    most_users: int,
) -> Simulated:
    """The drop at `index`, with each cell at its `alpha`.

    Without a `load`, all users are scheduled as one cell that has no neighbours.
    """
    assert plan.simulate is not None
    assert plan.layer_gains is not None
    users, sender = deployment.users, attachment.cell
    blocks = -(-plan.simulate // int(np.clip(_USER_DRAWS // users, _FEWEST_DRAWS, _MOST_DRAWS)))
    draws = max(-(-plan.simulate // blocks), _FEWEST_DRAWS)
    if load is None:
        attachment = attachment._replace(cell=0 * sender, position=np.arange(users, dtype=np.int32))
    weights = np.ones(users)
    if setting.scheme == "weighted":
        weights = ranking_weights(attachment.gain[None], plan)[0]
    cells = Cells(
        attachment,
        weights,
        np.nan_to_num(alpha),  # Greedy and exhaustive search have none.
        np.array([1.0] if load is None else load, float),
        np.array(plan.layer_gains),
        None if setting.csi_error_db is None else 10 ** (setting.csi_error_db / 10),
        plan.link and (np.array(plan.link[0], float), np.array(plan.link[1], float)),
    )
    radio, layers = deployment.propagation.radio(deployment.layout), len(plan.layer_gains)
    simulator = Simulator(
        radio, plan.model_of(setting), layers, setting.dimensions, draws, most_users
    )
    left = np.float64(plan.simulate - (blocks - 1) * draws)
    shared = cells, sender, setting.snr_db - deployment.backoff_db, left
    each = np.stack([np.full(blocks, index), np.arange(blocks)[::-1]], 1)
    static = simulator, load is not None
    devices = devices._replace(is_small_job=False)
    sums = deployment.run(devices, _block, static, shared, each, precision=plan.precision)
    by_user, by_cell, squares = (total.sum(0, float) / plan.simulate for total in sums)
    variance = np.maximum(squares - by_cell**2, 0) / (plan.simulate - 1)
    return Simulated(by_user, by_cell, np.sqrt(variance))


def _block(
    own: Drop, shared: tuple[Any, ...], simulator: Simulator, has_neighbours: bool
) -> tuple[Array, ...]:
    """The sums over a block's draws of each user's rate, each cell's, and that one's square."""
    cells, sender, snr_db, in_first_block = shared
    seed, (index, block) = Seed(*own.seed).split(*own.place), own.place
    users = own._replace(place=index).drawn()
    links = links_over_noise(seed.split(1, 0), own.layout, users, own.propagation, snr_db)
    neighbours = links if has_neighbours else None
    rates = user_rates(seed.split(2, 0), links.of_cells(sender), neighbours, cells, simulator)
    counts = (block > 0) | (jnp.arange(simulator.draws) < in_first_block)
    rates = jnp.where(counts[:, None], rates, 0).T
    by_cell = cells.attachment.packed(rates, len(cells.alpha), simulator.most_users).sum(1)
    return rates.sum(1), by_cell.sum(1), (by_cell**2).sum(1)
