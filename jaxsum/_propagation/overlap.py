"""How alike two users' channels are at one panel, from the directions in which their rays leave.

With R the covariance of a user's channel over the ports, scaled to a trace of 1, the mean squared
cosine of two users is about tr(R_j·R_k). On a uniform panel R depends only on the lag between two
ports, so that trace is the inner product of two short vectors, the users' signatures.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxsum._backend.batching import map_rows
from jaxsum._backend.elementary import phasor
from jaxsum._backend.folds import sum_of_costly
from jaxsum._backend.fusion import stored
from jaxsum._backend.planar import Planar
from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._propagation.antennas import column_gain, element_gain_db
from jaxsum._propagation.channels import AimedLinks, Radio
from jaxsum._propagation.clusters import Clusters, cluster_places, folded
from jaxsum._propagation.parameters import exp10, table


def signatures(links: AimedLinks, radio: Radio) -> Array:
    """`[..., F]` for some links. The inner product of two is their mean squared cosine."""
    (leaves, structure), panel = jax.tree.flatten(links), radio.panel
    lags = panel.columns * (2 * panel.ports_per_column - 1)

    def of_chunk(chunk: tuple[Array, ...]) -> Array:
        return _signatures(jax.tree.unflatten(structure, chunk), radio)

    result, held = (
        ShapeDtypeStruct((2 * lags,), links.tilt_deg.dtype),
        4 * lags * cluster_places(radio.scenario),
    )
    found: Array = map_rows(
        of_chunk, tuple(leaves), [0] * len(leaves), result, MemoryEstimate(held, held)
    )
    return found


def _signatures(links: AimedLinks, radio: Radio) -> Array:
    """`[F, B]`: the covariance at each lag across and down the panel, in both its parts."""
    panel, clusters = radio.panel, Clusters(links.links, radio.scenario)
    azimuth, below = clusters.azimuth_of_departure(), folded(clusters.zenith_of_departure().centre)
    aside, rows = azimuth.centre - links.azimuth_deg[None], panel.rows_per_port
    (level, sine), (ahead, sideways) = phasor(below / 360), phasor(aside / 360)
    across, down = panel.spacing
    element = exp10(element_gain_db(below, aside) / 10)
    power = stored(clusters.power * column_gain(sine, links.tilt_deg[None], rows, down) * element)

    columns, parts = panel.columns, panel.ports_per_column
    lags = np.arange(columns), np.arange(1 - parts, parts)
    pairs = np.outer(
        (columns - lags[0]) * np.where(lags[0] > 0, 2, 1), parts - abs(lags[1])
    ).ravel()
    scale = np.sqrt(pairs * panel.polarisations).astype(power.dtype) / panel.ports
    column, part = (jnp.asarray(x, power.dtype)[None, :, None] for x in lags)
    # A cluster's own rays blur its phase from column to column.
    blur = column * stored(across * level * ahead * jnp.deg2rad(azimuth.spread))[:, None]
    size = stored(power[:, None] * jnp.exp(-2 * math.pi**2 * blur**2))
    by_column = Planar(*phasor(column * stored(across * level * sideways)[:, None])) * size
    by_part = Planar(*phasor(part * stored(down * rows * sine)[:, None]))
    by_lag = (by_column.each(stored)[:, :, None] * by_part.each(stored)[:, None]).each(
        sum_of_costly
    )
    sums = jnp.concatenate([x.reshape(len(pairs), -1) for x in (by_lag.real, by_lag.imag)])
    return sums * np.tile(scale, 2)[:, None] / power.sum(0)[None]


def polarisation_overlap(radio: Radio) -> float:
    """How much more two links overlap than their signatures say, as those ignore polarisation.

    Handsets with one antenna are all vertical, so most of each link's power, by the scenario's
    cross-polarisation ratio, lies in the same half of a cross-polarised panel's dimensions.
    """
    if radio.user_antennas > 1 or radio.panel.polarisations == 1:
        return 1.0
    xpr_db = table(radio.scenario)["mu_XPR_db"]
    vertical = np.mean(1 / (1 + 10 ** (-xpr_db / 10)))
    return float(2 * (vertical**2 + (1 - vertical) ** 2))
