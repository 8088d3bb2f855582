"""The uplink where every user always has data. A draw is a resource block.

In each draw, every cell's scheduler chooses who sends. A handset spreads its power over the draws
of a block that it is given. Each cell then receives by MMSE, against all who send in any cell.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.folds import scaled
from jaxsum._backend.planar import Planar
from jaxsum._model.units import amplitude
from jaxsum._network.attachment import Attachment
from jaxsum._network.links import Links
from jaxsum._network.simulation.blocks import SimulatedRates, over_blocks
from jaxsum._network.simulation.cells import Cells, History, Simulator, scheduled
from jaxsum._network.simulation.downlink import by_cluster, cluster_signs
from jaxsum._network.simulation.receiver import sinrs_at_an_array
from jaxsum._network.uplink.control import PowerControl, Powers
from jaxsum._network.uplink.hearing import Hearing
from jaxsum._propagation.channels import AimedLinks, Radio, sample
from jaxsum._propagation.seeds import Seed
from jaxsum._simulation.beams import worst_spent

_USERS_AT_ONCE = 64


class _OnRays(NamedTuple):
    """3GPP's channels of one block, drawn as those of the downlink are."""

    paths: AimedLinks
    signs: Array
    radio: Radio

    def to_own(self, cell: Array) -> Array:
        """`[draws, U, M]`, from each user to its own cell."""
        return sample(self.paths.of_cells(cell), self.radio, jnp.arange(len(self.signs)))[:, :, 0]

    def to_one(self, cell: Array) -> Planar:
        """`[draws, U, M]`, from all users to one cell."""

        def of_some(paths: AimedLinks) -> Planar:
            return by_cluster(paths, self.radio)[:, :, 0]

        users = self.paths.tilt_deg.shape[1]
        chunks = -(-users // _USERS_AT_ONCE)
        order = jnp.arange(chunks * -(-users // chunks)).reshape(chunks, -1) % users
        found = lax.map(of_some, jax.tree.map(lambda x: x[cell, order], self.paths))
        flat = found.each(lambda x: x.reshape(-1, *x.shape[2:])[:users])
        return flat.each(lambda x: jnp.einsum("dk,ukm->dum", self.signs, x, precision="highest"))


class _Rayleigh(NamedTuple):
    """Independent fading in one block, for links that have no directions."""

    seed: Seed
    gains: Array
    """`[C, U]`, the mean power in each of the dimensions."""
    simulator: Simulator

    def to_own(self, cell: Array) -> Array:
        cells = jnp.minimum(cell, len(self.gains) - 1)
        return self._drawn(len(self.gains), self.gains[cells, jnp.arange(len(cell))]).joined()

    def to_one(self, cell: Array) -> Planar:
        return self._drawn(cell, self.gains[cell])

    def _drawn(self, stream: Any, gains: Array) -> Planar:
        draw, user, port = jnp.indices(
            (self.simulator.draws, len(gains), self.simulator.dimensions)
        )
        parts = self.seed.split(stream, draw).split(user, port).normals(gains.dtype)
        return Planar(*parts) * jnp.sqrt(gains / 2)[None, :, None]


def expected_users(links: Links, control: PowerControl, bias_db: Array, ports: int) -> Attachment:
    """The users with their plain gains, and the interference that their cells expect.

    That is what half-full arrays would cause. It matters only to a policy that compares rates.
    """
    hearing = Hearing.of(links._replace(geometry=None, user_antennas=1), bias_db)
    cell = hearing.users.cell
    crowd = hearing.by_cell(jnp.ones_like(hearing.users.gain)).take(cell, mode="clip")
    share = jnp.minimum(ports / 2 / jnp.maximum(crowd, 1), 1)
    residual = hearing.rises(control, share, ports)[1]
    return hearing.users._replace(noise=residual.take(cell, mode="clip"))


def simulate_uplink(
    seed: Seed,
    links: Links,
    control: PowerControl,
    cells: Cells,
    memory: Any,
    simulator: Simulator,
    slots: int,
) -> tuple[SimulatedRates, Array]:
    """On the channels of the links' panel, or else in independent fading with the links' gains."""

    def block_of(seed: Seed, history: History) -> tuple[Array, History, Array]:
        fading, own = seed.split(1, 0), links.geometry
        channels: _OnRays | _Rayleigh = _Rayleigh(fading, links.gains, simulator)
        if own is not None:
            signs = cluster_signs(seed.split(2, 0), simulator, links.gains.dtype)
            paths = own.propagation.paths(own.layout, own.users, fading)
            channels = _OnRays(paths, signs, simulator.radio)
        return _block(seed.split(2, 0), channels, control, cells, history, simulator)

    return over_blocks(block_of, seed, cells, memory, simulator, slots)


def _block(
    seed: Seed,
    channels: _OnRays | _Rayleigh,
    control: PowerControl,
    cells: Cells,
    history: History,
    simulator: Simulator,
) -> tuple[Array, History, Array]:
    users, count = cells.attachment, len(cells.load)
    everyone, draws = jnp.arange(len(users.cell)), jnp.arange(simulator.draws)
    own = channels.to_own(users.cell)
    on_a_whole_band = Powers.of(control, users.cell, users.gain, 1.0)
    size = jnp.sqrt(on_a_whole_band.over_the_noise(control, users.cell) / users.noise)
    rows = scaled(own, size[None, :, None])[:, :, None]
    sent, history = scheduled(seed, rows, cells, history, simulator)

    seated = users.packed(everyone, count, simulator.most_users)
    sender = seated[jnp.arange(count)[None, :, None], jnp.maximum(sent.rows, 0)]
    sender = jnp.where(sent.rows >= 0, sender, len(everyone))  # `[draws, C, n]`, padded with U.

    def by_user(values: Array) -> Array:
        blank = jnp.zeros((len(draws), len(everyone)), size.dtype)
        return blank.at[draws[:, None, None], sender].add(values, mode="drop")

    share = by_user(jnp.ones(sender.shape, size.dtype)).mean(0)
    block_dbm = Powers.of(control, users.cell, users.gain, share).block_dbm

    def received_by(cell: Array) -> Array:
        level = amplitude(block_dbm - control.noise_dbm[cell])[None, :, None]

        def of(heard: Planar, who: Array) -> Planar:
            return (heard * level).each(
                lambda x: x.at[draws[:, None], who].get(mode="fill", fill_value=0)
            )

        others = jnp.where((jnp.arange(count) == cell)[None, :, None], len(everyone), sender)
        unwanted = of(channels.to_one(cell), others.reshape(len(draws), -1))
        return sinrs_at_an_array(of(Planar.of(own), sender[:, cell]), unwanted)

    rates = by_user(cells.rates_at(lax.map(received_by, jnp.arange(count))).swapaxes(0, 1))
    # A link table would hide NaN.
    rates = jnp.where(jnp.isnan(sent.beams).any((1, 2, 3))[:, None], jnp.nan, rates)
    return rates, history, worst_spent(sent.spent)
