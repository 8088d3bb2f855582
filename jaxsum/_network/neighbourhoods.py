"""A city in blocks of users, each with only the cells that it can hear.

Time and memory then grow with the city's area, and not with its square. A link's draws depend on
its site and its user alone, so a block sees the same drop as the whole network would.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._network.evaluator import Heard
from jaxsum._propagation.antennas import Panel, element_gain_db
from jaxsum._propagation.channels import AimedLinks, Radio, aimed_links
from jaxsum._propagation.gains import line_gain
from jaxsum._propagation.layouts import Layout, drop_without_links, with_links
from jaxsum._propagation.patterns import Antennas
from jaxsum._propagation.seeds import Seed

T = TypeVar("T")

_MOST_CELLS_AT_ONCE = 128
_USERS_A_BLOCK = 128
_LOUDEST = 16
_LINKS_WITH_RAYS = 48
_POLARISATION_GAIN = 0.6  # About the mean over a link's rays.
_NOWHERE_M = 1e7


def is_city(layout: Layout) -> bool:
    """Whether its links have a range, and are enough to be worth counting in blocks."""
    return layout.regions is not None and len(layout.site) > _MOST_CELLS_AT_ONCE


def cells_in_range(layout: Layout, users: int) -> np.ndarray | None:
    """`[blocks, J]`: the cells that each block's users may hear in any drop, padded with −1.

    None for a network that is no city.
    """
    if not is_city(layout):
        return None
    from scipy.spatial import KDTree

    regions, found = jax.tree.map(np.asarray, layout.regions), []
    tree = KDTree(np.asarray(layout.sites_m)[np.array(layout.site)])
    for start in range(0, users, _USERS_A_BLOCK):
        shares = np.array([start - 1, start + _USERS_A_BLOCK + 1]) / users
        first, last = np.searchsorted(regions.share_before, shares, "right")
        centres, reach = (x[max(first - 1, 0) : last] for x in (regions.centre_m, regions.reach_m))
        middle = (centres.min(0) + centres.max(0)) / 2
        radius = (np.hypot(*(centres - middle).T) + reach.max(1)).max()
        found.append(sorted(tree.query_ball_point(middle, radius + regions.range_m)))
    width = -(-max(_LINKS_WITH_RAYS, *map(len, found)) // 64) * 64  # Like cities share a program.
    return np.array([x + [-1] * (width - len(x)) for x in found], np.int32)


class Neighbourhood(NamedTuple):
    """Some links of a block's users, `[J, B]`."""

    cell: Array
    """The cell of each, or −1 for none."""
    links: AimedLinks
    antennas: Antennas | None

    def gains(self, antenna: Radio | int) -> Array:
        """The mean gains, from panels or from columns of so many rows. Weak links get no rays."""
        if not isinstance(antenna, Radio):
            return line_gain(*self.links[:3], antenna, antennas=self.antennas)
        panel: Panel = antenna.panel
        rough = _POLARISATION_GAIN * line_gain(
            *self.links[:3], panel.rows_per_port, panel.spacing[1]
        )
        strong = self.strongest(_LINKS_WITH_RAYS)
        return jnp.put_along_axis(
            rough, strong, self.taken(strong).links.gains(antenna), 0, inplace=False
        )

    def strongest(self, count: int) -> Array:
        """`[count, B]`, the rows of each user's best links at any tilt."""
        links, azimuth = self.links[:2]
        aside = links.bearing_deg - azimuth
        # Rays bend round a sector's edge, so its pattern counts by half.
        return _largest(element_gain_db(jnp.zeros_like(aside), aside) / 2 - links.loss_db, count)

    def heard(self, antenna: Radio | int, power: Array, load: Array) -> tuple[Heard, Array]:
        """Each user's loudest links, and their rows, where the cells send this `power`, `[C]`."""
        gains = jnp.where(self.cell < 0, 0, self.gains(antenna))
        received = gains * power[self.cell]
        rows = _largest(lax.stop_gradient(received), _LOUDEST)
        index = rows, jnp.arange(rows.shape[1])[None]
        rest = (load[self.cell] * received).at[index].set(0).sum(0)
        return Heard(gains[index], jnp.maximum(self.cell[index], 0), rest), rows

    def taken(self, rows: Array) -> "Neighbourhood":
        """Each user's links at these `rows`, `[count, B]`."""
        index = rows, jnp.arange(rows.shape[1])[None]
        cell, links = jax.tree.map(lambda x: x[index], self[:2])
        return Neighbourhood(cell, links, self.antennas and self.antennas.of_cells(index))


def _largest(values: Array, count: int) -> Array:
    return lax.top_k(values.T, count)[1].T


def over_neighbourhoods(
    work: Callable[[Neighbourhood], T],
    key: Array,
    layout: Layout,
    users: int,
    cells: Array,
    carrier_ghz: float,
    walls: str,
) -> T:
    """`work` on each block of one drop. Its results end in an axis of users, which are joined."""
    people, site = drop_without_links(key, layout, users), jnp.asarray(layout.site)

    def of_block(block: tuple[Array, Array]) -> Any:
        first, cell = block
        user = jnp.minimum(first + jnp.arange(_USERS_A_BLOCK, dtype=first.dtype), users - 1)
        own = jax.tree.map(lambda x: x[user], people)
        by_cell = ("height_m", "azimuth_deg", "tilt_deg")
        near = layout._replace(
            sites_m=jnp.where(cell[:, None] < 0, _NOWHERE_M, layout.sites_m[site[cell]]),
            site=tuple(range(len(cell))),
            **{name: getattr(layout, name)[cell] for name in by_cell},
        )
        links = aimed_links(
            Seed.of_key(key), near, with_links(own, key, site[cell], user), carrier_ghz, walls
        )
        cell = jnp.broadcast_to(cell[:, None], links.tilt_deg.shape)
        return work(Neighbourhood(cell, links, layout.antennas and layout.antennas.of_cells(cell)))

    found = lax.map(of_block, (_USERS_A_BLOCK * jnp.arange(len(cells), dtype=jnp.int32), cells))
    joined: T = jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :users], found
    )
    return joined
