"""Where base stations stand, and where users are dropped around them (3GPP TR 38.901, 7.2)."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend import random
from jaxsum._backend.folds import first_highest
from jaxsum._backend.fusion import stored, unrolls
from jaxsum._backend.keywords import warn
from jaxsum._backend.threads import check_not_forked
from jaxsum._model.arguments import working_dtype
from jaxsum._model.checks import check_key, concrete, reject
from jaxsum._model.choices import check_count, check_name
from jaxsum._model.noise import USUAL_BANDWIDTH_MHZ, thermal_noise_dbm
from jaxsum._propagation.regions import Regions, site_reaches
from jaxsum._propagation.seeds import Seed


class Scenario(NamedTuple):
    """The standard's settings for one kind of deployment."""

    spacing_m: float
    height_m: float
    usual_heights_m: tuple[float, float]
    nearest_m: float
    """The least distance between a user and a site."""
    indoor: float
    """The share of users who are indoors."""
    depth_m: float
    """The most that a user is from the outer wall."""
    highest_ghz: float
    power_dbm: float
    range_m: float
    """How far the standard's path loss holds."""

    @property
    def snr_db(self) -> float:
        """The usual power over a handset's noise in the usual band."""
        return self.power_dbm - thermal_noise_dbm(1e6 * USUAL_BANDWIDTH_MHZ)


SCENARIOS = {
    "uma": Scenario(500, 25, (15, 50), 35, 0.8, 25, 100, 49, 5000),
    "umi": Scenario(200, 10, (5, 20), 10, 0.8, 25, 100, 44, 5000),
    "rma": Scenario(1732, 35, (10, 150), 35, 0.5, 10, 30, 49, 10_000),
}
SECTORS_DEG = (30.0, 150.0, 270.0)
USUAL_TILT_DEG = 12.0
_FARTHEST_M = 5000
_TRIES = 16
PLACEMENTS = ("hexagons", "sites", "even")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    """C cells on S sites. It is a pytree, and gains are differentiable in its arrays by cell."""

    sites_m: Any
    """`[S, 2]`, each site's x (east) and y (north)."""
    height_m: Any
    """`[C]`, each cell's height above the ground."""
    azimuth_deg: Any
    """`[C]`, each cell's boresight, anticlockwise from the x axis."""
    tilt_deg: Any
    """`[C]`, each column's electrical tilt below the horizon."""
    wrap_m: Any
    """`[W, 2]`, the shifts of the layout's copies. A user hears the nearest copy of each site."""
    site: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    """The site of each cell."""
    scenario: str = dataclasses.field(metadata={"static": True})
    """The kind of area: "uma", "umi" or "rma"."""
    spacing_m: float = dataclasses.field(metadata={"static": True})
    """Users are dropped in the hexagon around each site that this spacing would give it."""
    regions: Any = None
    """If given, where users are dropped instead. Links past the standard's range are then cut."""
    antennas: Any = None
    """If given, the cells whose antennas are omnidirectional, or have a pattern of their own."""

    def _replace(self, **changes: Any) -> "Layout":
        """A copy with these fields changed."""
        return dataclasses.replace(self, **changes)


class _SpacingAsData(Layout):
    """Callers' programs rely on a `Layout`'s spacing being static. Ours must not compile for it."""


jax.tree_util.register_dataclass(
    _SpacingAsData,
    [field.name for field in dataclasses.fields(Layout) if field.name not in ("site", "scenario")],
    ["site", "scenario"],
)


def as_data(layout: Layout) -> Layout:
    """The layout for a compiled program, which then serves any spacing."""
    return _SpacingAsData(**vars(layout))


