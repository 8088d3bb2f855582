"""The large-scale model of 3GPP TR 38.901 V16: path loss, penetration, shadowing and antennas."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.elementary import logarithm, phasor
from jaxsum._backend.folds import select
from jaxsum._model.choices import check_count
from jaxsum._model.units import amplitude
from jaxsum._propagation.layouts import SCENARIOS, Layout, Users, check_cells

_LIGHT_M_A_NS = 0.299792458
_SHADOWING_DB = {"uma": (4, 6, 7), "umi": (4, 7.82, 7), "rma": (4, 8, 8)}
"""The standard deviation with line of sight, without it, and indoors."""
_BUILDING_M, _STREET_M = 5.0, 20.0


def gains(layout: Layout, users: Users, *, carrier_ghz: float = 3.5, rows: int = 1) -> Array:
    """The mean power gain from each cell to each user, linear, `[C, U]`. It has no fast fading.

    Args:
        layout: The gains are differentiable in its heights, azimuths and tilts.
        users: From `drop`, on a layout with the same sites.
        carrier_ghz: From 0.5 to 100, or in RMa to 30. It is static.
        rows: The elements of a column, half a wavelength apart, that act as one antenna. Their
            phases make the tilt, so with one row the tilt has no effect.

    Example:
        >>> import jax
        >>> from jaxsum import tr38901
        >>> layout = tr38901.hex_layout(rings=1)
        >>> tr38901.gains(layout, tr38901.drop(jax.random.key(0), layout, 210), rows=8).shape
        (21, 210)
    """
    check_carrier(layout.scenario, carrier_ghz)
    check_cells(layout.scenario, layout.height_m, layout.tilt_deg)
    if users.shadowing.shape[:-1] != layout.sites_m.shape[:1]:
        raise ValueError(
            f"users.shadowing {users.shadowing.shape} is not one drop around the layout's "
            f"{len(layout.sites_m)} sites: use jax.vmap for many drops"
        )
    found: Array = _gains(layout, users, float(carrier_ghz), check_count("rows", rows, 1, 64))
    return found


def check_carrier(scenario: str, carrier_ghz: float) -> None:
    """Refuse a frequency that the standard does not cover."""
    if not 0.5 <= carrier_ghz <= (highest := SCENARIOS[scenario].highest_ghz):
        raise ValueError(
            f"the carrier must lie in [0.5, {highest:g}] GHz for {scenario}, got {carrier_ghz:g}"
        )


@functools.partial(jax.jit, static_argnums=(2, 3))
def _gains(layout: Layout, users: Users, carrier_ghz: float, rows: int) -> Array:
    site, scenario, dtype = np.array(layout.site), layout.scenario, users.place_m.dtype
    height, azimuth, tilt = (
        jnp.broadcast_to(jnp.asarray(x, dtype), site.shape)[:, None]
        for x in (layout.height_m, layout.azimuth_deg, layout.tilt_deg)
    )
    east, north = _from_nearest_copy(layout, users.place_m)
    distance, user_m = jnp.sqrt(jnp.maximum(east**2 + north**2, 1)), users.height_m[None]
    in_sight = users.sight < sight_probability(scenario, distance - users.depth_m[None], user_m)
    clutter_m = (
        environment_height(distance, user_m, users.clutter)[site]
        if scenario == "uma"
        else jnp.ones((), dtype)
    )
    bearing = jnp.rad2deg(jnp.arctan2(north, east))
    distance, in_sight, bearing, shadowing = (
        x[site] for x in (distance, in_sight, bearing, users.shadowing)
    )

    loss, is_far = path_loss_db(
        scenario, distance, height, user_m, clutter_m, in_sight, carrier_ghz
    )
    seen, hidden, indoors = map(float, _SHADOWING_DB[scenario])
    spread = jnp.where(in_sight, jnp.where(is_far & (scenario == "rma"), 6.0, seen), hidden)
    loss += shadowing * jnp.where(users.indoor[None], indoors, spread)
    loss += penetration_db(scenario, users, carrier_ghz)[None]

    below = jnp.arctan((height - user_m) / distance)
    gain_db = element_gain_db(jnp.rad2deg(below), bearing - azimuth) - loss
    sine = (height - user_m) * lax.rsqrt(distance**2 + (height - user_m) ** 2)
    return amplitude(gain_db) ** 2 * column_gain(sine, tilt, rows)


def _from_nearest_copy(layout: Layout, place_m: Array) -> tuple[Array, Array]:
    """How far east and north each user is of the nearest copy of each site, both `[S, U]`."""
    direct = [place_m[None, :, i] - layout.sites_m[:, i, None] for i in range(2)]
    east, north = (x - y for x, y in zip(direct, layout.wrap_m[0], strict=True))
    for shift in layout.wrap_m[1:]:
        x, y = direct[0] - shift[0], direct[1] - shift[1]
        east, north = select(x**2 + y**2 < east**2 + north**2, (x, y), (east, north))
    return east, north


def _log10(x: Array) -> Array:
    return logarithm(x) * (1 / math.log(10))


def _above_the_roofs(distance: Array, user_m: Array) -> Array:
    """UMa's C(d, h), which grows for a user above 13 m."""
    reach = jnp.where(distance > 18, 1.25 * (distance / 100) ** 3 * jnp.exp(-distance / 150), 0)
    return (jnp.maximum(user_m - 13, 0) / 10) ** 1.5 * reach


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
    ghz: float,
) -> tuple[Array, Array]:
    """The basic path loss at a ground `distance` (Table 7.4.1-1), and where past the break."""
    rise, log_f = (base_m - user_m) ** 2, math.log10(ghz)
    log_d = _log10(distance**2 + rise) / 2
    if scenario == "rma":
        break_m = 2 * math.pi * base_m * user_m * ghz / _LIGHT_M_A_NS
        is_far, log_h, log_b = distance > break_m, math.log10(_BUILDING_M), _log10(base_m)
        near_m = jnp.where(is_far, break_m, jnp.sqrt(distance**2 + rise))
        seen: Any = 20 * math.log10(40 * math.pi * ghz / 3) - 0.044 * _BUILDING_M**1.72
        seen += (
            (0.03 * _BUILDING_M**1.72 - 20) * _log10(near_m) + 0.002 * log_h * near_m + 40 * log_d
        )
        hidden: Any = 161.04 - 7.1 * math.log10(_STREET_M) + 7.5 * log_h + 20 * log_f + 4.97
        hidden += (43.42 - 3.1 * log_b) * (log_d - 3) - 3.2 * _log10(11.75 * user_m) ** 2
        hidden -= (24.37 - 3.7 * (_BUILDING_M / base_m) ** 2) * log_b
    else:
        break_m = (
            4 * jnp.maximum(base_m - clutter_m, 1) * (user_m - clutter_m) * ghz / _LIGHT_M_A_NS
        )
        is_far = distance > break_m
        offset, slope = (28.0, 22) if scenario == "uma" else (32.4, 21)
        beyond = (40 - slope) * (log_d - _log10(break_m**2 + rise) / 2)
        seen = offset + slope * log_d + 20 * log_f + jnp.where(is_far, beyond, 0)
        if scenario == "uma":
            hidden = 13.54 + 39.08 * log_d + 20 * log_f - 0.6 * (user_m - 1.5)
        else:
            hidden = 22.4 + 35.3 * log_d + 21.3 * log_f - 0.3 * (user_m - 1.5)
    return jnp.where(in_sight, seen, jnp.maximum(seen, hidden)), is_far


