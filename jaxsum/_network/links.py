"""The mean gains between the cells and the users of one drop, whatever the cells then send."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.threads import check_not_forked
from jaxsum._model.choices import MOST_USER_ANTENNAS, check_count
from jaxsum._model.units import amplitude
from jaxsum._propagation.antennas import Panel
from jaxsum._propagation.channels import AimedLinks, Radio, aimed_links
from jaxsum._propagation.gains import check_radio, mean_gains
from jaxsum._propagation.large_scale import as_carrier, by_cell
from jaxsum._propagation.layouts import Layout, Users
from jaxsum._propagation.overlap import signatures
from jaxsum._propagation.seeds import Seed

USERS_A_BLOCK = 128
LOUDEST_IN_A_CITY = 16
_LINKS_WITH_DIRECTIONS = 6
"""A user's own link, and its strongest interferers."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Propagation:
    """What turns a drop into gains. One program serves every carrier."""

    carrier_ghz: Any
    rows: int = dataclasses.field(metadata={"static": True})
    """The elements of each antenna's column, where there is no panel."""
    panel: Panel | None = dataclasses.field(metadata={"static": True})
    user_antennas: int = dataclasses.field(metadata={"static": True})
    walls: str = dataclasses.field(metadata={"static": True})

    def radio(self, layout: Layout) -> Radio:
        """What the channels of a panel depend on."""
        assert self.panel is not None
        return Radio(layout.scenario, self.panel, self.user_antennas)

    def paths(self, layout: Layout, users: Users, fading: Seed | None = None) -> AimedLinks:
        """Each link of a drop, `[C, U]`. Only channels need a seed for their `fading`."""
        seed = Seed(*jnp.zeros(2, jnp.uint32)) if fading is None else fading
        return aimed_links(seed, layout, users, self.carrier_ghz, self.walls)

    def gains(self, layout: Layout, users: Users) -> Array:
        """The gain of each link of a drop, `[C, U]`."""
        column = self.panel or self.rows
        found: Array = mean_gains(
            layout, users, self.carrier_ghz, self.walls, column, self.user_antennas
        )
        return found


def as_propagation(
    layout: Layout, carrier_ghz: float, rows: int, panel: Any, user_antennas: int, walls: str
) -> Propagation:
    """A caller's keywords, checked. Without a panel, a handset only rejects interference."""
    check_not_forked()
    antennas = check_count("user_antennas", user_antennas, 1, MOST_USER_ANTENNAS)
    check_radio(layout, carrier_ghz, walls, rows, panel, 1 if panel is None else antennas)
    return Propagation(as_carrier(carrier_ghz), int(rows), panel, antennas, walls)


class Transmitters(NamedTuple):
    """What each cell sends. All are `[C]`."""

    snr_db: Any
    """Its power over the noise, or −inf if it is off."""
    load: Any
    """The share of that power that its neighbours hear."""
    bias_db: Any
    """What it adds to its received power when users choose their cell."""

    @property
    def top_db(self) -> Array:
        """The highest power. It only sets a scale, so it has no derivative."""
        return jnp.maximum(lax.stop_gradient(self.snr_db).max(), -600)

    @property
    def relative_power(self) -> Array:
        """Each cell's power over the highest, linear."""
        return jnp.where(self.snr_db > -jnp.inf, amplitude(self.snr_db - self.top_db) ** 2, 0)


class OnOrOff(Transmitters):
    """Cells whose load is the share of the slots in which they send, at their whole power."""


class FarLinks(NamedTuple):
    """The links that count only by their sum."""

    gains: Array
    """`[J, U]`, with 0 for each link that counts by itself."""
    cell: Array
    """`[J, B]`, their cells, for each block of 128 users."""

    def heard(self, powers: Array) -> Array:
        """`[U]`, what each user receives over them, when the cells send these `powers`, `[C]`."""
        (rows, users), blocks = self.gains.shape, self.cell.shape[1]
        padded = jnp.pad(self.gains, ((0, 0), (0, blocks * USERS_A_BLOCK - users)))
        by_block = padded.reshape(rows, blocks, -1), powers[jnp.maximum(self.cell, 0)]
        return jnp.einsum("jbu,jb->bu", *by_block, precision="highest").ravel()[:users]