class Users(NamedTuple):
    """One drop of U users around S sites, with every random draw that their gains depend on."""

    place_m: Array
    """`[U, 2]`, each user's x (east) and y (north)."""
    height_m: Array
    """`[U]`, each user's height above the ground."""
    indoor: Array
    """`[U]`, boolean. In RMa, the others are in cars."""
    high_loss: Array
    """`[U]`, whether a building is of the high-loss kind."""
    depth_m: Array
    """`[U]`, the distance indoors."""
    penetration: Array
    """`[U]`, standard normal: the deviation of the loss through a wall or into a car."""
    shadowing: Array
    """`[S, U]`, each link's shadowing, as a standard normal number."""
    sight: Array
    """`[S, U]`, uniform. A link has line of sight if this is below its probability."""
    clutter: Array
    """`[S, U]`, uniform. It decides UMa's effective height of the environment."""


def hex_layout(scenario: str = "uma", rings: int = 2, spacing_m: float | None = None) -> Layout:
    """A hexagonal grid of sites with three sectors each, wrapped around.

    Args:
        scenario: "uma" (urban macro), "umi" (urban micro) or "rma" (rural macro).
        rings: Around the central site: 0, 1 and 2 give 3, 21 and 57 cells.
        spacing_m: Between sites. By default 500, 200 or 1,732 m.

    Example:
        >>> from jaxsum import tr38901
        >>> tr38901.hex_layout("umi").tilt_deg.shape
        (57,)
    """
    usual = SCENARIOS[check_name("scenario", scenario, tuple(SCENARIOS))].spacing_m
    rings, spacing = check_count("rings", rings, 0, 10), usual if spacing_m is None else spacing_m
    first, second = np.exp(1j * np.deg2rad([30, 90]))
    steps = itertools.product(range(-rings, rings + 1), repeat=2)
    within = sorted(
        (max(abs(i), abs(j), abs(i + j)), i, j) for i, j in steps if abs(i + j) <= rings
    )
    sites = spacing * np.array([i * first + j * second for _, i, j in within])
    turns = np.exp(2j * np.pi * np.arange(6 if rings else 0) / 6)
    wrap = spacing * np.append(0, ((rings + 1) * first + rings * second) * turns)
    layout = site_layout(sites.real, sites.imag, scenario=scenario, spacing_m=spacing)
    return layout._replace(wrap_m=jax.device_put(np.column_stack([wrap.real, wrap.imag])))


def site_layout(
    x_m: Any,
    y_m: Any,
    *,
    scenario: str = "uma",
    height_m: Any = None,
    azimuth_deg: Any = None,
    tilt_deg: Any = USUAL_TILT_DEG,
    spacing_m: float | None = None,
    placement: str = "hexagons",
) -> Layout:
    """A layout of your own, with no wrap-around. Entries at the same place share a site.

    Args:
        x_m, y_m: `[N]`, east and north, in metres.
        scenario: As for `hex_layout`.
        height_m, tilt_deg: One for all or `[N]`. By default the scenario's height, and 12°.
        azimuth_deg: `[N]`, anticlockwise from east. Without it, each entry has three sectors.
        spacing_m: By default the median distance from a site to the nearest other.
        placement: Where `drop` puts users. "sites" spreads them over the whole area between the
            sites, with the same number around each, and "even" at one density. "hexagons" keeps to
            a hexagon of the spacing around each site, which leaves most of an irregular layout
            empty, and its rates too high.
    """
    check_not_forked()
    usual = SCENARIOS[check_name("scenario", scenario, tuple(SCENARIOS))]
    given = {"x_m": x_m, "y_m": y_m, "height_m": usual.height_m if height_m is None else height_m}
    given |= {"tilt_deg": tilt_deg, "azimuth_deg": 0 if azimuth_deg is None else azimuth_deg}
    columns = np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, given.values()))).astype(
        float
    )
    for name, values in zip(given, columns.T, strict=True):
        reject(name, values, ~np.isfinite(values), "It must be finite")
    if azimuth_deg is None:
        columns = columns.repeat(3, 0)
        columns[:, 4] = np.resize(SECTORS_DEG, len(columns))
    places = list(map(tuple, columns[:, :2]))
    sites = list(dict.fromkeys(places))
    sites_m = np.array(sites) - origin_of(np.array(sites))
    if spacing_m is None:
        spacing_m = median_spacing(sites_m) if len(sites) > 1 else usual.spacing_m
    in_hexagons = check_name("placement", placement, PLACEMENTS) == "hexagons"
    if not (4 if in_hexagons else 2) * usual.nearest_m <= spacing_m < math.inf:
        denser = ", or is it --scenario umi" * (scenario != "umi")
        raise ValueError(
            f"sites {spacing_m:g} m apart leave no room for users at least {usual.nearest_m:g} m "
            f"from them: is that in metres{denser}?"
        )
    regions = None
    if not in_hexagons:
        reach = site_reaches(sites_m, spacing_m, usual.range_m)[0]
        weights = np.ones(len(reach)) if placement == "sites" else (reach**2).sum(1)
        regions = Regions.of(sites_m, reach, weights, usual.range_m)
    if spacing_m > math.sqrt(3) * _FARTHEST_M:
        warn(f"sites {spacing_m:g} m apart put users past 5 km, where path loss is extrapolated")
    height, tilt, azimuth = columns.T[2:]
    check_cells(scenario, height, tilt)
    index = {place: k for k, place in enumerate(sites)}
    return Layout(  # `jnp.asarray` would compile for each shape.
        sites_m=jax.device_put(sites_m),
        height_m=jax.device_put(height),
        azimuth_deg=jax.device_put(azimuth),
        tilt_deg=jax.device_put(tilt),
        wrap_m=jax.device_put(np.zeros((1, 2))),
        site=tuple(index[place] for place in places),
        scenario=scenario,
        spacing_m=float(spacing_m),
        regions=regions,
    )


