"""Where the users of an irregular network stand: around its sites, or at given places.

A site's region is the area nearer to it than to any other site, within the outline of all sites.
It is held as wedges of equal area. Regions follow a Hilbert curve, and users take their turns along
it, so each region gets its share of a drop, and users with close indices stand close together.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.elementary import phasor

_DIRECTIONS, _WEDGES = 256, 64
_MARGIN = 0.525
"""How far the outline lies beyond the outer sites, in spacings: a hexagon's mean radius."""


class Regions(NamedTuple):
    """P regions, in their order along the curve."""

    centre_m: Any
    """`[P, 2]`, each region's site or place."""
    share_before: Any
    """`[P]`, of all users, that of the earlier regions."""
    turns: Any
    """`[P, W + 1]`, the directions between the wedges."""
    reach_m: Any
    """`[P, W]`, each wedge's length."""
    range_m: Any
    """Past this distance, a cell is not heard."""

    @classmethod
    def of(
        cls, centre_m: np.ndarray, reach_m: np.ndarray, weights: np.ndarray, range_m: float
    ) -> "Regions":
        """Regions with this `reach_m` in evenly spaced directions, and these weights of users."""
        order = hilbert_order(centre_m)
        order = order[weights[order] > 0]
        reach_m, before = reach_m[order], np.cumsum(weights[order]) - weights[order]
        turns = np.tile([0.0, 1.0], (len(order), 1))
        if reach_m.shape[1] > 1:
            grid, shares = (np.linspace(0, 1, n + 1) for n in (reach_m.shape[1], _WEDGES))
            areas = np.cumsum(np.pad(reach_m**2, ((0, 0), (1, 0))), 1) / reach_m.shape[1]
            turns = np.array([np.interp(shares * x[-1], x, grid) for x in areas])
            reach_m = np.sqrt(areas[:, -1:] / _WEDGES / np.diff(turns))
        return cls(centre_m[order], before / weights.sum(), turns, reach_m, np.float64(range_m))

    def near(self, places_m: np.ndarray, within_m: float) -> tuple["Regions", float]:
        """The regions that come so near to some places, and their share of all users."""
        from scipy.spatial import KDTree

        apart = KDTree(places_m).query(self.centre_m)[0] - np.mean(self.reach_m, 1)
        shares = np.diff(self.share_before, append=1)[kept := apart <= max(within_m, apart.min())]
        before = (np.cumsum(shares) - shares) / shares.sum()
        part = self.centre_m[kept], before, self.turns[kept], self.reach_m[kept], self.range_m
        return Regions(*part), float(shares.sum())

    def places(self, uniform: Array, nearest_m: float) -> Array:
        """`[U, 2]`, from `[3, U]` uniform numbers. Nobody is nearer a centre than `nearest_m`."""
        turn, around, outward = uniform
        margin = max(0.001, 2.4e-7 * len(turn))  # Rounding must not move a user to the next turn.
        within = margin + (1 - 2 * margin) * turn
        share = (jnp.arange(len(turn), dtype=turn.dtype) + within) / len(turn)
        region = jnp.searchsorted(jnp.asarray(self.share_before, turn.dtype), share, "right") - 1
        wedge, within = jnp.divmod(around * self.reach_m.shape[1], 1)
        turns, index = jnp.asarray(self.turns, turn.dtype), wedge.astype(jnp.int32)
        direction = (1 - within) * turns[region, index] + within * turns[region, index + 1]
        far = jnp.asarray(self.reach_m, turn.dtype)[region, index]
        near = jnp.minimum(nearest_m, 0.9 * far)
        distance = jnp.sqrt(near**2 + outward * (far**2 - near**2))
        centre = jnp.asarray(self.centre_m, turn.dtype)[region]
        return centre + distance[:, None] * jnp.stack(phasor(direction), 1)


def site_reaches(sites_m: np.ndarray, spacing_m: float, range_m: float) -> tuple[np.ndarray, ...]:
    """Each site's region as its reach in all directions, `[S, 256]`, and if it is outermost."""
    from scipy.spatial import ConvexHull, Delaunay

    def compass(count: int) -> np.ndarray:
        angles = 2 * math.pi * (np.arange(count) + 0.5) / count
        return np.column_stack([np.cos(angles), np.sin(angles)])

    def reach_to(normals: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """How far each direction runs to the nearest of some lines."""
        return np.asarray((distances[:, None] / np.maximum(normals @ directions.T, 1e-9)).min(0))

    directions, count = compass(_DIRECTIONS), len(sites_m)
    outline = ConvexHull(
        (sites_m[:, None] + _MARGIN * spacing_m * compass(24)).reshape(-1, 2)
    ).equations
    # Four far corners let even one site, or a line of them, be triangulated.
    corners = sites_m.mean(0) + 100 * (np.ptp(sites_m) + spacing_m) * compass(4)
    points = np.vstack([sites_m, corners])
    starts, neighbours = Delaunay(points).vertex_neighbor_vertices
    reach, is_outer = np.zeros((count, _DIRECTIONS)), np.zeros(count, bool)
    for k, site in enumerate(sites_m):
        apart = points[neighbours[starts[k] : starts[k + 1]]] - site
        between = reach_to(apart, (apart**2).sum(1) / 2)
        edge = np.minimum(
            reach_to(outline[:, :2], -outline[:, 2] - outline[:, :2] @ site), 0.9 * range_m
        )
        reach[k], is_outer[k] = np.minimum(between, edge), (edge < between).any()
    return reach, is_outer


def hilbert_order(places: np.ndarray) -> np.ndarray:
    """The order of `[N, 2]` along a Hilbert curve, on which neighbours in order are near."""
    side, low = 1 << 16, places.min(0)
    x, y = ((places - low) * ((side - 1) / max((places - low).max(), 1))).round().astype(np.int64).T
    index = np.zeros(len(places), np.int64)
    for half in 1 << np.arange(15, -1, -1):
        right, up = (x & half) > 0, (y & half) > 0
        index += half * half * ((3 * right) ^ up)
        x, y = (np.where(right & ~up, side - 1 - z, z) for z in (x, y))
        x, y = np.where(up, x, y), np.where(up, y, x)
    return np.argsort(index, kind="stable")
