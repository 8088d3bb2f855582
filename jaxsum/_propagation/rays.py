"""From clusters to channel matrices: steps 7 to 11 of 3GPP TR 38.901, section 7.5.

Each cluster has 20 rays, whose four angles are coupled at random. A ray adds

    F_rxᵀ · [[e^jΦ1, √(1/κ)·e^jΦ2], [√(1/κ)·e^jΦ3, e^jΦ4]] · F_tx · (the two arrays' phases)

to a channel, where F are the antennas' vertical and horizontal fields, and κ is its XPR. A drop
fixes all but the four phases Φ, which are the fading.
"""

import functools
import statistics
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.elementary import phasor
from jaxsum._backend.fusion import stored
from jaxsum._backend.planar import Planar
from jaxsum._model.units import amplitude
from jaxsum._propagation.antennas import Panel, column_field, element_gain_db, field_weights
from jaxsum._propagation.clusters import Angles, Clusters, folded
from jaxsum._propagation.parameters import RAY_DELAYS, RAY_OFFSETS
from jaxsum._propagation.seeds import Seed

RAYS = len(RAY_OFFSETS)
XPR_DEVIATIONS = np.array([statistics.NormalDist().inv_cdf((k + 0.5) / RAYS) for k in range(RAYS)])
"""A cluster's rays share out these quantiles of the XPR, so that its mean power is known."""
_COUPLING = 20
_ORDERS = 512


class Rays(NamedTuple):
    """All that a drop fixes of the rays of B links, each `[B, clusters, 20]`."""

    size: Array
    """The amplitude at a port, with the path loss and the port's pattern."""
    leak: Array
    """√(1/κ), and 0 for the direct ray."""
    is_direct: Array
    across: Array
    """The phase from one column to the next, in turns."""
    up: Array
    """The phase from one port of a column to the next."""
    along_handset: Array
    """The phase from a handset's first pair of antennas to its second."""
    along_path: Array
    """The cosine between the ray and the user's motion."""
    delay_s: Array


def rays_of(clusters: Clusters, panel: Panel, azimuth_deg: Array, tilt_deg: Array) -> Rays:
    """The rays from panels with these boresights and tilts, both `[B]`."""
    links, is_direct = clusters.links, clusters.is_direct[:, None]
    dtype, is_split = links.loss_db.dtype, clusters.is_split
    draws = links.seed.series(_COUPLING, clusters.count)

    def shuffled(values: np.ndarray, bits: Array, may_be_split: bool = True) -> Array:
        order = (bits % _ORDERS).astype(jnp.int32) + _ORDERS * (is_split & may_be_split)
        table = jnp.asarray(values[_orders()], dtype)
        return stored(table.at[order].get(mode="promise_in_bounds").swapaxes(1, 2))

    def each_ray(angles: Angles, offsets: Array) -> Array:
        return angles.centre[:, None] + angles.spread[:, None] * offsets

    def wide(by_link: Array) -> Array:
        return by_link[None, None]

    in_order = jnp.asarray(RAY_OFFSETS, dtype)[None, :, None]
    aside = each_ray(clusters.azimuth_of_departure(), in_order) - wide(azimuth_deg)
    below = folded(each_ray(clusters.zenith_of_departure(), shuffled(RAY_OFFSETS, draws.high)))
    arrival = each_ray(clusters.azimuth_of_arrival(), shuffled(RAY_OFFSETS, draws.high >> 16))
    descent = folded(each_ray(clusters.zenith_of_arrival(), shuffled(RAY_OFFSETS, draws.low)))
    xpr_db = wide(clusters.by_state("mu_XPR_db")) + wide(
        clusters.by_state("sigma_XPR_db")
    ) * shuffled(XPR_DEVIATIONS, draws.low >> 16, may_be_split=False)

    level, sine = map(stored, phasor(below / 360))
    rows, (across, down) = panel.rows_per_port, panel.spacing
    size = jnp.sqrt(clusters.power / jnp.where(clusters.is_direct, RAYS**2 * rows, RAYS * rows))
    size = size[:, None] * amplitude(element_gain_db(below, aside) - wide(links.loss_db))
    facing, heading = map(wide, links.user_seed.split(0, 0).uniforms(dtype))
    flat = stored(phasor(descent / 360)[0])
    within = 1e-9 * clusters.by_state("c_DS")[None] * is_split
    found = Rays(
        size=size * column_field(sine, wide(tilt_deg), rows, down),
        leak=jnp.where(is_direct, 0, amplitude(-xpr_db)),
        is_direct=jnp.broadcast_to(is_direct, size.shape).astype(dtype),
        across=across * level * phasor(aside / 360)[1],
        up=-down * rows * sine,
        along_handset=0.5 * flat * phasor(arrival / 360 - facing)[1],
        along_path=flat * phasor(arrival / 360 - heading)[0],
        delay_s=clusters.delay_s[:, None]
        + within[:, None] * jnp.asarray(RAY_DELAYS, dtype)[None, :, None],
    )
    by_link = Rays._make(stored(jnp.moveaxis(stored(x), -1, 0)) for x in found)
    return by_link._replace(is_direct=by_link.is_direct > 0)


