"""Where base stations stand, and where users are dropped around them (3GPP TR 38.901, 7.2)."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.folds import scaled
from jaxsum._backend.keywords import warn
from jaxsum._backend.threads import check_not_forked
from jaxsum._model.arguments import working_dtype
from jaxsum._model.checks import check_key, concrete, reject
from jaxsum._model.choices import check_count, check_name
from jaxsum._model.noise import USUAL_BANDWIDTH_MHZ, thermal_noise_dbm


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

    @property
    def snr_db(self) -> float:
        """That power over a handset's noise in the usual band."""
        return self.power_dbm - thermal_noise_dbm(1e6 * USUAL_BANDWIDTH_MHZ)


SCENARIOS = {
    "uma": Scenario(500, 25, (15, 50), 35, 0.8, 25, 100, 49),
    "umi": Scenario(200, 10, (5, 20), 10, 0.8, 25, 100, 44),
    "rma": Scenario(1732, 35, (10, 150), 35, 0.5, 10, 30, 49),
}
SECTORS_DEG = (30.0, 150.0, 270.0)
_USUAL_TILT_DEG = 12.0
_FARTHEST_M = 5000
_TRIES = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    """C cells on S sites. It is a pytree, and gains are differentiable in its arrays by cell."""

    sites_m: Any
    """`[S, 2]`, each site's x (east) and y (north)."""
    height_m: Any
    """`[C]`."""
    azimuth_deg: Any
    """`[C]`, each cell's boresight, anticlockwise from the x axis."""
    tilt_deg: Any
    """`[C]`, each column's electrical tilt below the horizon."""
    wrap_m: Any
    """`[W, 2]`, the shifts of the layout's copies. A user hears the nearest copy of each site."""
    site: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    """The site of each cell."""
    scenario: str = dataclasses.field(metadata={"static": True})
    spacing_m: float = dataclasses.field(metadata={"static": True})
    """Users are dropped in the hexagon around each site that this spacing would give it."""

    def _replace(self, **changes: Any) -> "Layout":
        """A copy with these fields changed."""
        return dataclasses.replace(self, **changes)


class Users(NamedTuple):
    """One drop of U users around S sites, with every random draw that their gains depend on."""

    place_m: Array
    """`[U, 2]`."""
    height_m: Array
    """`[U]`."""
    indoor: Array
    """`[U]`, boolean. In RMa, the others are in cars."""
    high_loss: Array
    """`[U]`, whether a building is of the high-loss kind."""
    depth_m: Array
    """`[U]`, the distance indoors."""
    penetration: Array
    """`[U]`, standard normal: the deviation of the loss through a wall or into a car."""
    shadowing: Array
    """`[S, U]`, standard normal."""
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
    return layout._replace(wrap_m=jnp.asarray(np.column_stack([wrap.real, wrap.imag])))


def site_layout(
    x_m: Any,
    y_m: Any,
    *,
    scenario: str = "uma",
    height_m: Any = None,
    azimuth_deg: Any = None,
    tilt_deg: Any = _USUAL_TILT_DEG,
    spacing_m: float | None = None,
) -> Layout:
    """A layout of your own, with no wrap-around. Entries at the same place share a site.

    Args:
        x_m, y_m: `[N]`, east and north, in metres.
        scenario: As for `hex_layout`.
        height_m, tilt_deg: One for all or `[N]`. By default the scenario's height, and 12°.
        azimuth_deg: `[N]`, anticlockwise from east. Without it, each entry has three sectors.
        spacing_m: By default the median distance from a site to the nearest other.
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
    # Coordinates of a map grid are too large for float32 to resolve metres.
    sites_m = np.array(sites) - (np.mean(sites, 0) if np.abs(sites).max() > 1e5 else 0)
    apart = np.linalg.norm(sites_m[:, None] - sites_m, axis=-1) + np.diag([np.inf] * len(sites))
    if spacing_m is None:
        spacing_m = float(np.median(apart.min(1))) if len(sites) > 1 else usual.spacing_m
    if not 4 * usual.nearest_m <= spacing_m < math.inf:
        raise ValueError(
            f"sites {spacing_m:g} m apart leave no room for users at least {usual.nearest_m:g} m "
            "from them: is that in metres?"
        )
    if spacing_m > math.sqrt(3) * _FARTHEST_M:
        warn(f"sites {spacing_m:g} m apart put users past 5 km, where path loss is extrapolated")
    height, tilt, azimuth = columns.T[2:]
    check_cells(scenario, height, tilt)
    index = {place: k for k, place in enumerate(sites)}
    return Layout(
        sites_m=jnp.asarray(sites_m),
        height_m=jnp.asarray(height),
        azimuth_deg=jnp.asarray(azimuth),
        tilt_deg=jnp.asarray(tilt),
        wrap_m=jnp.zeros((1, 2)),
        site=tuple(index[place] for place in places),
        scenario=scenario,
        spacing_m=float(spacing_m),
    )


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
        layout: Only its sites and its scenario count here.
        users: U, in all cells together.
    """
    check_key(key)
    found: Users = _drop(key, layout, check_count("users", users, 1))
    return found


@functools.partial(jax.jit, static_argnums=2)
def _drop(key: Array, layout: Layout, users: int) -> Users:
    usual, sites = SCENARIOS[layout.scenario], len(layout.sites_m)
    keys, dtype = jax.random.split(key, 5), working_dtype(layout.sites_m)

    def uniform(key: Array, *shape: int) -> Array:
        return jax.random.uniform(key, (*shape, users), jnp.float32).astype(dtype)

    inside, kind, floors, floor, *depths = uniform(keys[1], 6)
    is_urban, indoor = layout.scenario != "rma", inside < usual.indoor
    storey = jnp.floor(floor * jnp.floor(4 + 5 * floors))  # Buildings have 4 to 8 floors.
    normal = jax.random.normal(keys[2], (1 + sites, users), jnp.float32).astype(dtype)
    return Users(
        place_m=_places(uniform(keys[0], 4, _TRIES), layout),
        height_m=1.5 + 3 * jnp.where(indoor & is_urban, storey, 0),
        indoor=indoor,
        high_loss=(kind < 0.5) & is_urban,
        depth_m=jnp.where(indoor, usual.depth_m * jnp.minimum(*depths), 0),
        penetration=normal[0],
        shadowing=normal[1:],
        sight=uniform(keys[3], sites),
        clutter=uniform(keys[4], sites),
    )


def _places(uniform: Array, layout: Layout) -> Array:
    """`[U, 2]`: of some tries in a site's hexagon, the first that it is nearest, if clear of it."""
    which, rhombus, along, across = uniform
    sites = lax.complex(*layout.sites_m.astype(which.dtype).T)
    corners = jnp.asarray(np.exp(2j * np.pi * np.arange(4) / 3), sites.dtype) * (
        layout.spacing_m / math.sqrt(3)
    )
    third, own = (3 * rhombus).astype(jnp.int32), (len(sites) * which).astype(jnp.int32)
    offset = scaled(corners[third], along) + scaled(corners[third + 1], across)
    tried = sites.take(own, mode="clip") + offset
    apart = sites[:, None, None] - tried[None]
    nearest = jnp.sqrt((apart.real**2 + apart.imag**2).min(0))
    is_clear = nearest >= SCENARIOS[layout.scenario].nearest_m
    score = 2 * is_clear.astype(jnp.int32) + (nearest > 0.999 * abs(offset)).astype(jnp.int32)
    chosen = jnp.take_along_axis(tried, score.argmax(0, keepdims=True), 0)[0]
    return jnp.stack([chosen.real, chosen.imag], 1)
