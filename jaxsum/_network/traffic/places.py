"""The places at which files arrive: their cells, their neighbours, and their rates at any loads."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._model.choices import LEAST_RATE
from jaxsum._model.rejection import LEAST_NULLING, nulling_of
from jaxsum._model.units import amplitude
from jaxsum._network.directions import beam_factors
from jaxsum._network.links import AnyLinks, FarLinks, Transmitters, largest_rows
from jaxsum._network.neighbours import loudest_first, noise_by_state, with_the_faint_as_one
from jaxsum._network.traffic.rates import RateTable
from jaxsum._propagation.overlap import polarisation_overlap

_CELLS_OF_A_BORDER = 4


class Places(NamedTuple):
    """U places, each with a share of its traffic in each of B cells. Most arrays are `[B·U]`."""

    cell: Array
    """C where there is no such cell."""
    share: Array
    """`[B, U]`."""
    snr: Array
    """That cell's whole mean power over the noise."""
    neighbours: Array
    """`[K, B·U]`, the power over the noise from each other while it sends, loudest first."""
    neighbour: Array
    """`[K, B·U]`, their cells."""
    far: FarLinks | None
    """All other links, and with `far_snr`, `[C]`, their cells' powers over the noise."""
    far_snr: Array
    lone_nulling: Any
    """How many strong neighbours a handset can null, where each cell serves one user."""
    polarisation: Any
    """How much more is heard of a lone beam, as it is polarised like the handsets."""

    @property
    def cells(self) -> int:
        """C."""
        return len(self.far_snr)

    @classmethod
    def of(
        cls, links: AnyLinks, cells: Transmitters, border_db: float, layer_gains: Array
    ) -> "Places":
        """A place's traffic is split by softmax(received dB + bias, over `border_db`).

        The `layer_gains` are those of a user who has its cell to itself. Zeros may pad them.
        """
        count, loud = len(cells.load), links.loudest_few(cells)
        snr = cells.relative_power * amplitude(cells.top_db) ** 2
        cell = jnp.broadcast_to(loud.cell, loud.gains.shape)
        received = jnp.minimum(loud.gains * snr[cell], 1e30)
        is_heard = received > 0
        claim_db = 10 * jnp.log10(jnp.where(is_heard, received, 1)) + cells.bias_db[cell]
        claim_db = jnp.where(is_heard, claim_db, -1e4)
        own = largest_rows(
            lax.stop_gradient(claim_db), min(_CELLS_OF_A_BORDER, len(cell)) if border_db else 1
        )

        def at_own(values: Array) -> Array:
            return jnp.take_along_axis(values, own, 0)

        share = jax.nn.softmax(at_own(claim_db) / (border_db or 1), 0)
        aimed, radio = received, links.radio
        if radio is not None:  # With few files to a cell, its beams follow their users fully.
            aimed = received * beam_factors(loud, count, radio.panel.ports, aimed=1.0)
        is_own = jnp.arange(len(cell))[:, None, None] == own[None]
        others = jnp.where(is_own, 0, aimed[:, None]).reshape(len(cell), -1)
        order = loudest_first(others, len(others))
        return cls(
            cell=at_own(jnp.where(is_heard, cell, count)).ravel(),
            share=share,
            snr=at_own(received).ravel(),
            neighbours=jnp.take_along_axis(others, order, 0),
            neighbour=jnp.take_along_axis(jnp.tile(cell, len(own)), order, 0),
            far=loud.far,
            far_snr=snr,
            lone_nulling=_lone_nulling(links, layer_gains),
            polarisation=1.0 if radio is None else polarisation_overlap(radio),
        )

    def sinrs(self, load: Array, user_antennas: int) -> tuple[Array, Array]:
        """The mean SINR in each state of the loudest neighbours, and its chance, `[8, B·U]`."""
        # A busy cell has one file for the share 1 − load of its time. More spread their beams.
        floor, louder = jnp.ones_like(self.snr), 1 + (self.polarisation - 1) * (1 - load)
        if self.far is not None:
            distant = self.far.heard(load * louder * self.far_snr)
            floor += jnp.tile(distant, len(floor) // len(distant))
        powers, busy = self.neighbours * louder[self.neighbour] / floor[None], load[self.neighbour]
        powers, busy = with_the_faint_as_one(powers, busy)
        crowded = load.take(self.cell, mode="clip")[None]
        nulling = (1 - crowded) * self.lone_nulling + crowded * nulling_of(user_antennas)
        noise, chance = noise_by_state(powers, busy, user_antennas, nulling)
        return (self.snr / floor)[None] / noise, chance

    def covered_share(self, table: RateTable) -> Array:
        """`share`, but 0 where a place has no useful rate even alone in a silent network."""
        alone = table.rates(self._row(table), self.snr)[:, 0].reshape(self.share.shape)
        return jnp.where(alone >= LEAST_RATE, self.share, 0)

    def rates(self, table: RateTable, sinr: Array, chance: Array) -> Array:
        """`[B·U, most_active]`, the mean rates over the states, among 1, 2, ... who are active.

        A place that is covered keeps its share of the least rate, so no queue stalls on it.
        """
        by_state = table.rates(self._row(table)[None], sinr)
        mean = sum(x[:, None] * rates for x, rates in zip(chance, by_state, strict=True))
        active = jnp.arange(1, by_state.shape[-1] + 1, dtype=sinr.dtype)
        return jnp.maximum(mean, LEAST_RATE / active[None])

    def _row(self, table: RateTable) -> Array:
        """The table has one row for all cells, or one for each."""
        return jnp.minimum(self.cell, len(table.logs) - 1)


def _lone_nulling(links: AnyLinks, layer_gains: Array) -> Any:
    """On a panel: the antennas that its own layers leave, over the directions of a neighbour's.

    Those arrive as unequally as a link's own layers do, so they count by their effective number.
    """
    if links.panel is None:
        return nulling_of(links.user_antennas)
    directions = layer_gains.sum() ** 2 / (layer_gains**2).sum()
    return jnp.maximum((links.user_antennas - (layer_gains > 0).sum()) / directions, LEAST_NULLING)