def origin_of(places_m: np.ndarray) -> np.ndarray:
    """What `site_layout` takes off `[N, 2]`. A map grid is too large for float32 to resolve."""
    return np.asarray(np.unique(places_m, axis=0).mean(0) * (abs(places_m).max() > 1e5))


def median_spacing(sites_m: np.ndarray) -> float:
    """The median distance from each of these distinct sites, `[S, 2]`, to the nearest other."""
    from scipy.spatial import KDTree

    return float(np.median(KDTree(sites_m).query(sites_m, 2)[0][:, 1]))


def check_cells(scenario: str, height_m: Any, tilt_deg: Any) -> None:
    """Refuse concrete heights and tilts that make no sense, and warn of unusual heights."""
    if (tilt := concrete(tilt_deg)) is not None:
        reject("tilt_deg", tilt, ~(abs(tilt) <= 90), "It counts from the horizon, downwards")
    if (height := concrete(height_m)) is not None:
        reject("height_m", height, ~((height >= 2) & (height <= 300)), "It must lie in [2, 300]")
        low, high = SCENARIOS[scenario].usual_heights_m
        if height.min() < low or height.max() > high:
            warn(f"{scenario} was not made for base stations below {low:g} m or above {high:g} m")


def drop(key: Array, layout: Layout, users: int) -> Users:
    """Users spread evenly over the layout's area, with their floors and every random draw.

    Args:
        key: One JAX random key. Use `jax.vmap` over keys for many drops.
        layout: Only its sites, its scenario and its placement count here.
        users: U, in all cells together.
    """
    check_key(key)
    found: Users = _drop(key, as_data(layout), check_count("users", users, 1))
    return found


@functools.partial(jax.jit, static_argnums=2)
def _drop(key: Array, layout: Layout, users: int) -> Users:
    people, sites = drop_without_links(key, layout, users), len(layout.sites_m)
    if layout.regions is not None:
        return with_links(people, key, jnp.arange(sites), jnp.arange(users))
    keys, dtype = random.split(key, 5), people.height_m.dtype
    normal = random.normal(keys[2], (1 + sites, users)).astype(dtype)
    sight, clutter = (_uniform(x, (sites, users), dtype) for x in keys[3:])
    return people._replace(
        penetration=normal[0], shadowing=normal[1:], sight=sight, clutter=clutter
    )


