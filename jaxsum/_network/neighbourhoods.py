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

from jaxsum._backend.fusion import stored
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


def cells_in_range(layout: Layout, users: int) -> InRange | None:
    """The cells that each block of users can hear, or None for a network that is no city."""
    if not is_city(layout):
        return None
    from scipy.spatial import KDTree

    regions, site, found = jax.tree.map(np.asarray, layout.regions), np.array(layout.site), []
    tree = KDTree(np.asarray(layout.sites_m)[site])
    for start in range(0, users, _USERS_A_BLOCK):
        shares = np.array([start - 1, start + _USERS_A_BLOCK + 1]) / users
        first, last = np.searchsorted(regions.share_before, shares, "right")
        centres, reach = (x[max(first - 1, 0) : last] for x in (regions.centre_m, regions.reach_m))
        middle = (centres.min(0) + centres.max(0)) / 2
        radius = (np.hypot(*(centres - middle).T) + reach.max(1)).max()
        cells = np.sort(tree.query_ball_point(middle, radius + regions.range_m))
        found.append((cells, *np.unique(site[cells], return_inverse=True)))
    cells, sites, site_of_cell = zip(*found, strict=True)
    return InRange(_padded(sites, 0), _padded(cells, -1), _padded(site_of_cell, 0))


def _padded(rows: Sequence[np.ndarray], filler: int) -> np.ndarray:
    width = -(-max(map(len, rows)) // 64) * 64  # So that like cities share a program.
    return np.array(
        [np.pad(x, (0, width - len(x)), constant_values=filler) for x in rows], np.int32
    )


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
        over_rays = self.links.at(strong).gains(antenna)
        return jnp.put_along_axis(rough, strong, over_rays, 0, inplace=False)

    def strongest(self, count: int) -> Array:
        """`[count, B]`, the rows of each user's best links at any tilt."""
        links, azimuth = self.links[:2]
        aside = links.bearing_deg - azimuth
        # Rays bend round a sector's edge, so its pattern counts by half.
        score = element_gain_db(jnp.zeros_like(aside), aside) / 2 - links.loss_db
        return largest_rows(jnp.where(self.cell < 0, -jnp.inf, score), count)

    def heard(self, antenna: Radio | int, power: Array, load: Array) -> tuple[Heard, Array]:
        """Each user's loudest links, and their rows, where the cells send this `power`, `[C]`."""
        gains = jnp.where(self.cell < 0, 0, _tilted_gains(self, antenna))
        received = gains * power[self.cell]
        rows = largest_rows(lax.stop_gradient(received), _LOUDEST)
        index = rows, jnp.arange(rows.shape[1])[None]
        rest = (load[self.cell] * received).at[index].set(0).sum(0)
        return Heard(gains[index], jnp.maximum(self.cell[index], 0), rest), rows


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _tilted_gains(block: Neighbourhood, antenna: Radio | int) -> Array:
    """Its gains, with a derivative in the tilts alone, for which reverse mode keeps one array."""
    return block.gains(antenna)


@_tilted_gains.defjvp
def _tilted_gains_jvp(antenna: Radio | int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (block,), tilt = primals, primals[0].links.tilt_deg

    def at(tilt: Array) -> Array:
        return Neighbourhood.gains(
            block._replace(links=block.links._replace(tilt_deg=tilt)), antenna
        )

    gains, slope = jax.jvp(at, (tilt,), (jnp.ones_like(tilt),))
    return gains, stored(slope) * tangents[0].links.tilt_deg


def largest_rows(values: Array, count: int) -> Array:
    """`[count, U]`, the rows of each column's largest `values`, with the largest first."""
    return lax.top_k(values.T, count)[1].T


def over_neighbourhoods(
    work: Callable[[Neighbourhood], T],
    key: Array,
    layout: Layout,
    users: int,
    near: InRange,
    carrier_ghz: float,
    walls: str,
) -> T:
    """`work` on each block of one drop. Its results end in an axis of users, which are joined."""
    people = drop_without_links(key, layout, users)

    def of_block(block: tuple[Array, InRange]) -> Any:
        first, (sites, cells, site_of_cell) = block
        user = jnp.minimum(first + jnp.arange(_USERS_A_BLOCK, dtype=first.dtype), users - 1)
        own = with_links(jax.tree.map(lambda x: x[user], people), key, sites, user)
        by_cell = {
            name: getattr(layout, name)[cells] for name in ("height_m", "azimuth_deg", "tilt_deg")
        }
        part = layout._replace(sites_m=layout.sites_m[sites], site=site_of_cell, **by_cell)
        links = aimed_links(Seed.of_key(key), part, own, carrier_ghz, walls)
        cell = jnp.broadcast_to(cells[:, None], links.tilt_deg.shape)
        kinds = layout.antennas and layout.antennas.of_cells(cells[:, None])
        return work(Neighbourhood(cell, links, kinds))

    found = lax.map(of_block, (_USERS_A_BLOCK * jnp.arange(len(near.cells), dtype=jnp.int32), near))
    joined: T = jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :users], found
    )
    return joined
