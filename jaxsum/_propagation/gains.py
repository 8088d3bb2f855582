"""The mean gain from each cell to each user: along the straight line, or over the link's rays."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jaxsum._backend.batching import map_rows
from jaxsum._backend.elementary import acute_sine, arctangent
from jaxsum._backend.folds import sum_of_costly
from jaxsum._backend.fusion import stored
from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._model.choices import check_count, check_name
from jaxsum._model.units import amplitude
from jaxsum._propagation.antennas import (
    BEAMWIDTH_DEG,
    FLOOR_DB,
    PEAK_DB,
    Panel,
    check_handset,
    check_panel,
    column_gain,
    element_gain_db,
)
from jaxsum._propagation.clusters import Angles, Clusters, cluster_places, folded
from jaxsum._propagation.large_scale import (
    WALLS,
    Paths,
    as_carrier,
    by_cell,
    check_carrier,
    check_drop,
    links_between,
    warn_of_walls,
)
from jaxsum._propagation.layouts import Layout, Users, as_data, check_cells
from jaxsum._propagation.parameters import RAY_OFFSETS, exp10
from jaxsum._propagation.patterns import Antennas
from jaxsum._propagation.rays import mean_polarisation_gain


def gains(
    layout: Layout,
    users: Users,
    *,
    carrier_ghz: float = 3.5,
    rows: int = 1,
    panel: Panel | None = None,
    user_antennas: int = 1,
    walls: str = "mixed",
) -> Array:
    """The mean power gain from each cell to each user, linear, `[C, U]`.

    With a `panel`, it is the mean power of `channels` between one port and one antenna of the
    handset, over the link's own rays. Without, the pattern is taken along the straight line, and no
    power is lost to polarisation.

    Args:
        layout: The gains are differentiable in its heights, azimuths and tilts.
        users: From `drop`, on a layout with the same sites.
        carrier_ghz: From 0.5 to 100, or in RMa to 30.
        rows: Without a panel, the elements of a column, half a wavelength apart, that act as one
            antenna. Their phases make the tilt, so with one row the tilt has no effect.
        panel: Each cell's array.
        user_antennas: With a panel, as for `channels`. A panel of vertical elements reaches a
            handset's horizontal antennas poorly. With two polarisations, all antennas are alike.
        walls: "mixed" for the standard's low-loss and high-loss buildings, or "legacy" for its
            older wall of 20 dB, which is for UMa and UMi below 6 GHz.

    Example:
        >>> import jax
        >>> from jaxsum import tr38901
        >>> layout = tr38901.hex_layout(rings=1)
        >>> tr38901.gains(layout, tr38901.drop(jax.random.key(0), layout, 210), rows=8).shape
        (21, 210)
    """
    check_drop(layout, users)
    antenna = check_radio(layout, carrier_ghz, walls, rows, panel, user_antennas)
    found: Array = mean_gains(
        as_data(layout), users, as_carrier(carrier_ghz), walls, antenna, int(user_antennas)
    )
    return found


def check_radio(
    layout: Layout,
    carrier_ghz: float,
    walls: str,
    rows: int,
    panel: Panel | None,
    user_antennas: int,
) -> Panel | int:
    """Refuse settings that the standard does not cover. Returns the panel, or else the rows."""
    check_carrier(layout.scenario, carrier_ghz)
    check_cells(layout.scenario, layout.height_m, layout.tilt_deg)
    warn_of_walls(layout.scenario, carrier_ghz, check_name("walls", walls, WALLS))
    rows = check_count("rows", rows, 1, 64)
    if check_handset("user_antennas", user_antennas) != 1 and panel is None:
        raise ValueError("user_antennas needs a panel: the straight line has no polarisation")
    if panel is not None and rows != 1:
        raise ValueError(f"rows={rows} contradicts the panel, which has its own: drop it")
    return rows if panel is None else check_panel(panel)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def mean_gains(
    layout: Layout, users: Users, ghz: Any, walls: str, antenna: Panel | int, user_antennas: int
) -> Array:
    """`gains`, for arguments that are checked. `antenna` is a panel, or the rows of a column."""
    links = links_between(layout, users, ghz, walls)
    azimuth, tilt = aims_of(layout, links.loss_db.dtype)
    if isinstance(antenna, Panel):
        sectors = _sectors_of_each_site(layout)
        return ray_gain(links, azimuth, tilt, layout.scenario, antenna, user_antennas, sectors)
    kinds = layout.antennas and layout.antennas.of_cells(np.s_[:, None])
    return line_gain(links, azimuth, tilt, antenna, antennas=kinds)


def _sectors_of_each_site(layout: Layout) -> int:
    """Their number if all sites have as many, one after the other, and else 1."""
    sectors = max(1, len(layout.site) // len(layout.sites_m))
    is_regular = np.array_equal(layout.site, np.arange(len(layout.sites_m)).repeat(sectors))
    return sectors if is_regular else 1


def aims_of(layout: Layout, dtype: Any) -> tuple[Array, Array]:
    """Each cell's azimuth and tilt, both `[C, 1]`."""
    azimuth, tilt = (by_cell(layout, x, dtype) for x in (layout.azimuth_deg, layout.tilt_deg))
    return azimuth[:, None], tilt[:, None]


