"""A drop of a network on 3GPP's channels. It uses no exact rate.

In each draw, every cell ranks its users' layers, chooses some and builds their beams. Each handset
then receives its layers by MMSE, against every other beam of every cell. A neighbour at the load ρ
sends in that share of the draws.

A serving link's rays get new phases in each draw. A neighbour's get them once for all draws of a
call, and each of its clusters a random sign in each. A draw is then still one of the standard's.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.folds import scaled
from jaxsum._backend.fusion import stored
from jaxsum._backend.planar import Planar
from jaxsum._backend.tiling import on_cpu
from jaxsum._model.arguments import Scenarios
from jaxsum._model.choices import Model
from jaxsum._network.attachment import Attachment
from jaxsum._network.links import Propagation
from jaxsum._network.receiver import mmse_sinrs
from jaxsum._propagation.channels import AimedLinks, Radio, aimed_links, sample
from jaxsum._propagation.clusters import cluster_places
from jaxsum._propagation.layouts import Layout, Users
from jaxsum._propagation.rays import scattering, steering, summed
from jaxsum._propagation.seeds import Seed
from jaxsum._simulation.channels import power
from jaxsum._simulation.layers import strongest_layers
from jaxsum._simulation.precoding import rate_of
from jaxsum._simulation.ranking import by_own_cdf
from jaxsum._simulation.scheduling import Schedule, schedule_batch

_ORDER, _SIGNS, _ACTIVITY = range(3)


class Simulator(NamedTuple):
    """The static choices of a simulation."""

    radio: Radio
    model: Model
    """The scheduler. Its antennas are the panel's ports."""
    layers: int
    dimensions: int
    """The shape of the Gamma distribution on which `cus` compares layers."""
    draws: int
    """The draws of one call. They also give each layer's distribution."""
    most_users: int
    """The most users of a cell."""


class Cells(NamedTuple):
    """What the cells know of their users, and how they are set."""

    attachment: Attachment
    weights: Any
    """`[U]`, for the scheme "weighted", and else all 1."""
    alpha: Any
    """`[C]`, each cell's threshold."""
    load: Any
    """`[C]`, the share of the draws in which each cell sends."""
    layer_gains: Any
    """`[L]`, the layers' mean gains, by which `cus` weighs them."""
    csi_error: Any
    link: Any


def links_over_noise(
    seed: Seed, layout: Layout, users: Users, propagation: Propagation, snr_db: Array
) -> AimedLinks:
    """All links of a drop, `[C, U]`, whose losses hold the cells' SNRs, so that the noise is 1."""
    links = aimed_links(seed, layout, users, propagation.carrier_ghz, propagation.walls)
    return links._replace(links=links.links._replace(loss_db=links.links.loss_db - snr_db[:, None]))


