"""The exact rates of a network's downlink. Each cell is a scenario of the exact model."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._exact import programs
from jaxsum._exact.dispatch import looks_up
from jaxsum._exact.groups.chain import mean_served
from jaxsum._exact.kernels import UserRates
from jaxsum._model.arguments import Scenarios
from jaxsum._model.calling import compiled
from jaxsum._model.choices import MAX_USERS, MOST_USERS_OF_A_GROUP, Model, exact_model
from jaxsum._model.keywords import as_scenarios
from jaxsum._network.attachment import Attachment, attach
from jaxsum._network.directions import shared_by_separation
from jaxsum._network.links import AnyLinks, LoudLinks, Transmitters
from jaxsum._search.optimum import optimum


class NetworkRates(NamedTuple):
    """What the users and the cells of one drop get."""

    rate: Array
    """`[U]`, each user's ergodic rate in bit/s/Hz."""
    cell: Array
    """`[U]`, each user's cell, or −1 if no cell that is on reaches it."""
    sinr_db: Array
    """`[U]`, its cell's whole mean power at one antenna, over its noise and interference."""
    cell_rate: Array
    """`[C]`, the sum of each cell's users' rates."""


class Padding(NamedTuple):
    """The sizes of the arrays that hold a drop's cells. A drop that needs more gets NaN."""

    cells: int
    """The most cells that have any users."""
    users: int
    """The most users in one cell."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CellModel:
    """The model's keywords, checked, for all cells of a network."""

    arrays: Scenarios
    """Its tables, and any `weights` and `csi_error` by user. The other fields are None."""
    choices: Model = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "CellModel":
        """From the keywords of `sum_rate`."""
        keywords = {"weights": None, **keywords}
        unset: Any = dict.fromkeys(("gains", "alpha", "snr_db"))
        return cls(as_scenarios([0.0], 0.0, 0.0, keywords)._replace(**unset), exact_model(keywords))

    @property
    def most_users(self) -> int:
        """The most users of one cell that have an exact rate."""
        is_group = self.choices.serves_groups
        return MOST_USERS_OF_A_GROUP // self.arrays.layers if is_group else MAX_USERS

    @property
    def layers_alone(self) -> int:
        """The layers of a user who has its cell to itself."""
        return min(self.arrays.layers, self.choices.max_users)

    def layer_gains_alone(self, dtype: Any) -> Array:
        """The gains of those layers, the strongest first."""
        given = self.arrays.layer_gains
        rising = jnp.sort(jnp.asarray([1] if given is None else given, dtype))
        return rising[::-1][: self.layers_alone]

    @property
    def dimensions(self) -> Any:
        """Those that the channels fill."""
        return self.choices.antennas

    @property
    def array_gain(self) -> Any:
        """The ports over the dimensions."""
        return self.choices.array_gain

    @property
    def ports(self) -> Any:
        """The base station's antennas."""
        return round(self.dimensions * self.array_gain)

    def for_equal_users(self) -> "CellModel":
        """The same cells under a fair scheme, with one error of estimation for all."""
        error = jax.tree.map(jnp.mean, self.arrays.csi_error)
        scheme = "rus" if self.choices.scheme == "rus" else "cus"
        arrays = self.arrays._replace(weights=None, csi_error=error)
        return CellModel(arrays, self.choices._replace(scheme=scheme))

    def user_rates(self, gains: Array, alpha: Any, snr_db: Any) -> UserRates:
        """`jaxsum.user_rates` under this model."""
        cells = self.arrays._replace(gains=gains, alpha=alpha, snr_db=snr_db)
        return compiled(programs.user_rates, (self.choices,))(*cells)

    def shares(self, gains: Array, alpha: Array) -> Array:
        """`[cells, users]`, each user's chance of being served, unless the scheme is `mus`."""
        present = (gains > 0).astype(gains.dtype)
        if self.choices.has_weights:
            shannon = self.arrays._replace(sinr_db=None, link_rates=None)
            return CellModel(shannon, self.choices).user_rates(present, alpha, 0.0).share
        crowd = present.sum(1)
        served = mean_served(alpha, crowd, present.shape[1], self.choices)
        return present * (served / jnp.maximum(crowd, 1))[:, None]

    def rate_of_one_layer(self, snr: Array) -> Array:
        """The rate of a layer that is always served, alone, at these mean SNRs of a dimension."""
        single = self.choices._replace(scheme="rus", max_users=1, admit="pairwise", array_gain=1.0)
        plain = CellModel(self.arrays._replace(layer_gains=None, csi_error=None), single)
        zero = jnp.zeros((), snr.dtype)
        return plain.user_rates(snr[..., None], zero, zero).rate[..., 0]

    def rates_by_crowd(self, gains: Array, alpha: Array, most: int) -> Array:
        """`[A, S, most]`: under `cus` or `rus`, the rate at each of `gains`, `[S]`, among n users.

        It does not depend on the others' gains. So one cell of n users gives n entries.
        """
        zero = jnp.zeros((), gains.dtype)
        if looks_up(self.choices, gains.dtype):
            cells = self.arrays._replace(
                gains=jnp.tile(gains[:, None], most), alpha=zero, snr_db=zero
            )
            return compiled(programs.rates_by_crowd, (self.choices,))(*cells, alpha).swapaxes(1, 2)
        members, place = _cells_of_all_sizes(len(gains), most)
        rates = self.user_rates(jnp.append(gains, 0)[members][None], alpha[:, None], zero).rate
        return rates.reshape(len(alpha), -1)[:, place]

    def best_alpha(self, gains: Array, snr_db: Array) -> Array:
        """`jaxsum.optimal_alpha` under this model."""
        cells = self.arrays._replace(
            gains=gains, alpha=jnp.zeros_like(gains[..., 0]), snr_db=snr_db
        )
        return compiled(optimum, (self.choices, "golden"))(*cells).alpha


