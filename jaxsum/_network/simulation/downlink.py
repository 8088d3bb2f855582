"""The downlink where every user always has data, in blocks of draws.

In each draw, every cell's scheduler chooses layers and builds their beams. Each handset
then receives its layers by MMSE, against every other beam of every cell. A neighbour at the load ρ
sends in that share of the draws.

A serving link's rays get new phases in each draw. A neighbour's get them once for all draws of a
block, and each of its clusters a random sign in each. A draw is then still one of the standard's.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.folds import scaled
from jaxsum._backend.fusion import stored
from jaxsum._backend.planar import Planar
from jaxsum._backend.tiling import on_cpu
from jaxsum._network.links import Propagation
from jaxsum._network.simulation.cells import Cells, History, Simulator, layers_over_noise, scheduled
from jaxsum._network.simulation.receiver import mmse_sinrs
from jaxsum._propagation.channels import AimedLinks, Radio, sample
from jaxsum._propagation.clusters import cluster_places
from jaxsum._propagation.layouts import Layout, Users
from jaxsum._propagation.rays import scattering, steering, summed
from jaxsum._propagation.seeds import Seed
from jaxsum._simulation.beams import worst_spent
from jaxsum._simulation.policy import Sent

MOST_LINKS, MOST_USERS = 1 << 22, 8192
_FEWEST_DRAWS, _MOST_DRAWS = 32, 128  # Of a block, whose draws also give each user's CDF.
_USER_DRAWS = 1 << 17
_SIGNS, _ACTIVITY = 1, 2


def check_size(caller: str, users: int, cells: int) -> None:
    """Refuse a drop whose channels would take hours, or all the memory."""
    if users > MOST_USERS or users * cells > MOST_LINKS:
        raise ValueError(
            f"{caller} draws every link, and takes up to {MOST_USERS:,} users and {MOST_LINKS:,} "
            f"links, not {users:,} users in {cells:,} cells: simulate a district"
        )


def blocks_of(draws: int, users: int) -> tuple[int, int]:
    """The number of blocks for so many draws, and the draws of each. This is a stored format."""
    blocks = -(-draws // int(np.clip(_USER_DRAWS // users, _FEWEST_DRAWS, _MOST_DRAWS)))
    return blocks, max(-(-draws // blocks), _FEWEST_DRAWS)


def links_over_noise(
    seed: Seed, layout: Layout, users: Users, propagation: Propagation, snr_db: Array
) -> AimedLinks:
    """All links of a drop, `[C, U]`, whose losses hold the cells' SNRs, so that the noise is 1."""
    links = propagation.paths(layout, users, seed)
    return links._replace(links=links.links._replace(loss_db=links.links.loss_db - snr_db[:, None]))


def serving_channels(serving: AimedLinks, error: Any, simulator: Simulator) -> tuple[Array, Array]:
    """The channels `[draws, U, N, M]` of each user's own link: as known, and as they are."""
    if error is None:
        true = sample(serving, simulator.radio, jnp.arange(simulator.draws))
        return true, true
    # What the estimate misses is another draw on the same rays.
    known, missed = jnp.split(sample(serving, simulator.radio, jnp.arange(2 * simulator.draws)), 2)
    error = jnp.reshape(error, (1, -1, 1, 1))
    known = scaled(known, jnp.sqrt(1 - error))
    return known, known + scaled(missed, jnp.sqrt(error))


def user_rates(
    seed: Seed,
    serving: AimedLinks,
    neighbours: AimedLinks | None,
    cells: Cells,
    history: History,
    simulator: Simulator,
) -> tuple[Array, History, Array]:
    """One block: the rates `[draws, U]`, the history after it, and the most power spent.

    Args:
        serving: `[U]`, each user's link to its own cell, out of `links_over_noise`.
        neighbours: `[C, U]`, all links. None for one cell alone.
    """
    known, true = serving_channels(serving, cells.csi_error, simulator)
    rows = layers_over_noise(known, cells.attachment.noise, simulator.layers)
    sent, history = scheduled(seed, rows, cells, history, simulator)
    rates = _received(seed, true, sent, neighbours, cells, simulator)
    # A link table would hide NaN.
    rates = jnp.where(jnp.isnan(sent.beams).any((1, 2, 3))[:, None], jnp.nan, rates)
    return rates, history, worst_spent(sent.spent)


