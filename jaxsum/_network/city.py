"""A city in blocks of users, each with only the cells that it can hear.

Time and memory then grow with the city's area, and not with its square. A link's draws depend on
its site and its user alone, so a block sees the same drop as the whole network would.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsum._backend.fusion import stored
from jaxsum._network.links import (
    USERS_A_BLOCK,
    AnyLinks,
    FarLinks,
    Geometry,
    Links,
    LoudLinks,
    Propagation,
    Transmitters,
    all_links,
    largest_rows,
    loudest_of_many,
    with_directions,
)
from jaxsum._propagation.antennas import Panel, element_gain_db
from jaxsum._propagation.channels import AimedLinks, Radio
from jaxsum._propagation.gains import line_gain
from jaxsum._propagation.large_scale import by_cell
from jaxsum._propagation.layouts import Layout, Users, drop, drop_without_links, with_links
from jaxsum._propagation.patterns import Antennas

T = TypeVar("T")

_MOST_CELLS_AT_ONCE = 128
_LINKS_WITH_RAYS = 48
_POLARISATION_GAIN = 0.6  # About the mean over a link's rays.


def is_city(layout: Layout) -> bool:
    """Whether its links have a range, and are enough to be worth counting in blocks."""
    return layout.regions is not None and len(layout.site) > _MOST_CELLS_AT_ONCE


class InRange(NamedTuple):
    """What each block's users may hear in any drop. All start with an axis of blocks."""

    sites: Any
    """`[S]`, padded with 0."""
    cells: Any
    """`[J]`, padded with −1."""
    site_of_cell: Any
    """`[J]`, among those `sites`."""
    circle_m: Any
    """`[3]`: the x, y and radius of the circle in which `drop` puts the block's users."""

    @classmethod
    def everywhere(cls, layout: Layout, users: int) -> "InRange":
        """All cells for each block, wherever its users stand."""
        own = np.arange(len(layout.sites_m)), np.arange(len(layout.site)), np.array(layout.site)
        circle = np.array([0, 0, np.inf], np.float32)
        blocks = -(-users // USERS_A_BLOCK)
        return cls(*(np.tile(x, (blocks, 1)) for x in (*(x.astype(np.int32) for x in own), circle)))

    def holds(self, place_m: Array) -> Array:
        """`[U]`, whether each user stands in its block's circle."""
        x, y, radius = jnp.repeat(self.circle_m, USERS_A_BLOCK, 0)[: len(place_m)].T
        return jnp.hypot(place_m[:, 0] - x, place_m[:, 1] - y) <= 1.001 * radius + 1


def cells_in_range(layout: Layout, users: int) -> InRange | None:
    """The cells that each block of users can hear, or None for a network that is no city."""
    if not is_city(layout):
        return None
    from scipy.spatial import KDTree

    regions, site, found = jax.tree.map(np.asarray, layout.regions), np.array(layout.site), []
    tree = KDTree(np.asarray(layout.sites_m)[site])
    for start in range(0, users, USERS_A_BLOCK):
        shares = np.array([start - 1, start + USERS_A_BLOCK + 1]) / users
        first, last = np.searchsorted(regions.share_before, shares, "right")
        centres, reach = (x[max(first - 1, 0) : last] for x in (regions.centre_m, regions.reach_m))
        middle = (centres.min(0) + centres.max(0)) / 2
        radius = (np.hypot(*(centres - middle).T) + reach.max(1)).max()
        cells = np.sort(tree.query_ball_point(middle, radius + regions.range_m))
        found.append((cells, *np.unique(site[cells], return_inverse=True), [*middle, radius]))
    cells, sites, site_of_cell, circles = zip(*found, strict=True)
    padded = _padded(sites, 0), _padded(cells, -1), _padded(site_of_cell, 0)
    return InRange(*padded, np.array(circles, np.float32))


def _padded(rows: Sequence[np.ndarray], filler: int) -> np.ndarray:
    width = -(-max(map(len, rows)) // 64) * 64  # So that like cities share a program.
    return np.array(
        [np.pad(x, (0, width - len(x)), constant_values=filler) for x in rows], np.int32
    )


def city_links(layout: Layout, users: Users, propagation: Propagation, near: InRange) -> Links:
    """The links in range. A user outside its block's circle might lack some, and gets NaN."""

    def of_block(user: Array, own: InRange) -> Array:
        draws = ("shadowing", "sight", "clutter")
        some = {
            name: value[own.sites[:, None], user[None]] if name in draws else value[user]
            for name, value in users._asdict().items()
        }
        return _block_gains(_part(layout, own), Users(**some), propagation, own.cells)

    gains = _over_blocks(of_block, near, len(users.height_m))
    gains = jnp.where(near.holds(users.place_m)[None], gains, jnp.nan)
    geometry = propagation.panel and Geometry(layout, users, propagation)
    return Links(gains, near.cells.T, geometry, len(layout.site), propagation.user_antennas)


class UndrawnCity(NamedTuple):
    """The same links, drawn from a key one block at a time, so that memory never holds them all."""

    key: Array
    layout: Layout
    users: int
    propagation: Propagation
    near: InRange

    @property
    def user_antennas(self) -> int:
        """Each handset's antennas."""
        return self.propagation.user_antennas

    @property
    def panel(self) -> Panel | None:
        """The cells' panel, if the links have directions."""
        return self.propagation.panel

    @property
    def radio(self) -> Radio | None:
        """That panel, with all else that its channels depend on."""
        return None if self.panel is None else self.propagation.radio(self.layout)

    def whole(self) -> Links:
        """All links at once, as a simulation needs them."""
        return all_links(self.layout, drop(self.key, self.layout, self.users), self.propagation)

    def loudest_few(self, cells: Transmitters) -> LoudLinks:
        """`loudest`, which in a city are few."""
        return self.loudest(cells)

    def loudest(self, cells: Transmitters) -> LoudLinks:
        """The links that count one by one. The others take memory only where they are used."""
        people = drop_without_links(self.key, self.layout, self.users)

        def of_block(user: Array, own: InRange) -> tuple[LoudLinks, Array]:
            users = with_links(jax.tree.map(lambda x: x[user], people), self.key, own.sites, user)
            part, cell = _part(self.layout, own), jnp.maximum(own.cells, 0)
            gains = _block_gains(part, users, self.propagation, own.cells)
            loud, far = loudest_of_many(gains, cell[:, None], cells)
            if self.propagation.panel is None:
                return loud, far
            # The block's cells are in rising order, with the padding last.
            rows = jnp.searchsorted(jnp.where(own.cells < 0, len(cells.load), cell), loud.cell)
            in_block = jax.tree.map(lambda x: x[cell], cells)
            geometry = Geometry(part, users, self.propagation)
            aimed = with_directions(loud._replace(cell=rows), in_block, geometry)
            return _with_features_swapped(aimed._replace(cell=loud.cell)), far

        loud, far = _over_blocks(of_block, self.near, self.users)
        return _with_features_swapped(loud)._replace(far=FarLinks(far, self.near.cells.T))


def _with_features_swapped(loud: LoudLinks) -> LoudLinks:
    """Blocks are joined along their last axis, so there the signatures must end in the users."""
    return loud._replace(signatures=jax.tree.map(lambda x: x.swapaxes(1, 2), loud.signatures))


def drawn_links(
    key: Array, layout: Layout, users: int, propagation: Propagation, near: InRange | None
) -> AnyLinks:
    """The links of `drop(key, layout, users)`. `near` is the result of `cells_in_range`."""
    if near is None:
        return all_links(layout, drop(key, layout, users), propagation)
    return UndrawnCity(key, layout, users, propagation, near)


def _over_blocks(work: Callable[[Array, InRange], T], near: InRange, users: int) -> T:
    """`work` on each block's users and cells. Its results are joined on their last axis."""

    def of_block(block: tuple[Array, InRange]) -> T:
        first, own = block
        return work(jnp.minimum(first + jnp.arange(USERS_A_BLOCK, dtype=jnp.int32), users - 1), own)

    found = lax.map(of_block, (USERS_A_BLOCK * jnp.arange(len(near.cells), dtype=jnp.int32), near))
    joined: T = jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :users], found
    )
    return joined


