"""Channel matrices of 3GPP TR 38.901: independent draws, and their course in time and frequency."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxsum._backend.batching import map_rows
from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._model.checks import check_key, concrete, reject
from jaxsum._model.choices import check_count
from jaxsum._model.conversion import as_numbers
from jaxsum._model.keywords import Numbers
from jaxsum._propagation.antennas import Panel, check_panel
from jaxsum._propagation.clusters import Clusters, cluster_places
from jaxsum._propagation.gains import aims_of, check_radio, gains, ray_gain
from jaxsum._propagation.large_scale import (
    LIGHT_M_A_NS,
    Paths,
    as_carrier,
    check_drop,
    links_between,
)
from jaxsum._propagation.layouts import Layout, Users, as_data
from jaxsum._propagation.rays import RAYS, Rays, rays_of, scattering, steering, summed
from jaxsum._propagation.seeds import Seed

_SAMPLES_AT_ONCE = 32


class Radio(NamedTuple):
    """The static choices that all links share."""

    scenario: str
    panel: Panel
    user_antennas: int

    @property
    def arrays(self) -> tuple[Panel, int]:
        """The antennas at both ends."""
        return self.panel, self.user_antennas


class AimedLinks(NamedTuple):
    """Links, each with its panel's boresight and tilt, and the seed of its fading."""

    links: Paths
    azimuth_deg: Array
    tilt_deg: Array
    fading: Seed

    def rays(self, radio: Radio) -> Rays:
        """For arrays of one axis."""
        clusters = Clusters(self.links, radio.scenario)
        return rays_of(clusters, radio.panel, self.azimuth_deg, self.tilt_deg)

    def gains(self, radio: Radio) -> Array:
        """Each link's mean power gain."""
        return ray_gain(self.links, self.azimuth_deg, self.tilt_deg, *radio)

    def of_cells(self, cell: Array) -> "AimedLinks":
        """Each user's link to its `cell`, `[U]`, out of all links `[C, U]`."""
        own: AimedLinks = jax.tree.map(lambda x: x[cell, jnp.arange(len(cell))], self)
        return own

    def at(self, rows: Array) -> "AimedLinks":
        """Each user's links at these `rows`, `[n, U]`."""
        taken: AimedLinks = jax.tree.map(lambda x: jnp.take_along_axis(x, rows, 0), self)
        return taken


def aimed_links(seed: Seed, layout: Layout, users: Users, ghz: Any, walls: str) -> AimedLinks:
    """All links of a drop, `[C, U]`."""
    links = links_between(layout, users, ghz, walls)
    shape, aim = links.loss_db.shape, aims_of(layout, links.loss_db.dtype)
    whole = AimedLinks(links, *aim, seed.split(*jnp.indices(shape)))
    spread: AimedLinks = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), whole)
    return spread