def user_rates(
    seed: Seed,
    serving: AimedLinks,
    neighbours: AimedLinks | None,
    cells: Cells,
    simulator: Simulator,
) -> Array:
    """`[draws, U]`, in bit/s/Hz. The links are those of `links_over_noise`.

    Args:
        serving: `[U]`, each user's link to its own cell.
        neighbours: `[C, U]`, all links. None for one cell alone.
    """
    draws = jnp.arange(simulator.draws)
    if cells.csi_error is None:
        known = true = sample(serving, simulator.radio, draws)
    else:  # What the estimate misses is another draw on the same rays.
        known, missed = jnp.split(
            sample(serving, simulator.radio, jnp.arange(2 * simulator.draws)), 2
        )
        known = scaled(known, jnp.sqrt(1 - cells.csi_error))
        true = known + scaled(missed, jnp.sqrt(cells.csi_error))
    sent = _schedule(seed, known, cells, simulator)
    beams = scaled(sent.beams, jnp.sqrt(sent.powers)[..., None, :])
    interference_at = _Neighbours(seed, beams, cells.load, simulator)
    rate = rate_of(*((None, None) if cells.link is None else (x[:, None] for x in cells.link)))
    layers = jnp.arange(simulator.layers)[None, :, None, None]

    def of_some(user: Array) -> Array:
        cell, position = cells.attachment.cell[user], cells.attachment.position[user]
        received = jnp.einsum("dunm,dumk->kndu", true[:, user], beams[:, cell], precision="highest")
        is_own = sent.users[:, cell].transpose(2, 0, 1)[:, None] == (
            simulator.layers * position[None, None, None] + layers
        )
        quiet = jnp.zeros((received.shape[1], *received.shape[1:]), received.real.dtype)
        interference = Planar(quiet, quiet)
        if neighbours is not None:
            links = jax.tree.map(lambda x: x[:, user], neighbours)
            interference = interference_at.added_to(interference, links, cell)
        sinr = mmse_sinrs(interference, Planar.of(received), is_own.astype(quiet.dtype))
        return rate(sinr.reshape(simulator.layers, -1)).reshape(sinr.shape).sum(0)

    count = len(cells.weights)
    chunks = -(-count // (64 if on_cpu() else 1024))
    users = np.resize(np.arange(count, dtype=np.int32), (chunks, -(-count // chunks)))
    return (
        lax.map(of_some, jnp.asarray(users)).swapaxes(0, 1).reshape(simulator.draws, -1)[:, :count]
    )


def _schedule(seed: Seed, known: Array, cells: Cells, simulator: Simulator) -> Schedule:
    """What each cell sends in each draw, `[draws, C, ...]`, to layers at position·L + l."""
    rows = scaled(
        strongest_layers(known, simulator.layers),
        lax.rsqrt(cells.attachment.noise)[None, :, None, None],
    )

    def by_cell(values: Array) -> Array:
        """Regroup `[draws, U, L, ...]` by cell, as `[draws, C, most_users·L, ...]`."""
        packed = cells.attachment.packed(
            values.swapaxes(0, 1), len(cells.alpha), simulator.most_users
        )
        packed = jnp.moveaxis(packed, 2, 0)
        return packed.reshape(*packed.shape[:2], -1, *packed.shape[4:])

    model, no_gains = simulator.model, cast(Array, None)
    given = Scenarios(no_gains, cells.alpha[None], jnp.zeros_like(cells.alpha[:1]))
    if model.scheme in ("rus", "cus", "weighted"):
        strength = power(rows).sum(-1)
        metric = _metric(seed, strength, cells, simulator)
        # The scheme "weighted" ranks by weight times strength over gain, which is then the metric.
        given = given._replace(gains=by_cell(strength), weights=by_cell(metric))
        model = model._replace(scheme="weighted")
    if cells.link is not None:
        given = given._replace(sinr_db=cells.link[0], link_rates=cells.link[1])
    sent: Schedule = schedule_batch(by_cell(rows), given, None, model)
    return sent


def _metric(seed: Seed, strength: Array, cells: Cells, simulator: Simulator) -> Array:
    """`[draws, U, L]`, which ranks the layers. Users do not fade alike, so each has its own CDF."""
    own = seed.split(_ORDER, jnp.arange(strength.size).reshape(strength.shape))
    chance = own.uniforms(strength.dtype)[0]
    if simulator.model.scheme == "rus":
        return chance
    fading = by_own_cdf(strength, chance, simulator.dimensions)
    return fading * cells.weights[None, :, None] * cells.layer_gains[None, None]


class _Neighbours:
    """The beams of all cells in all draws, as the users of other cells receive them."""

    def __init__(self, seed: Seed, beams: Array, load: Array, simulator: Simulator) -> None:
        self._radio, draw = simulator.radio, jnp.arange(simulator.draws)[:, None]
        real, imag = (part.transpose(1, 0, 3, 2) for part in (beams.real, beams.imag))
        # As real matrices, `[C, draws, 2n, 2M]`, for which a CPU has the faster product.
        self._beams = jnp.block([[real, -imag], [imag, real]])
        clusters = jnp.arange(cluster_places(simulator.radio.scenario))[None]
        self._signs = stored(seed.split(_SIGNS, 0).split(draw, clusters).sign(load.dtype))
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
        rays, arrays = links.rays(self._radio), self._radio[2:]
        scattered = scattering(rays, Seed(*(x[:, None] for x in links.fading)))
        by_cluster = summed(scattered, steering(rays, *arrays), *arrays, self._signs.shape[1])[
            :, :, 0
        ]
        both = jnp.concatenate([by_cluster.real, by_cluster.imag], -1).transpose(1, 3, 2, 0)
        channels = jnp.tensordot(self._signs, stored(both), 1, precision="highest")
        heard = jnp.einsum("dkm,dmnb->dknb", beams, channels, precision="highest")
        return Planar(*jnp.split(heard, 2, 1))
