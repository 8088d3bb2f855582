"""The large-scale model of 3GPP TR 38.901 V16: line of sight, path loss, walls and shadowing."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.elementary import arctangent
from jaxsum._backend.folds import select
from jaxsum._backend.fusion import stored, stored_rows
from jaxsum._backend.keywords import warn
from jaxsum._model.checks import concrete
from jaxsum._propagation.layouts import SCENARIOS, Layout, Users
from jaxsum._propagation.parameters import log10
from jaxsum._propagation.seeds import Seed

WALLS = ("mixed", "legacy")
LIGHT_M_A_NS = 0.299792458
_SHADOWING_DB = {"uma": (4, 6, 7), "umi": (4, 7.82, 7), "rma": (4, 8, 8)}
"""The standard deviation with line of sight, without it, and indoors."""
_UNHEARD_DB = 300
_BUILDING_M, _STREET_M = 5.0, 20.0
_LEGACY_WALL_DB, _LEGACY_DEPTH_M, _LEGACY_TOP_GHZ = 20, 25, 6


class Paths(NamedTuple):
    """What lies between cells and users, before any antenna. The arrays broadcast."""

    distance_m: Array
    """The distance along the ground."""
    bearing_deg: Array
    """The direction from the cell to the user, anticlockwise from east."""
    base_m: Array
    user_m: Array
    indoor: Array
    in_sight: Array
    """Whether the path has line of sight, as far as it lies outdoors."""
    shadowing: Array
    """Standard normal. It is positive for more loss."""
    loss_db: Array
    """The path loss, the walls and the shadowing together."""
    seed: Seed
    """The seed of the link's rays, which the cells of one site share."""
    user_seed: Seed
    """The seed of the way that the handset faces and moves."""
    carrier_ghz: Array


def check_drop(layout: Layout, users: Users) -> None:
    """Refuse a drop that is not the layout's."""
    if users.shadowing.shape[:-1] != layout.sites_m.shape[:1]:
        raise ValueError(
            f"users.shadowing {users.shadowing.shape} is not one drop around the layout's "
            f"{len(layout.sites_m)} sites: use jax.vmap for many drops"
        )


def warn_of_walls(scenario: str, carrier_ghz: Any, walls: str) -> None:
    """Warn where the legacy wall is used beyond its purpose."""
    if walls == "legacy" and scenario == "rma":
        warn("legacy walls have no effect in rma, which has one kind of wall")
    elif walls == "legacy" and concrete(carrier_ghz) is not None and carrier_ghz > _LEGACY_TOP_GHZ:
        warn(f"legacy walls are for up to {_LEGACY_TOP_GHZ} GHz, and too thin at {carrier_ghz:g}")


def _is_covered(scenario: str, carrier_ghz: Any) -> Any:
    return (carrier_ghz >= 0.5) & (carrier_ghz <= SCENARIOS[scenario].highest_ghz)


def check_carrier(scenario: str, carrier_ghz: Any) -> None:
    """Refuse a frequency that the standard does not cover. A traced one gives NaN instead."""
    if np.ndim(carrier_ghz):
        raise ValueError(f"carrier_ghz must be one number, got {carrier_ghz}: use jax.vmap")
    if concrete(carrier_ghz) is not None and not _is_covered(scenario, carrier_ghz):
        highest = SCENARIOS[scenario].highest_ghz
        raise ValueError(
            f"the carrier must lie in [0.5, {highest:g}] GHz for {scenario}, got {carrier_ghz:g}"
        )


def as_carrier(carrier_ghz: Any) -> Any:
    """A checked carrier for a compiled program. As a Python float, it sets no precision."""
    return carrier_ghz if concrete(carrier_ghz) is None else float(carrier_ghz)


def by_cell(layout: Layout, values: Any, dtype: Any) -> Array:
    """One of the layout's arrays as `[C]`, though it may be one value for all."""
    return jnp.broadcast_to(jnp.asarray(values, dtype), len(layout.site))