def channels(
    key: Array,
    layout: Layout,
    users: Users,
    panel: Panel,
    *,
    user_antennas: int = 1,
    draws: int = 1,
    cell: Numbers | None = None,
    carrier_ghz: float = 3.5,
    walls: str = "mixed",
    times_s: Numbers | None = None,
    frequencies_hz: Numbers | None = None,
    speed_kmh: Numbers | None = None,
) -> Array:
    """Each user's channel from one cell, by the cluster model of TR 38.901 V19, section 7.5.

    The drop fixes the rays, and `key` only their phases. So the mean power of an entry is
    `gains(..., panel=panel)`. There is no spatial consistency, and no blockage.

    Args:
        key: One JAX random key.
        layout, users, carrier_ghz, walls: As for `gains`.
        panel: Each cell's array, of M ports.
        user_antennas: N: 1 vertical antenna, 2 that are vertical and horizontal, or 4 in two such
            pairs, half a wavelength apart. Each handset faces its own way.
        draws: Independent draws of the fading.
        cell: One for all or `[U]`, the cell that sends. By default each user's loudest.
        times_s: `[T]`. Within a draw, the channel then follows the user's motion.
        frequencies_hz: `[F]`, from the carrier. Within a draw, it then follows the rays' delays.
        speed_kmh: With `times_s`, one for all or `[U]`, 3 by default. Each has its own heading.

    Returns:
        `[draws, U, N, M]`, complex, with path loss, as in `y = channels @ x`. Times and frequencies
        add their axes after the draws, as in `[draws, T, F, U, N, M]`.

    Example:
        >>> import jax
        >>> from jaxsum import tr38901
        >>> layout, (for_users, for_fading) = tr38901.hex_layout(rings=0), jax.random.split(
        ...     jax.random.key(0))
        >>> users, panel = tr38901.drop(for_users, layout, 10), tr38901.Panel()
        >>> tr38901.channels(for_fading, layout, users, panel, user_antennas=4, draws=8).shape
        (8, 10, 4, 32)
    """
    check_key(key)
    radio, cell = checked_radio(layout, users, panel, user_antennas, cell, carrier_ghz, walls)
    if times_s is None and speed_kmh is not None:
        raise ValueError("speed_kmh has no effect without times_s: pass those too")
    axes = _axis("times_s", times_s), _axis("frequencies_hz", frequencies_hz)
    speed = checked_speeds(3.0 if speed_kmh is None else speed_kmh, users)
    draws = check_count("draws", draws, 1)
    drop = as_data(layout), users, as_carrier(carrier_ghz)
    found: Array = _channels(key, *drop, cell, speed, *axes, draws, radio, walls)
    return found


def checked_radio(
    layout: Layout, users: Users, panel: Any, antennas: Any, cell: Any, ghz: float, walls: str
) -> tuple[Radio, Any]:
    """The radio, and each user's cell."""
    check_drop(layout, users)
    check_radio(layout, ghz, walls, 1, panel := check_panel(panel), antennas)
    radio = Radio(layout.scenario, panel, int(antennas))
    if cell is None:
        heard = gains(
            layout, users, carrier_ghz=ghz, panel=panel, user_antennas=antennas, walls=walls
        )
        return radio, heard.argmax(0)
    cell, cells = cell if isinstance(cell, Array) else np.asarray(cell), len(layout.site)
    if cell.dtype.kind not in "iu" or cell.shape not in ((), users.height_m.shape):
        raise ValueError(
            f"cell must be one whole number, or one for each of {len(users.height_m)} users, "
            f"got {cell.dtype} of shape {cell.shape}"
        )
    if (known := concrete(cell)) is not None:
        reject("cell", known, (known < 0) | (known >= cells), f"The layout has {cells} cells")
    return radio, cell


def _axis(name: str, values: Any) -> Any:
    if values is None:
        return None
    values = as_numbers(name, values)
    if np.ndim(values) != 1 or not len(values):
        raise ValueError(f"{name} must have one axis, got shape {np.shape(values)}: pass a list")
    if (known := concrete(values)) is not None:
        reject(name, known, ~np.isfinite(known), "It must be finite")
        if name == "frequencies_hz":
            advice = "They count from the carrier, and the model holds within 2 GHz of bandwidth"
            reject(name, known, abs(known) > 1e9, advice)
    return values


def checked_speeds(speed_kmh: Any, users: Users) -> Any:
    """A caller's `speed_kmh`, checked."""
    speed = as_numbers("speed_kmh", speed_kmh)
    if np.shape(speed) not in ((), users.height_m.shape):
        raise ValueError(f"speed_kmh {np.shape(speed)} must be one value, or one for each user")
    if (known := concrete(speed)) is not None:
        reject("speed_kmh", known, ~((known >= 0) & (known <= 1000)), "It must lie in [0, 1000]")
    return speed


def doppler_hz(speed_kmh: Array, ghz: Any) -> Array:
    """The wavelengths that a user moves in a second."""
    return speed_kmh / 3.6 * ghz / LIGHT_M_A_NS


