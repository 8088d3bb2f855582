"""How alike two users' channels are at one panel, from the directions in which their rays leave.

With R the covariance of a user's channel over the ports, scaled to a trace of 1, the mean squared
cosine of two users is about tr(R_j·R_k). On a uniform panel R depends only on the lag between two
ports, so that trace is the inner product of two short vectors, the users' signatures.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.elementary import phasor
from jaxsum._backend.fusion import stored
from jaxsum._propagation.antennas import column_gain, element_gain_db
from jaxsum._propagation.channels import AimedLinks, Radio
from jaxsum._propagation.clusters import Clusters, folded
from jaxsum._propagation.parameters import exp10, table


def signatures(links: AimedLinks, radio: Radio) -> Array:
    """`[U, F]` for links `[U]`. The inner product of two is those users' mean squared cosine."""
    panel, clusters = radio.panel, Clusters(links.links, radio.scenario, radio.carrier_ghz)
    azimuth, below = clusters.azimuth_of_departure(), folded(clusters.zenith_of_departure().centre)
    aside, rows, (across, down) = (
        azimuth.centre - links.azimuth_deg[None],
        panel.rows_per_port,
        panel.spacing,
    )
    (level, sine), (ahead, sideways) = phasor(below / 360), phasor(aside / 360)
    pattern = column_gain(sine, links.tilt_deg[None], rows, down) * exp10(
        element_gain_db(below, aside) / 10
    )
    power = stored(clusters.power * pattern)

    columns, parts = panel.columns, panel.ports_per_column
    lags = np.indices((columns, 2 * parts - 1)).reshape(2, -1) - [[0], [parts - 1]]
    pairs = (columns - lags[0]) * (parts - abs(lags[1])) * np.where(lags[0] > 0, 2, 1)
    scale = np.sqrt(pairs * panel.polarisations).astype(power.dtype) / panel.ports
    column, part = lags.astype(power.dtype)[:, :, None, None]
    turns = (
        column * stored(across * level * sideways)[None] + part * stored(down * rows * sine)[None]
    )
    # A cluster's own rays blur its phase from column to column.
    blur = column * stored(across * level * ahead * jnp.deg2rad(azimuth.spread))[None]
    size = power[None] * jnp.exp(-2 * math.pi**2 * blur**2)
    sums = jnp.concatenate([(size * x).sum(1) for x in phasor(turns)])
    return (sums * np.tile(scale, 2)[:, None] / power.sum(0)[None]).T


def polarisation_overlap(radio: Radio) -> float:
    """How much more two links overlap than their signatures say, as those ignore polarisation.

    Handsets with one antenna are all vertical, so most of each link's power, by the scenario's
    cross-polarisation ratio, lies in the same half of a cross-polarised panel's dimensions.
    """
    if radio.user_antennas > 1 or radio.panel.polarisations == 1:
        return 1.0
    xpr_db = table(radio.scenario, radio.carrier_ghz)["mu_XPR_db"]
    vertical = np.mean(1 / (1 + 10 ** (-xpr_db / 10)))
    return float(2 * (vertical**2 + (1 - vertical) ** 2))