def _part(layout: Layout, own: InRange) -> Layout:
    """The layout of the cells that one block can hear."""
    sites_m = jnp.asarray(layout.sites_m)
    aims = {
        name: by_cell(layout, getattr(layout, name), sites_m.dtype)[own.cells]
        for name in ("height_m", "azimuth_deg", "tilt_deg")
    }
    antennas = layout.antennas and layout.antennas.of_cells(own.cells[:, None])
    return layout._replace(
        sites_m=sites_m[own.sites], site=own.site_of_cell, antennas=antennas, **aims
    )


def _block_gains(part: Layout, users: Users, propagation: Propagation, cell: Array) -> Array:
    """`[J, B]`, with 0 where the `cell`, `[J]`, is padding."""
    links = propagation.paths(part, users)
    antenna = propagation.radio(part) if propagation.panel else propagation.rows
    return _gains(links, part.antennas, cell[:, None] >= 0, antenna)


def _plain_gains(
    links: AimedLinks, antennas: Antennas | None, is_cell: Array, antenna: Radio | int
) -> Array:
    """The mean gains, from panels or from columns of so many rows. Weak links get no rays."""
    if not isinstance(antenna, Radio):
        return jnp.where(is_cell, line_gain(*links[:3], antenna, antennas=antennas), 0)
    panel = antenna.panel
    rough = _POLARISATION_GAIN * line_gain(*links[:3], panel.rows_per_port, panel.spacing[1])
    # The best links at any tilt. Rays bend round a sector's edge, so its pattern counts by half.
    aside = links.links.bearing_deg - links.azimuth_deg
    score = element_gain_db(jnp.zeros_like(aside), aside) / 2 - links.links.loss_db
    strong = largest_rows(jnp.where(is_cell, lax.stop_gradient(score), -jnp.inf), _LINKS_WITH_RAYS)
    gains = jnp.put_along_axis(rough, strong, links.at(strong).gains(antenna), 0, inplace=False)
    return jnp.where(is_cell, gains, 0)


_gains = jax.custom_jvp(_plain_gains, nondiff_argnums=(3,))


@functools.partial(_gains.defjvp, symbolic_zeros=True)
def _gains_jvp(antenna: Radio | int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A gain depends on its own link alone, so reverse mode keeps one slope per moving array."""
    (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    of_links, parts = len(jax.tree.leaves(primals[0])), []
    for place, change in enumerate(changes):
        if isinstance(change, SymbolicZero):
            continue

        def at(leaf: Array, place: int = place) -> Array:
            moved = jax.tree.unflatten(structure, [*leaves[:place], leaf, *leaves[place + 1 :]])
            return _plain_gains(*moved, antenna)  # type: ignore[call-arg]

        if place < of_links:
            gains, slope = jax.jvp(at, (leaves[place],), (jnp.ones_like(change),))
            parts.append(stored(slope) * change)
        else:  # The tables of the patterns, which all links share.
            gains, part = jax.jvp(at, (leaves[place],), (change,))
            parts.append(part)
    return gains, functools.reduce(jnp.add, parts)