def penetration_db(scenario: str, users: Users, ghz: float) -> Array:
    """`[U]`, the loss into a building (Table 7.4.3-2) or, in RMa, into a car (7.4.3.2)."""
    glass, coated, concrete = (
        10 ** (-x / 10) for x in (2 + 0.2 * ghz, 23 + 0.3 * ghz, 5 + 4 * ghz)
    )
    low = 5 - 10 * math.log10(0.3 * glass + 0.7 * concrete) + 4.4 * users.penetration
    high = 5 - 10 * math.log10(0.7 * coated + 0.3 * concrete) + 6.5 * users.penetration
    inside = jnp.where(users.high_loss, high, low) + 0.5 * users.depth_m
    return jnp.where(users.indoor, inside, 9 + 5 * users.penetration if scenario == "rma" else 0)


def element_gain_db(below_deg: Array, aside_deg: Array) -> Array:
    """One element's gain in dBi, at these angles from its boresight (Table 7.3-1)."""
    aside_deg -= 360 * jnp.round(aside_deg / 360)
    return 8 - jnp.minimum(12 * (below_deg**2 + aside_deg**2) / 65**2, 30)


def column_gain(sine_below: Array, tilt_deg: Array, rows: int) -> Array:
    """The power gain of a column, sin²(N·x) / (N·sin² x), by a recurrence that has no 0/0."""
    cosine = phasor((sine_below - jnp.sin(jnp.deg2rad(tilt_deg))) / 4)[0]
    before, ratio = jnp.zeros_like(cosine), jnp.ones_like(cosine)
    for _ in range(rows - 1):
        before, ratio = ratio, 2 * cosine * ratio - before
    return ratio**2 / rows + 1e-9  # An exact null would read as an absent user.