def _received(
    seed: Seed,
    true: Array,
    sent: Sent,
    neighbours: AimedLinks | None,
    cells: Cells,
    simulator: Simulator,
) -> Array:
    beams, layers = sent.beams, jnp.arange(simulator.layers)[None, :, None, None]
    interference_at = _Neighbours(seed, beams, cells.load, simulator)

    def of_some(user: Array) -> Array:
        cell, position = cells.attachment.cell[user], cells.attachment.position[user]
        received = jnp.einsum("dunm,dumk->kndu", true[:, user], beams[:, cell], precision="highest")
        is_own = sent.rows[:, cell].transpose(2, 0, 1)[:, None] == (
            simulator.layers * position[None, None, None] + layers
        )
        quiet = jnp.zeros((received.shape[1], *received.shape[1:]), received.real.dtype)
        interference = Planar(quiet, quiet)
        if neighbours is not None:
            links = jax.tree.map(lambda x: x[:, user], neighbours)
            interference = interference_at.added_to(interference, links, cell)
        sinr = mmse_sinrs(interference, Planar.of(received), is_own.astype(quiet.dtype))
        return cells.rates_at(sinr).sum(0)

    count = len(cells.weights)
    chunks = -(-count // (64 if on_cpu() else 1024))
    users = np.resize(np.arange(count, dtype=np.int32), (chunks, -(-count // chunks)))
    return (
        lax.map(of_some, jnp.asarray(users)).swapaxes(0, 1).reshape(simulator.draws, -1)[:, :count]
    )


def by_cluster(links: AimedLinks, radio: Radio) -> Planar:
    """`[B, clusters, N, M]`, each cluster's part of one draw of the channels of links `[B]`."""
    rays = links.rays(radio)
    scattered = scattering(rays, Seed(*(x[:, None] for x in links.fading)))
    steered, clusters = steering(rays, *radio.arrays), cluster_places(radio.scenario)
    return summed(scattered, steered, *radio.arrays, clusters)[:, :, 0]


def cluster_signs(seed: Seed, simulator: Simulator, dtype: Any) -> Array:
    """`[draws, clusters]`, the signs that make new draws of one."""
    draw, cluster = jnp.indices((simulator.draws, cluster_places(simulator.radio.scenario)))
    return stored(seed.split(_SIGNS, 0).split(draw, cluster).sign(dtype))


class _Neighbours:
    """The beams of all cells in all draws, as the users of other cells receive them."""

    def __init__(self, seed: Seed, beams: Array, load: Array, simulator: Simulator) -> None:
        self._radio, draw = simulator.radio, jnp.arange(simulator.draws)[:, None]
        real, imag = (part.transpose(1, 0, 3, 2) for part in (beams.real, beams.imag))
        # As real matrices, `[C, draws, 2n, 2M]`, for which a CPU has the faster product.
        self._beams = jnp.block([[real, -imag], [imag, real]])
        self._signs = cluster_signs(seed, simulator, load.dtype)
        chance = seed.split(_ACTIVITY, 0).split(draw.T, jnp.arange(len(load))[:, None])
        self._is_active = chance.uniforms(load.dtype)[0] < load[:, None]

    def added_to(self, covariance: Planar, links: AimedLinks, serving: Array) -> Planar:
        """`covariance`, `[N, N, draws, B]`, with that of each cell but the `serving` one, `[B]`."""

        def add_cell(total: Planar, cell: tuple[Any, ...]) -> tuple[Planar, None]:
            index, links, beams, is_active = cell
            heard = self._heard(links, beams)
            products = (
                heard[:, k, :, None] * heard[:, k, None].conj() for k in range(heard.shape[1])
            )
            counts = is_active[:, None, None, None] & (serving != index)[None, None, None]
            return total + sum(products, next(products)) * counts, None

        cells = jnp.arange(len(self._beams)), links, self._beams, self._is_active
        total = lax.scan(add_cell, covariance.each(lambda x: jnp.moveaxis(x, 2, 0)), cells)[0]
        return total.each(lambda x: jnp.moveaxis(x, 0, 2))

    def _heard(self, links: AimedLinks, beams: Array) -> Planar:
        """`[draws, n, N, B]`, each of one cell's beams at each antenna of B users."""
        parts = by_cluster(links, self._radio)
        both = jnp.concatenate([parts.real, parts.imag], -1).transpose(1, 3, 2, 0)
        channels = jnp.tensordot(self._signs, stored(both), 1, precision="highest")
        heard = jnp.einsum("dkm,dmnb->dknb", beams, channels, precision="highest")
        return Planar(*jnp.split(heard, 2, 1))