def line_gain(
    links: Paths,
    azimuth_deg: Array,
    tilt_deg: Array,
    rows: int,
    spacing: float = 0.5,
    antennas: Antennas | None = None,
) -> Array:
    """The gain of each link, with the antenna's pattern along the straight line."""
    drop_m, aside = links.base_m - links.user_m, links.bearing_deg - azimuth_deg
    below = jnp.rad2deg(arctangent(drop_m / links.distance_m))
    sine = drop_m * lax.rsqrt(links.distance_m**2 + drop_m**2)
    column = column_gain(sine, tilt_deg, rows, spacing)
    if antennas is not None:
        return amplitude(-links.loss_db) ** 2 * antennas.gain(below, aside, tilt_deg, column)
    return amplitude(element_gain_db(below, aside) - links.loss_db) ** 2 * column


def ray_gain(
    links: Paths,
    azimuth_deg: Array,
    tilt_deg: Array,
    scenario: str,
    panel: Panel,
    user_antennas: int,
    sectors: int = 1,
) -> Array:
    """The gain of each link, as the mean over its rays. All arrays broadcast.

    So many `sectors` that follow each other on the first axis share a site, and so its clusters.
    Drawing those is most of the work.
    """
    shape, dtype = links.loss_db.shape, links.loss_db.dtype

    def by_sector(values: Array) -> Array:
        """`[sites, ..., sectors]`."""
        return jnp.moveaxis(jnp.broadcast_to(values, shape).reshape(-1, sectors, *shape[1:]), 1, -1)

    own = [by_sector(x) for x in (links.base_m, links.loss_db, azimuth_deg, tilt_deg)]
    shared, structure = jax.tree.flatten(links._replace(base_m=None, loss_db=None))  # type: ignore[arg-type]

    def mean_over_rays(chunk: tuple[Array, ...]) -> Array:
        base_m, loss_db, azimuth, tilt, *of_sites = chunk
        links = jax.tree.unflatten(structure, [x[None] for x in of_sites])
        clusters = Clusters(links._replace(base_m=base_m, loss_db=loss_db), scenario)
        aside = clusters.azimuth_of_departure()
        aside = aside._replace(centre=aside.centre - azimuth[None])
        pattern = _mean_pattern(aside, clusters.zenith_of_departure(), tilt[None], panel)
        shares = stored(clusters.power * mean_polarisation_gain(clusters, panel, user_antennas))
        return sum_of_costly(shares * pattern) * amplitude(PEAK_DB - loss_db) ** 2

    arrays = *own, *(by_sector(x)[..., 0] for x in shared)
    ranks, held = [1] * len(own) + [0] * len(shared), (10 + 14 * sectors) * cluster_places(scenario)
    result = ShapeDtypeStruct((sectors,), dtype)
    found: Array = map_rows(mean_over_rays, arrays, ranks, result, MemoryEstimate(held, held))
    return jnp.moveaxis(found, -1, 1).reshape(shape)


def _mean_pattern(aside: Angles, below: Angles, tilt_deg: Array, panel: Panel) -> Array:
    """A port's gain over its element's peak, in the mean over a cluster's rays.

    The rays' angles are coupled at random, so the mean is over all pairs of an azimuth and a
    zenith. Gauss's rule for their 20 offsets needs only a few of each.
    """

    def falloff(angle_deg: Array) -> Array:
        return stored(exp10(-1.2 * (angle_deg / BEAMWIDTH_DEG) ** 2))

    sides = []
    for offset, weight in _gauss_rule(3):
        angle = aside.centre + offset * aside.spread
        sides.append((weight, falloff(angle - 360 * jnp.round(angle / 360))))
    rows, spacing = panel.rows_per_port, panel.spacing[1]
    total: Any = 0
    for offset, weight in _gauss_rule(min(2 + round(rows * spacing / 3), 10)):
        angle = folded(below.centre + offset * below.spread)
        own, floor = falloff(angle), 10 ** (-FLOOR_DB / 10)
        element = sum(share * jnp.maximum(own * side, floor) for share, side in sides)
        column = stored(
            column_gain(stored(acute_sine(jnp.deg2rad(angle))), tilt_deg, rows, spacing)
        )
        total += weight * element * column
    return total


@functools.cache
def _gauss_rule(nodes: int) -> list[tuple[float, float]]:
    """The offsets and weights that have the first 2·`nodes` moments of the rays' own."""
    basis = np.linalg.qr(np.vander(RAY_OFFSETS, nodes, increasing=True))[0]
    offsets, vectors = np.linalg.eigh(basis.T @ (RAY_OFFSETS[:, None] * basis))
    return list(zip(offsets.tolist(), (vectors[0] ** 2).tolist(), strict=True))