def links_between(layout: Layout, users: Users, carrier_ghz: Any, walls: str) -> Paths:
    """The links `[C, U]` of a drop."""
    scenario, dtype = layout.scenario, users.place_m.dtype
    site, carrier_ghz = jnp.asarray(layout.site, jnp.int32), jnp.asarray(carrier_ghz, dtype)
    of_cells = functools.partial(stored_rows, index=site)

    east, north = map(stored, _from_nearest_copy(layout, users.place_m))
    distance, user_m = jnp.sqrt(jnp.maximum(east**2 + north**2, 1)), users.height_m[None]
    seed, indoor = Seed.of(users.sight, users.clutter), users.indoor[None]
    if walls == "legacy" and scenario != "rma":  # Table 7.4.3-3 draws a depth for each link.
        depth_m = jnp.where(indoor, _LEGACY_DEPTH_M * seed.split(99, 0).uniforms(dtype)[0], 0)
        walls_db = of_cells(jnp.where(indoor, _LEGACY_WALL_DB + 0.5 * depth_m, 0))
    else:
        depth_m, walls_db = (
            users.depth_m[None],
            stored(penetration_db(scenario, users, carrier_ghz))[None],
        )
    in_sight = users.sight < sight_probability(scenario, distance - depth_m, user_m)
    clutter_m = (
        of_cells(environment_height(distance, user_m, users.clutter))
        if scenario == "uma"
        else jnp.ones((), dtype)
    )
    by_site = distance, _bearing_deg(east, north), users.shadowing, in_sight.astype(dtype)
    distance, bearing, shadowing, sight = map(of_cells, by_site)
    in_sight, words = sight > 0, (x[site] for x in seed)

    base_m = by_cell(layout, layout.height_m, dtype)[:, None]
    loss, is_far = path_loss_db(
        scenario, distance, base_m, user_m, clutter_m, in_sight, carrier_ghz
    )
    seen, hidden, indoors = map(float, _SHADOWING_DB[scenario])
    spread = jnp.where(in_sight, jnp.where(is_far & (scenario == "rma"), 6.0, seen), hidden)
    loss = loss + shadowing * jnp.where(indoor, indoors, spread) + walls_db
    loss += jnp.where(_is_covered(scenario, carrier_ghz), 0, jnp.nan)
    of_user = Seed.of(users.penetration[None], users.sight[:1])
    if layout.regions is not None:
        loss = jnp.where(distance > layout.regions.range_m, _UNHEARD_DB, loss)
    return Paths(
        distance,
        bearing,
        base_m,
        user_m,
        indoor,
        in_sight,
        shadowing,
        stored(loss),
        Seed(*words),
        of_user,
        carrier_ghz,
    )


def _from_nearest_copy(layout: Layout, place_m: Array) -> tuple[Array, Array]:
    """How far east and north each user is of the nearest copy of each site, both `[S, U]`."""
    direct = [place_m[None, :, i] - layout.sites_m[:, i, None] for i in range(2)]
    east, north = (x - y for x, y in zip(direct, layout.wrap_m[0], strict=True))
    for shift in layout.wrap_m[1:]:
        x, y = direct[0] - shift[0], direct[1] - shift[1]
        east, north = select(x**2 + y**2 < east**2 + north**2, (x, y), (east, north))
    return east, north


def _bearing_deg(east: Array, north: Array) -> Array:
    """`arctan2` in degrees. XLA's own is not vectorised on a CPU."""
    slope = north / jnp.where(abs(east) > 1e-6, east, jnp.where(east < 0, -1e-6, 1e-6))
    return jnp.rad2deg(arctangent(slope)) + jnp.where(east < 0, jnp.copysign(180, north), 0)


def _above_the_roofs(distance: Array, user_m: Array) -> Array:
    """UMa's C(d, h), which grows for a user above 13 m."""
    reach = jnp.where(distance > 18, 1.25 * (distance / 100) ** 3 * jnp.exp(-distance / 150), 0)
    return stored((jnp.maximum(user_m - 13, 0) / 10) ** 1.5) * reach