def drop_without_links(key: Array, layout: Layout, users: int) -> Users:
    """A drop whose draws for each site are None, as a whole city's would not fit in memory."""
    usual, keys = SCENARIOS[layout.scenario], random.split(key, 5)
    dtype, nothing = working_dtype(layout.sites_m), [None] * 3
    inside, kind, floors, floor, *depths = _uniform(keys[1], (6, users), dtype)
    is_urban, indoor = layout.scenario != "rma", inside < usual.indoor
    storey = jnp.floor(floor * jnp.floor(4 + 5 * floors))  # Buildings have 4 to 8 floors.
    if layout.regions is None:
        place_m = _places(_uniform(keys[0], (4, _TRIES, users), dtype), layout)
    else:
        place_m = layout.regions.places(_uniform(keys[0], (3, users), dtype), usual.nearest_m)
    return Users(
        place_m,
        1.5 + 3 * jnp.where(indoor & is_urban, storey, 0),
        indoor,
        (kind < 0.5) & is_urban,
        jnp.where(indoor, usual.depth_m * jnp.minimum(*depths), 0),
        random.normal(keys[2], (users,)).astype(dtype),
        *nothing,  # type: ignore[arg-type]
    )


def with_links(people: Users, key: Array, sites: Array, users: Array) -> Users:
    """Some users of a drop, with their draws for some sites, which depend on the indices alone."""
    seed, dtype = Seed.of_key(random.split(key, 5)[3]), people.height_m.dtype
    sight, clutter = seed.split(2 * sites[:, None], users[None]).uniforms(dtype)
    shadowing = seed.split(2 * sites[:, None] + 1, users[None]).normals(dtype)[0]
    return people._replace(
        shadowing=stored(shadowing), sight=stored(sight), clutter=stored(clutter)
    )


def _uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return stored(random.uniform(key, shape).astype(dtype))


def _least_squared_distance(sites: Array, east: Array, north: Array) -> Array:
    """The squared distance from each place to the nearest of the sites, `[S, 2]`."""

    def to_site(site: Array) -> Array:
        return (site[0] - east) ** 2 + (site[1] - north) ** 2

    if unrolls(len(sites), most=19):  # The standard's layout.
        return functools.reduce(jnp.minimum, map(to_site, sites))
    return jax.vmap(to_site)(sites).min(0)


def _places(uniform: Array, layout: Layout) -> Array:
    """`[U, 2]`: of some tries in a site's hexagon, the first that it is nearest, if clear of it."""
    which, rhombus, along, across = uniform
    sites, radius_m = layout.sites_m.astype(which.dtype).T, layout.spacing_m / math.sqrt(3)
    own = (sites.shape[1] * which).astype(jnp.int32)

    def corner(turned: int) -> list[Array]:
        """East and north of the centre, one of the two corners that span each try's rhombus."""
        points = np.exp(2j * np.pi * (turned + np.arange(3)) / 3)
        thirds = [3 * rhombus < 1, 3 * rhombus < 2]
        parts = (x.astype(which.dtype) * radius_m for x in (points.real, points.imag))
        return [jnp.where(thirds[0], x[0], jnp.where(thirds[1], x[1], x[2])) for x in parts]

    offset = [stored(a * along + b * across) for a, b in zip(corner(0), corner(1), strict=True)]
    east, north = (stored(sites[axis].take(own, mode="clip") + offset[axis]) for axis in range(2))
    nearest = jnp.sqrt(_least_squared_distance(sites.T, east, north))
    is_clear = nearest >= SCENARIOS[layout.scenario].nearest_m
    is_own = nearest > 0.999 * jnp.sqrt(offset[0] ** 2 + offset[1] ** 2)
    score = 2 * is_clear.astype(jnp.int32) + is_own.astype(jnp.int32)
    best = first_highest(score)[None]
    return jnp.stack([jnp.take_along_axis(x, best, 0)[0] for x in (east, north)], 1)