@functools.cache
def _cells_of_all_sizes(count: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Cells that hold each of `count` users at each size, padded with `count`, and their places."""
    cells: list[np.ndarray] = []
    place = np.zeros((count, most), np.int32)
    for size in range(1, most + 1):
        for start in range(0, count, size):
            own = np.minimum(np.arange(start, start + size), count - 1)
            place[own, size - 1] = len(cells) * most + np.arange(size)
            cells.append(np.pad(own, (0, most - size), constant_values=count))
    return np.array(cells, np.int32), place


class Seating(NamedTuple):
    """A drop's users as the scenarios of the exact model: `[cells, users]` of the padding."""

    seats: Attachment
    """Each user's row and place."""
    busy: Array
    """The cell of each row."""
    padding: Padding
    is_cut: Array
    """`[U]`, whether a user's cell does not fit."""
    cells: int

    @classmethod
    def of(cls, users: Attachment, cells: int, padding: Padding) -> "Seating":
        """For the users of so many `cells`."""
        crowds = jnp.bincount(users.cell, length=cells)
        busy, seats = jnp.arange(cells), users
        if padding.cells < cells:  # Around a district, most cells only interfere.
            (busy,) = jnp.nonzero(crowds, size=padding.cells, fill_value=cells)
            seats = users._replace(cell=jnp.searchsorted(busy, users.cell))
        is_cut = (jnp.append(crowds, 0) > padding.users)[users.cell]
        return cls(seats, busy, padding, is_cut | ((crowds > 0).sum() > padding.cells), cells)

    def packed(self, by_user: Array) -> Array:
        """From `[U]`, with 0 where a cell has no more users."""
        found: Array = self.seats.packed(by_user, *self.padding)
        return found

    def unpacked(self, values: Array) -> Array:
        """As `[U]`."""
        return self.seats.unpacked(values)

    def of_cells(self, by_cell: Array) -> Array:
        """A value for each row, from `[C]`."""
        return by_cell.take(self.busy, mode="clip")

    def to_cells(self, by_row: Array) -> Array:
        """As `[C]`, with 0 for a cell that has no row."""
        return jnp.zeros(self.cells, by_row.dtype).at[self.busy].set(by_row, mode="drop")

    def model(self, model: CellModel) -> CellModel:
        """The model with its arrays by user packed. One value for all stays one."""

        def pack(values: Array) -> Array:
            return values if jnp.size(values) == 1 else self.packed(jnp.asarray(values))

        by_user = {name: getattr(model.arrays, name) for name in ("weights", "csi_error")}
        return dataclasses.replace(
            model, arrays=model.arrays._replace(**jax.tree.map(pack, by_user))
        )


class Downlink(NamedTuple):
    """A drop's rates, with the steps that led to them."""

    loud: LoudLinks
    users: Attachment
    alpha: Array
    """The threshold of each cell that has a place in the padding."""
    rate: Array
    """`[U]`."""

    def sinr_db(self, cells: Transmitters) -> Array:
        """`[U]`, each user's mean SINR in dB, and −inf for one who has no cell."""
        is_there = self.users.gain > 0
        own_db = cells.snr_db.take(self.users.cell, mode="clip")
        gain_db = 10 * jnp.log10(jnp.where(is_there, self.users.gain, 1))
        return jnp.where(is_there, gain_db + own_db, -jnp.inf)

    def result(self, cells: Transmitters) -> NetworkRates:
        """What a caller gets."""
        cell, count = self.users.cell, len(cells.load)
        by_cell = jax.ops.segment_sum(self.rate, cell, count)
        return NetworkRates(
            self.rate, jnp.where(cell < count, cell, -1), self.sinr_db(cells), by_cell
        )


def serve(
    links: AnyLinks,
    alpha: Array | None,
    cells: Transmitters,
    model: CellModel,
    padding: Padding,
    user_power: Array | None = None,
) -> Downlink:
    """Attach the users, and give each its exact rate at `alpha`, `[C]`, or at its cell's best."""
    loud, count = links.loudest(cells), len(cells.load)
    users = attach(links, loud, cells)
    seats = Seating.of(users, count, padding)
    snr_db = seats.of_cells(jnp.where(cells.snr_db > -jnp.inf, cells.snr_db, 0))
    gain = users.gain if user_power is None else _with_own_power(users, user_power, count)
    gains, own = seats.packed(gain), seats.model(model)
    alpha = own.best_alpha(gains, snr_db) if alpha is None else seats.of_cells(alpha)
    rate = seats.unpacked(own.user_rates(gains, alpha, snr_db).rate)
    rate = shared_by_separation(rate, users.cell, users.separation, count, model.choices)
    return Downlink(loud, users, alpha, jnp.where(seats.is_cut, jnp.nan, rate))


def _with_own_power(users: Attachment, power: Array, cells: int) -> Array:
    """The gains, times each user's power over its cell's mean. One with no power is still there."""
    total, crowd = (
        jax.ops.segment_sum(x, users.cell, cells + 1)[users.cell]
        for x in (power, jnp.ones_like(power))
    )
    gain = users.gain * power * crowd / jnp.where(total > 0, total, 1)
    return gain + jnp.where(users.gain > 0, 4 * jnp.finfo(gain.dtype).tiny, 0)
