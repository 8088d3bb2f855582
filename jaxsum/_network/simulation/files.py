"""Files that arrive at random, served slot by slot.

Each cell holds up to A files in progress, and each is a user to its scheduler. In each slot, a file
takes one of its place's channels at random from a pool, and so does each link to a neighbour.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.folds import scaled
from jaxsum._backend.planar import Planar
from jaxsum._backend.tiling import on_cpu
from jaxsum._model.choices import LEAST_RATE, PROPORTIONAL_FAIR
from jaxsum._network.simulation.cells import Cells, Simulator, merits
from jaxsum._network.simulation.downlink import serving_channels
from jaxsum._network.simulation.receiver import mmse_sinrs
from jaxsum._propagation.channels import AimedLinks, sample
from jaxsum._propagation.seeds import Seed
from jaxsum._simulation.channels import power
from jaxsum._simulation.layers import strongest_layers
from jaxsum._simulation.policy import Sent
from jaxsum._simulation.states import inverse_of

POOL = 64
"""The channels of each serving link."""
_MOST_POOLED = 1 << 29
_FEW_FILES = 4


class Pool(NamedTuple):
    """Each place's channels, over the noise."""

    true: Array
    """`[U, 64, N, M]`, from its own cell."""
    rows: Array
    """`[U, 64, L, M]`, the layers of those, as the cell knows them."""
    merits: Array
    """`[U, 64, L]`, their priorities."""
    neighbours: Array
    """`[U, draws, C, N, 2M]`, from every cell, with the real parts before the imaginary ones."""

    @classmethod
    def drawn(cls, seed: Seed, links: AimedLinks, cells: Cells, simulator: Simulator) -> "Pool":
        """From all links of a drop, `[C, U]`."""
        known, true = serving_channels(
            links.of_cells(cells.attachment.cell), cells.csi_error, simulator
        )
        rows, draws = strongest_layers(known, simulator.layers), neighbour_draws(simulator)

        def from_one_cell(own: AimedLinks) -> Array:
            drawn = sample(own, simulator.radio, 2 * POOL + jnp.arange(draws))
            return jnp.concatenate([drawn.real, drawn.imag], -1)

        own = (x.swapaxes(0, 1) for x in (true, rows, merits(seed, rows, cells, simulator)))
        return cls(*own, lax.map(from_one_cell, links).swapaxes(0, 2))  # type: ignore[call-arg]

    def is_covered(self, cells: Cells) -> Array:
        """`[U]`, whether a place's first layer has a useful rate, alone in a silent network."""
        return cells.rates_at(power(self.rows[:, :, 0]).sum(-1)).mean(1) >= LEAST_RATE


