"""`--simulate` with `--array`: a deployment's drops on their own channels, in blocks of draws."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.devices import Devices
from jaxsum._model.choices import PROPORTIONAL_FAIR
from jaxsum._model.links import LinkTable
from jaxsum._network.attachment import Attachment
from jaxsum._network.simulation.cells import USUAL_MEMORY, Cells, History, Simulator, by_name
from jaxsum._network.simulation.downlink import blocks_of, links_over_noise, user_rates
from jaxsum._propagation.seeds import Seed
from jaxsum._workflows.deployment import Deployment, Drop
from jaxsum._workflows.evaluation import ranking_weights
from jaxsum._workflows.plan import Plan, Setting


class Simulated(NamedTuple):
    """One drop's mean rates under one setting."""

    user_rates: np.ndarray
    """`[U]`, each user's mean rate."""
    cell_rates: np.ndarray
    """`[C]`, each cell's mean sum rate."""
    cell_stderr: np.ndarray
    """`[C]`, over the draws."""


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
    blocks, draws = blocks_of(plan.simulate, users)
    if load is None:
        attachment = attachment._replace(cell=0 * sender, position=np.arange(users, dtype=np.int32))
    cells, priorities = cells_under(plan, setting, attachment, alpha, load)
    radio, layers = deployment.propagation.radio(deployment.layout), len(plan.layer_gains)
    static = (
        Simulator(radio, priorities, layers, setting.dimensions, draws, most_users),
        load is not None,
    )
    left = np.float64(plan.simulate - (blocks - 1) * draws)
    shared = cells, sender, setting.snr_db - deployment.backoff_db, left
    history = History(np.zeros((len(cells.load), most_users)), np.int32(0), USUAL_MEMORY)
    devices = devices_for(devices, plan, setting)
    each, parts = np.stack([np.full(blocks, index), np.arange(blocks)[::-1]], 1), []
    for some in np.split(each, blocks if priorities == PROPORTIONAL_FAIR else 1):
        given = *shared, history
        sums, after, spent = deployment.run(devices, _block, static, given, some, 1, plan.precision)
        cells.scheduler.check(spent)
        history = History._make(x[-1] for x in after)
        parts.append(sums)
    by_user, by_cell, squares = (
        np.concatenate(total).sum(0, float) / plan.simulate for total in zip(*parts, strict=True)
    )
    variance = np.maximum(squares - by_cell**2, 0) / (plan.simulate - 1)
    return Simulated(by_user, by_cell, np.sqrt(variance))


def devices_for(devices: Devices, plan: Plan, setting: Setting) -> Devices:
    """The cache knows a program by this package's source alone, so it keeps none with a policy."""
    cache = None if setting.scheme in plan.policies else devices.cache
    return devices._replace(is_small_job=False, cache=cache)


def cells_under(
    plan: Plan, setting: Setting, users: Any, alpha: np.ndarray, load: Sequence[float] | None
) -> tuple[Cells, str]:
    """The cells under one setting, and the rule of their priorities. `users` may come later."""
    link = LinkTable(*(np.array(x, float) for x in plan.link)) if plan.link else None
    scheduler, own = plan.policies.get(setting.scheme), None
    if scheduler is None:  # Greedy and exhaustive search have no α.
        scheduler, own = by_name(plan.model_of(setting), np.nan_to_num(alpha), link)
    weights = None if users is None else np.ones(len(users.cell))
    if users is not None and setting.scheme == "weighted":
        weights = ranking_weights(users.gain[None], plan)[0]
    cells = Cells(
        users,
        scheduler,
        weights,
        np.array([1.0] if load is None else load, float),
        np.array(plan.layer_gains or [1.0]),
        None if setting.csi_error_db is None else 10 ** (setting.csi_error_db / 10),
        link,
    )
    return cells, own or plan.priorities or "equal"


def _block(
    own: Drop, shared: tuple[Any, ...], simulator: Simulator, has_neighbours: bool
) -> tuple[tuple[Array, ...], History, Array]:
    """The sums over a block's draws of each user's rate, each cell's, and that one's square.

    With them come the history after the block, and the most power that a cell spent.
    """
    cells, sender, snr_db, in_first_block, history = shared
    seed, (index, block) = Seed(*own.seed).split(*own.place), own.place
    users = own._replace(place=index).drawn()
    links = links_over_noise(seed.split(1, 0), own.layout, users, own.propagation, snr_db)
    serving, neighbours = links.of_cells(sender), links if has_neighbours else None
    rates, history, spent = user_rates(
        seed.split(2, 0), serving, neighbours, cells, history, simulator
    )
    counts = (block > 0) | (jnp.arange(simulator.draws) < in_first_block)
    rates = jnp.where(counts[:, None], rates, 0).T
    by_cell = cells.attachment.packed(rates, len(cells.load), simulator.most_users).sum(1)
    return (rates.sum(1), by_cell.sum(1), (by_cell**2).sum(1)), history, spent