def sight_probability(scenario: str, outdoor_m: Array, user_m: Array) -> Array:
    """The chance of line of sight over this distance outdoors (Table 7.4.2-1)."""
    if scenario == "rma":
        return jnp.exp(-jnp.maximum(outdoor_m - 10, 0) / 1000)
    near = 18 / jnp.maximum(outdoor_m, 18)
    chance = near + jnp.exp(-outdoor_m / (63 if scenario == "uma" else 36)) * (1 - near)
    return chance * (1 + _above_the_roofs(outdoor_m, user_m)) if scenario == "uma" else chance


def environment_height(distance: Array, user_m: Array, uniform: Array) -> Array:
    """UMa's h_E: 1 m, or with the chance C / (1 + C) one of 12, 15, ... m, below the user."""
    odds = _above_the_roofs(distance, user_m)
    within = uniform * (1 + odds) / jnp.maximum(odds, 1e-9)
    return jnp.where(
        within < 1, 12 + 3 * jnp.floor(within * (jnp.floor((user_m - 13.5) / 3) + 1)), 1
    )


def path_loss_db(
    scenario: str,
    distance: Array,
    base_m: Array,
    user_m: Array,
    clutter_m: Array,
    in_sight: Array,
    ghz: Any,
) -> tuple[Array, Array]:
    """The basic path loss at a ground `distance` (Table 7.4.1-1), and where past the break."""
    rise, log_f = (base_m - user_m) ** 2, jnp.log10(ghz)
    log_d = log10(distance**2 + rise) / 2
    if scenario == "rma":
        break_m = 2 * math.pi * base_m * user_m * ghz / LIGHT_M_A_NS
        is_far, log_h, log_b = distance > break_m, math.log10(_BUILDING_M), log10(base_m)
        near_m = jnp.where(is_far, break_m, jnp.sqrt(distance**2 + rise))
        seen: Any = 20 * (math.log10(40 * math.pi / 3) + log_f) - 0.044 * _BUILDING_M**1.72
        seen += (
            (0.03 * _BUILDING_M**1.72 - 20) * log10(near_m) + 0.002 * log_h * near_m + 40 * log_d
        )
        hidden: Any = 161.04 - 7.1 * math.log10(_STREET_M) + 7.5 * log_h + 20 * log_f + 4.97
        hidden += (43.42 - 3.1 * log_b) * (log_d - 3) - 3.2 * log10(11.75 * user_m) ** 2
        hidden -= (24.37 - 3.7 * (_BUILDING_M / base_m) ** 2) * log_b
    else:
        break_m = 4 * jnp.maximum(base_m - clutter_m, 1) * (user_m - clutter_m) * ghz / LIGHT_M_A_NS
        is_far = distance > break_m
        offset, slope = (28.0, 22) if scenario == "uma" else (32.4, 21)
        beyond = (40 - slope) * (log_d - log10(break_m**2 + rise) / 2)
        seen = offset + slope * log_d + 20 * log_f + jnp.where(is_far, beyond, 0)
        if scenario == "uma":
            hidden = 13.54 + 39.08 * log_d + 20 * log_f - 0.6 * (user_m - 1.5)
        else:
            hidden = 22.4 + 35.3 * log_d + 21.3 * log_f - 0.3 * (user_m - 1.5)
    return jnp.where(in_sight, seen, jnp.maximum(seen, hidden)), is_far


def penetration_db(scenario: str, users: Users, ghz: Any) -> Array:
    """`[U]`, the loss into a building (Table 7.4.3-2) or, in RMa, into a car (7.4.3.2)."""
    glass, coated, concrete = (
        10 ** (-x / 10) for x in (2 + 0.2 * ghz, 23 + 0.3 * ghz, 5 + 4 * ghz)
    )
    low = 5 - 10 * jnp.log10(0.3 * glass + 0.7 * concrete) + 4.4 * users.penetration
    high = 5 - 10 * jnp.log10(0.7 * coated + 0.3 * concrete) + 6.5 * users.penetration
    inside = jnp.where(users.high_loss, high, low) + 0.5 * users.depth_m
    return jnp.where(users.indoor, inside, 9 + 5 * users.penetration if scenario == "rma" else 0)