class LoudLinks(NamedTuple):
    """The links that count one by one under some powers: all C, or in a city a user's K loudest."""

    gains: Array
    """`[K, U]`."""
    cell: Array
    """Each link's cell, `[K, U]`, or `[C, 1]` for all."""
    distant: Array
    """`[U]`, the mean interference from all other cells, if the highest power were 0 dB."""
    rows: Array | None = None
    """On a panel, `[n, U]`: the rows of each user's own link and of its strongest interferers."""
    signatures: Array | None = None
    """`[n, U, F]`, their directions: see `_propagation/overlap.py`."""
    far: FarLinks | None = None
    """The links that `distant` sums up, if there are any."""


class AnyLinks(Protocol):
    """`Links`, or a city whose links are drawn as they are needed."""

    @property
    def user_antennas(self) -> int:
        """Each handset's antennas."""

    @property
    def panel(self) -> Panel | None:
        """The cells' panel, if the links have directions."""

    @property
    def radio(self) -> Radio | None:
        """That panel, with all else that its channels depend on."""

    def whole(self) -> "Links":
        """All links at once, as a simulation needs them."""

    def loudest(self, cells: Transmitters) -> LoudLinks:
        """The links that count one by one, when the cells send so."""

    def loudest_few(self, cells: Transmitters) -> LoudLinks:
        """`loudest`, but never more than in a city, for work that is repeated on each link."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Geometry:
    """Where a drop's cells and users stand. On a panel, the links' directions follow from it."""

    layout: Layout
    users: Users
    propagation: Propagation

    def signatures(self, cell: Array) -> Array:
        """`[n, U, F]`, the directions of each user's links to these cells, `[n, U]`."""
        layout, own, dtype = self.layout, self.propagation, self.users.place_m.dtype
        site = jnp.asarray(layout.site, jnp.int32)[cell]
        aims = ("height_m", "azimuth_deg", "tilt_deg")
        chosen = {name: by_cell(layout, getattr(layout, name), dtype)[cell] for name in aims}
        chosen["sites_m"] = jnp.asarray(layout.sites_m)[site]
        draws = {
            name: jnp.take_along_axis(getattr(self.users, name), site, 0).T[..., None]
            for name in ("shadowing", "sight", "clutter")
        }
        people = {name: value[:, None] for name, value in self.users._asdict().items()} | draws

        def of_one_user(cells: dict[str, Array], user: Users) -> Any:
            part = layout._replace(site=tuple(range(len(cell))), **cells)
            return own.paths(part, user)

        paths = jax.vmap(of_one_user, (1, 0), 1)(chosen, Users(**people))
        return signatures(jax.tree.map(lambda x: x[..., 0], paths), own.radio(layout))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Links:
    """The links of one drop of U users among C cells, from `links` or `links_from_gains`.

    It is a pytree, so `jax.vmap` makes a batch of drops, and `jax.tree.map` picks from one.
    """

    gains: Any
    """`[C, U]`, each link's linear mean gain. A city has `[J, U]`, for the cells in range."""
    cell: Any
    """In a city, `[J, B]`: the cell of each row of `gains`, or −1, for each block of 128 users."""
    geometry: Any
    """On a panel, what the directions of the links follow from."""
    cells: int = dataclasses.field(metadata={"static": True})
    """C."""
    user_antennas: int = dataclasses.field(metadata={"static": True})
    """Each handset's antennas."""

    @property
    def panel(self) -> Panel | None:
        """The cells' panel, if the links have directions."""
        return None if self.geometry is None else self.geometry.propagation.panel

    @property
    def radio(self) -> Radio | None:
        """That panel, with all else that its channels depend on. It is not for callers."""
        return self.geometry and self.geometry.propagation.radio(self.geometry.layout)

    def whole(self) -> "Links":
        """These links themselves. It is not for callers."""
        return self

    def _replace(self, **changes: Any) -> "Links":
        """A copy with these fields changed."""
        return dataclasses.replace(self, **changes)

    def loudest(self, cells: Transmitters) -> LoudLinks:
        """The links that count one by one, when the cells send so. It is not for callers."""
        gains = jnp.asarray(self.gains)
        if self.cell is not None:
            cell = jnp.repeat(self.cell, USERS_A_BLOCK, 1)[:, : gains.shape[1]]
            loud, far = loudest_of_many(gains, jnp.maximum(cell, 0), cells)
            loud = loud._replace(far=FarLinks(far, self.cell))
        else:
            every = jnp.arange(self.cells, dtype=jnp.int32)[:, None]
            loud = LoudLinks(gains, every, jnp.zeros_like(gains[0]))
        return loud if self.geometry is None else with_directions(loud, cells, self.geometry)

    def loudest_few(self, cells: Transmitters) -> LoudLinks:
        """`loudest`, but never more than in a city. It is not for callers."""
        if self.cell is not None or self.cells <= LOUDEST_IN_A_CITY:
            return self.loudest(cells)
        blocks = -(-self.gains.shape[1] // USERS_A_BLOCK)
        every = jnp.tile(jnp.arange(self.cells, dtype=jnp.int32)[:, None], blocks)
        return self._replace(cell=every).loudest(cells)


def all_links(layout: Layout, users: Users, propagation: Propagation) -> Links:
    """The links from every cell to every user."""
    geometry = propagation.panel and Geometry(layout, users, propagation)
    gains = propagation.gains(layout, users)
    return Links(gains, None, geometry, len(gains), propagation.user_antennas)


def loudest_of_many(gains: Array, cell: Array, cells: Transmitters) -> tuple[LoudLinks, Array]:
    """Each user's loudest links out of `[J, U]` with the sum of the others, and their gains."""
    rows = _own_and_loudest(gains, cell, cells, min(LOUDEST_IN_A_CITY, len(gains)))
    index = rows, jnp.arange(rows.shape[1])[None]
    interference = gains * (cells.load * cells.relative_power)[cell]
    own_cells = jnp.broadcast_to(cell, gains.shape)[index]
    loud = LoudLinks(gains[index], own_cells, interference.at[index].set(0).sum(0))
    return loud, gains.at[index].set(0)


def with_directions(loud: LoudLinks, cells: Transmitters, geometry: Geometry) -> LoudLinks:
    """`loud`, with the directions of each user's own link and of its strongest interferers."""
    count = min(_LINKS_WITH_DIRECTIONS, len(loud.gains))
    rows = _own_and_loudest(loud.gains, loud.cell, cells, count)
    cell = jnp.take_along_axis(jnp.broadcast_to(loud.cell, loud.gains.shape), rows, 0)
    return loud._replace(rows=rows, signatures=geometry.signatures(cell))


def _own_and_loudest(gains: Array, cell: Array, cells: Transmitters, count: int) -> Array:
    """`[count, U]`: the row of each user's own cell, and then those of the loudest others."""
    received = lax.stop_gradient(gains * cells.relative_power[cell])
    own = (received * amplitude(cells.bias_db)[cell] ** 2).argmax(0)
    is_own = jnp.arange(len(gains))[:, None] == own[None]
    return largest_rows(jnp.where(is_own, jnp.inf, received), count)


def largest_rows(values: Array, count: int) -> Array:
    """`[count, U]`, the rows of each column's largest `values`, with the largest first."""
    return lax.top_k(values.T, count)[1].T