@functools.cache
def _orders() -> np.ndarray:
    """Random orders of the rays, `[2·512, 20]`. The later half keep each ray in its sub-cluster."""
    keys = np.random.PCG64(38_901).random_raw((2, _ORDERS, RAYS)) / 2.0**64
    grouped = np.argsort(keys[1] + 10 * RAY_DELAYS, 1)
    return np.vstack([np.argsort(keys[0], 1), grouped[:, np.argsort(np.argsort(RAY_DELAYS))]])


def _cosine(turns: Array) -> Array:
    return phasor(turns)[0]


def steering(rays: Rays, panel: Panel, user_antennas: int) -> Array:
    """Each ray's amplitude between the places of both arrays, `[B, clusters, 20, 2·H·Q]`.

    The last axis has the real and the imaginary part, for each of a handset's H pairs of antennas,
    for each of the panel's Q ports of one polarisation.
    """
    shape = 2, max(1, user_antennas // 2), panel.columns, panel.ports_per_column
    part, pair, column, port = np.indices(shape, rays.size.dtype).reshape(4, 1, 1, 1, -1)
    turns = column * rays.across[..., None] + port * rays.up[..., None]
    turns += pair * rays.along_handset[..., None] - part / 4
    return stored(rays.size[..., None] * _cosine(turns))


def scattering(rays: Rays, seed: Seed, turns: Array | None = None) -> Array:
    """The four entries of each ray's matrix, each in two parts, `[B, S, 8, clusters·20]`.

    Args:
        seed: `[B, S]`, which decides the phases Φ of S samples.
        turns: `[B, S, clusters·20]`, a further phase from the user's motion or the frequency.
    """
    is_direct, leak = (x.reshape(len(x), 1, 1, -1) for x in (rays.is_direct, rays.leak))
    entry, part = np.indices((4, 2), leak.dtype).reshape(2, 1, 1, 8, 1)
    # The direct ray fills its cluster with equal copies, and its horizontal field is reversed.
    ray = jnp.where(is_direct, 0, 1 + jnp.arange(leak.shape[-1])[None, None, None])
    own = Seed(*(x[..., None, None] for x in seed)).split(0, ray)
    first, second = map(stored, own.uniforms(leak.dtype))
    drawn = jnp.where((entry < 2) | is_direct, first, second)
    # Each number's lower 12 bits are a second phase.
    drawn *= jnp.where((entry % 2 == 1) & ~is_direct, 2.0**11, 1)
    phase = drawn - jnp.floor(drawn) + jnp.where(is_direct & (entry == 3), 0.5, 0) - part / 4
    phase += 0 if turns is None else turns[:, :, None]
    return stored(jnp.where((entry == 1) | (entry == 2), leak, 1) * _cosine(phase))


def summed(
    scattered: Array, steered: Array, panel: Panel, user_antennas: int, groups: int
) -> Planar:
    """The sums of the rays, `[B, groups, S, N, M]`: in 1 group, or in one for each cluster."""
    links, samples = scattered.shape[:2]
    left = scattered.reshape(links, 8 * samples, groups, -1)
    right = steered.reshape(links, groups, -1, steered.shape[-1])
    sums = jnp.einsum("bigr,bgrj->bgij", left, right, precision="highest")
    # By the matrix's row and column, both factors' parts, the handset's pair, and the port.
    sums = sums.reshape(links, groups, samples, 2, 2, 2, 2, max(1, user_antennas // 2), -1)
    part = functools.partial(_part, sums)
    fields = Planar(part(0, 0) - part(1, 1), part(0, 1) + part(1, 0))
    handset, base = field_weights(panel, user_antennas)

    def at_antennas(field: Array) -> Array:
        received = jnp.moveaxis(field[:, :, :, : len(handset)], -2, 3)[..., None, :, :]
        weights = base.astype(field.dtype).reshape(1, 1, 1, 1, 1, -1, 2, 1)
        both = received * weights
        return (both[..., 0, :] + both[..., 1, :]).reshape(*sums.shape[:3], -1, panel.ports)

    return fields.each(at_antennas)


def _part(sums: Array, of_matrix: int, of_steering: int) -> Array:
    return sums[..., of_matrix, of_steering, :, :]


def mean_polarisation_gain(clusters: Clusters, panel: Panel, user_antennas: int) -> Array:
    """`[clusters, *links]`: the share of a ray's power that passes between two antennas."""
    handset, base = (np.square(x).mean(0) for x in field_weights(panel, user_antennas))
    alike = float(handset @ base)
    table = clusters.table
    xpr_db = table["mu_XPR_db"][:, None] + table["sigma_XPR_db"][:, None] * XPR_DEVIATIONS
    scattered = alike + (1 - alike) * (10 ** (-xpr_db / 10)).mean(1)
    return jnp.where(clusters.is_direct, alike, clusters.by_state(scattered)[None])