@functools.partial(jax.jit, static_argnums=(8, 9, 10))
def _channels(
    key: Array,
    layout: Layout,
    users: Users,
    ghz: Array,
    cell: Array,
    speed_kmh: Array,
    times_s: Array | None,
    frequencies_hz: Array | None,
    draws: int,
    radio: Radio,
    walls: str,
) -> Array:
    cell = jnp.broadcast_to(cell, users.height_m.shape)
    links = aimed_links(Seed.of_key(key), layout, users, ghz, walls).of_cells(cell)
    axes = [jnp.zeros(1) if x is None else x for x in (times_s, frequencies_hz)]
    draw, time, frequency = (
        x.ravel() for x in jnp.meshgrid(jnp.arange(draws), *axes, indexing="ij")
    )
    doppler = jnp.broadcast_to(doppler_hz(speed_kmh, ghz), cell.shape)
    moved = None if times_s is None else time[:, None] * doppler[None]
    found = sample(links, radio, draw, moved, None if frequencies_hz is None else frequency)
    is_known = (cell >= 0) & (cell < len(layout.site))
    found = jnp.where(is_known[None, :, None, None], found, jnp.nan)
    given = (len(x) for x in (times_s, frequencies_hz) if x is not None)
    return found.reshape(draws, *given, *found.shape[1:])


def sample(
    links: AimedLinks,
    radio: Radio,
    draw: Array,
    wavelengths: Array | None = None,
    frequency_hz: Array | None = None,
) -> Array:
    """`[S, U, N, M]`: the channels of links `[U]`, at S samples.

    Args:
        draw: `[S]`, the index of each sample's fading.
        wavelengths: `[S, U]`, how far each user has moved.
        frequency_hz: `[S]`, from the carrier.
    """
    dtype, (users,), count = links.tilt_deg.dtype, links.tilt_deg.shape, len(draw)
    blocks = -(-count // _SAMPLES_AT_ONCE)
    size = -(-count // blocks)

    def in_blocks(values: Array | None) -> Array:
        """`[blocks, U or 1, size]`. The samples of a block share the work on their rays."""
        values = jnp.zeros(count, dtype) if values is None else values
        padded = jnp.pad(values.reshape(count, -1), ((0, blocks * size - count), (0, 0)))
        return padded.reshape(blocks, size, -1).swapaxes(1, 2)

    leaves, structure = jax.tree.flatten(links)

    def sum_of_rays(chunk: tuple[Array, ...]) -> Array:
        own: AimedLinks = jax.tree.unflatten(structure, chunk[3:])
        draw, moved, frequency = (x.T for x in chunk[:3])
        rays, turns = own.rays(radio), None
        if wavelengths is not None or frequency_hz is not None:
            along, delay = (x.reshape(len(x), 1, -1) for x in (rays.along_path, rays.delay_s))
            turns = moved.astype(dtype)[..., None] * along
            turns -= frequency.astype(dtype)[..., None] * delay
        seed = Seed(*(x[:, None] for x in own.fading)).split(0, draw)
        arrays = radio.arrays
        found = summed(scattering(rays, seed, turns), steering(rays, *arrays), *arrays, groups=1)
        return jnp.moveaxis(found.joined()[:, 0], 0, -1)

    shape = size, radio.user_antennas, radio.panel.ports
    result = ShapeDtypeStruct(shape, np.result_type(dtype, np.complex64))
    held = RAYS * cluster_places(radio.scenario) * (16 + 2 * shape[2] + 12 * size)
    arrays = *map(in_blocks, (draw, wavelengths, frequency_hz)), *leaves
    ranks = [1] * 3 + [0] * len(leaves)
    found: Array = map_rows(sum_of_rays, arrays, ranks, result, MemoryEstimate(held // 2, held))
    return found.swapaxes(1, 2).reshape(-1, users, *shape[1:])[:count]