def neighbour_draws(simulator: Simulator) -> int:
    """Few serve for large arrays, whose every draw is already a mean over many antennas."""
    return int(np.clip(512 // (simulator.radio.user_antennas * simulator.radio.panel.ports), 4, 32))


def check_pool(caller: str, links: int, simulator: Simulator) -> None:
    """Refuse a pool that would take more than 4 GB."""
    each = neighbour_draws(simulator) * simulator.radio.user_antennas * simulator.radio.panel.ports
    if links * each > _MOST_POOLED:
        raise ValueError(
            f"{caller} holds every link's channels to serve files, and with these arrays takes up "
            f"to {_MOST_POOLED // each:,} links, not {links:,}: take fewer users or cells"
        )


class Files(NamedTuple):
    """The files in progress, `[C, A]`, which stand first in their cells."""

    place: Array
    left: Array
    """The data still to send, in bit/s/Hz times slots. 0 where there is no file."""
    age: Array
    """The time since it arrived, in slots."""

    @classmethod
    def none(cls, cells: int, most_active: int, dtype: Any) -> "Files":
        """Empty cells."""
        empty = jnp.zeros((cells, most_active), dtype)
        return cls(empty.astype(jnp.int32), empty, empty)

    def gathered(self) -> "Files":
        """With the gaps closed that finished files leave."""
        position = jnp.where(self.left > 0, (self.left > 0).cumsum(1) - 1, self.left.shape[1])
        index = jnp.arange(len(position))[:, None], position
        return Files._make(jnp.zeros_like(x).at[index].set(x, mode="drop") for x in self)


class Arrivals(NamedTuple):
    """The Poisson arrivals of each cell, and the places at which they fall."""

    at_most: Array
    """`[C, A]`, the chance of at most 0, 1, ... arrivals in a slot."""
    place: Array
    """`[C, most_users]`."""
    up_to: Array
    """`[C, most_users]`, the share of a cell's traffic at each of its places and those before."""
    size: Array

    @classmethod
    def of(
        cls, offered: Array, size: Array, cells: Cells, most_users: int, most_active: int
    ) -> "Arrivals":
        """From each place's traffic, `[U]`, in files of this `size`."""
        pack = functools.partial(
            cells.attachment.packed, cells=len(cells.load), most_users=most_users
        )
        total = pack(offered).cumsum(1)
        counts = jnp.arange(1, most_active + 1, dtype=offered.dtype)
        at_most = jax.scipy.special.gammaincc(counts[None], total[:, -1:] / size)
        up_to = total / jnp.maximum(total[:, -1:], 1e-30)
        return cls(at_most, pack(jnp.arange(len(offered), dtype=jnp.int32)), up_to, size)

    def join(self, seed: Seed, files: Files) -> tuple[Files, Array]:
        """The files with one slot's arrivals, as far as there is room, and how many came, `[C]`."""
        cell, position = jnp.indices(files.left.shape)
        for_count, for_place = seed.split(cell, position).uniforms(files.left.dtype)
        came, present = (for_count[:, :1] > self.at_most).sum(1), (files.left > 0).sum(1)
        is_new = (position >= present[:, None]) & (position < (present + came)[:, None])
        place = jnp.take_along_axis(
            self.place, (for_place[..., None] > self.up_to[:, None]).sum(2), 1, mode="clip"
        )
        new = Files(place, self.size, jnp.zeros_like(self.size))
        return Files._make(jnp.where(is_new, *x) for x in zip(new, files, strict=True)), came


def file_rates(
    seed: Seed,
    files: Files,
    pool: Pool,
    noise: Array,
    size: Array,
    cells: Cells,
    simulator: Simulator,
) -> tuple[Array, Array]:
    """Each file's rate in one slot, `[C, A]`, and the power that each cell spent.

    `noise`, `[U]`, is each place's mean noise and interference, over which a policy sees it.
    """
    bits = seed.split(*jnp.indices(files.left.shape))
    draw, other_draw = ((x >> 8).astype(jnp.int32) for x in bits)
    draw, other_draw = draw % POOL, other_draw % pool.neighbours.shape[1]
    weights = (files.left > 0).astype(files.left.dtype)
    if simulator.priorities == PROPORTIONAL_FAIR:
        weights *= inverse_of((size - files.left) / jnp.maximum(files.age, 1))

    def send_to(count: int) -> Sent:
        place, own = files.place[:, :count], draw[:, :count]
        rows = scaled(pool.rows[place, own], lax.rsqrt(noise[place])[..., None, None])
        priorities = pool.merits[place, own] * weights[:, :count, None]
        return cells.scheduler.send(
            rows.reshape(len(rows), -1, rows.shape[-1]), priorities.reshape(len(rows), -1)
        )

    def rates_of(count: int) -> tuple[Array, Array]:
        sent = send_to(count)
        rates = _received(sent, files.place, (draw, other_draw), pool, cells, simulator.layers)
        return jnp.where(jnp.isnan(sent.beams).any(), jnp.nan, rates), sent.spent

    most = files.left.shape[1]
    if most <= _FEW_FILES or not on_cpu():
        return rates_of(most)
    # In most slots no cell has many files, and a scheduler's cost grows fast with its rows.
    found: tuple[Array, Array] = lax.cond(
        (files.left[:, _FEW_FILES] > 0).any(), lambda: rates_of(most), lambda: rates_of(_FEW_FILES)
    )
    return found


def _received(
    sent: Sent, place: Array, draws: tuple[Array, Array], pool: Pool, cells: Cells, layers: int
) -> Array:
    """`[C, A]`, by MMSE against every beam of every cell. Only files that are served cost time."""
    count, most = place.shape
    is_served = ((sent.rows // layers)[:, None] == jnp.arange(most)[None, :, None]).any(2).ravel()
    chunk = 16 if on_cpu() else count * most
    (served,) = jnp.nonzero(is_served, size=count * most + chunk, fill_value=count * most)
    real, imag = sent.beams.real, sent.beams.imag
    as_real = jnp.block([[real, imag], [-imag, real]])

    def add_some(step: Array, rates: Array) -> Array:
        file = lax.dynamic_slice_in_dim(served, step * chunk, chunk)
        cell, position = jnp.divmod(jnp.minimum(file, count * most - 1), most)
        own = place[cell, position]
        from_all = pool.neighbours[own, draws[1][cell, position]]
        heard = jnp.einsum("bcnm,cmk->bnck", from_all, as_real, precision="highest")
        heard = jnp.where((jnp.arange(count)[None] == cell[:, None])[:, None, :, None], 0, heard)
        x, y = (part.reshape(*part.shape[:2], -1) for part in jnp.split(heard, 2, -1))
        product = functools.partial(jnp.einsum, "bik,bjk->ijb", precision="highest")
        interference = Planar(product(x, x) + product(y, y), product(y, x) - product(x, y))
        true = pool.true[own, draws[0][cell, position]]
        wanted = jnp.einsum("bnm,bmk->knb", true, sent.beams[cell], precision="highest")
        rows = layers * position[None] + jnp.arange(layers)[:, None]
        is_own = (sent.rows[cell].T[:, None] == rows[None]).astype(real.dtype)
        sinr = mmse_sinrs(interference, Planar.of(wanted), is_own)
        return rates.at[file].set(cells.rates_at(sinr).sum(0), mode="drop")

    steps, nothing = -(-is_served.sum() // chunk), jnp.zeros(count * most, real.dtype)
    rates: Array = lax.fori_loop(0, steps, add_some, nothing)
    return rates.reshape(count, most)
