"""A link's spreads and clusters: steps 4 to 7 of 3GPP TR 38.901, section 7.5.

The large-scale parameters are log-normal, and correlated with each other and with the link's
shadowing. A cluster's delay is exponential, its power falls with that delay, and its angles lie the
farther from the straight line the weaker it is. All draws come from the link's own seed.

Arrays are `[clusters, *links]`. A state with fewer clusters has the power 0 in the rest, and the
last place holds the direct ray of a link with line of sight.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.elementary import arctangent, logarithm
from jaxsum._backend.fusion import stored
from jaxsum._propagation import parameters
from jaxsum._propagation.large_scale import Paths
from jaxsum._propagation.parameters import LARGE_SCALE, LOS, NLOS, O2I, exp10

_LARGE_SCALE, _DELAYS, _SHADOWING, _ANGLES = range(4)
_WIDEST_DEG = {"ASD": 104, "ASA": 104, "ZSD": 52, "ZSA": 52}
_WEAKEST = 10**-2.5
_LOS_SCALING = {
    "delay": (0.7705, -0.0433, 0.0002, 0.000017),
    "C_phi": (1.1035, -0.028, -0.002, 0.0001),
    "C_theta": (1.3086, 0.0339, -0.0077, 0.0002),
}
"""The polynomials in K, in dB, of equations 7.5-3, 7.5-10 and 7.5-15."""


class Angles(NamedTuple):
    """One of the four angles of each cluster, in degrees."""

    centre: Array
    spread: Array
    """The spread of the cluster's rays. 0 for the direct ray."""


class Clusters:
    """The clusters of some links. Each part is drawn when it is asked for."""

    def __init__(self, links: Paths, scenario: str) -> None:
        self.links, self._scenario, self._dtype = links, scenario, links.loss_db.dtype
        spreads = parameters.spreads(scenario, links.carrier_ghz)
        self.table: dict[str, Any] = {**parameters.table(scenario), **spreads}
        self._is_los = links.in_sight & ~links.indoor
        self.count = cluster_places(scenario)
        self._index = jnp.arange(self.count, dtype=self._dtype).reshape(
            -1, *[1] * links.loss_db.ndim
        )
        self.is_direct = self._is_los[None] & (self._index == self.count - 1)

    def by_state(self, values: str | np.ndarray) -> Array:
        """A row of the standard's table, for each link."""
        listed = self.table[values] if isinstance(values, str) else values
        row = [jnp.asarray(value, self._dtype) for value in listed]
        return jnp.where(self.links.indoor, row[O2I], jnp.where(self._is_los, row[LOS], row[NLOS]))

    @functools.cached_property
    def _deviations(self) -> dict[str, Any]:
        """The correlated standard normals. The standard counts shadowing as a gain, not a loss."""
        pairs = self.links.seed.series(_LARGE_SCALE, 3).normals(self._dtype)
        white = [-self.links.shadowing, *(x for part in pairs for x in stored(part))]
        roots = parameters.correlation_roots(self._scenario)
        return {
            name: sum(self.by_state(x) * white[j] for j, x in enumerate(row) if x.any())
            for name, row in zip(LARGE_SCALE, roots, strict=True)
        }

    @functools.cached_property
    def _departure(self) -> tuple[Array, Array, Array]:
        links = self.links
        in_sight = self._is_los if self._scenario == "rma" else links.in_sight
        geometry = links.distance_m, links.base_m, links.user_m, in_sight
        return parameters.zenith_of_departure(self._scenario, links.carrier_ghz, *geometry)

    @functools.cached_property
    def k_db(self) -> Array:
        """The Rician factor, where there is line of sight."""
        return stored(
            self.by_state("mu_K_db") + self.by_state("sigma_K_db") * self._deviations["K"]
        )

    def spread(self, name: str) -> Array:
        """Each link's "DS" in seconds, or its "ASD", "ASA", "ZSD" or "ZSA" in degrees."""
        if name == "ZSD":
            mean, deviation, _ = self._departure
        else:
            mean, deviation = self.by_state(f"mu_{name}"), self.by_state(f"sigma_{name}")
        spread = exp10(mean + deviation * self._deviations[name])
        return stored(jnp.minimum(spread, _WIDEST_DEG.get(name, math.inf)))

    def _scaling(self, name: str) -> Array:
        """The factor that keeps a spread as drawn, though the direct ray takes power."""
        cubic = jnp.polyval(jnp.asarray(_LOS_SCALING[name][::-1], self._dtype), self.k_db)
        return jnp.where(self._is_los, jnp.maximum(cubic, 0.05), 1)  # The fit fails far out.

    @functools.cached_property
    def _order(self) -> Array:
        """Sorted exponentials less their least. The gap below the k-th of N has the rate N − k."""
        uniform = self.links.seed.series(_DELAYS, self.count).uniforms(self._dtype)[0]
        left = jnp.maximum(self.by_state("clusters")[None] - self._index, 1)
        gaps = jnp.where(self._index > 0, -logarithm(uniform) / left, 0)
        running = np.tri(self.count, dtype=self._dtype)
        return jnp.tensordot(running, gaps, 1, precision="highest")

    @functools.cached_property
    def _scattered(self) -> Array:
        """Equation 7.5-6: the powers without the direct ray, and without those 25 dB down."""
        normal = self.links.seed.series(_SHADOWING, self.count).normals(self._dtype)[0]
        decay = (self.by_state("r_tau")[None] - 1) * self._order / math.log(10)
        power = exp10(jnp.maximum(-decay - self.by_state("zeta_db")[None] * normal / 10, -30))
        power = stored(jnp.where(self._index < self.by_state("clusters")[None], power, 0))
        is_kept = power >= _WEAKEST * power.max(0, keepdims=True)
        return jnp.where(is_kept, power / power.sum(0, keepdims=True), 0)

    @functools.cached_property
    def _direct(self) -> Array:
        """`[1, *links]`, the direct ray's share of the power."""
        return stored(jnp.where(self._is_los, 1 / (1 + exp10(-self.k_db / 10)), 0))[None]

    @functools.cached_property
    def power(self) -> Array:
        """Each cluster's share of the link's power."""
        return jnp.where(self.is_direct, self._direct, (1 - self._direct) * self._scattered)

    @property
    def is_split(self) -> Array:
        """Whether a cluster is one of the two strongest, whose rays have three delays."""
        power = self._scattered
        second = jnp.where(power == power.max(0, keepdims=True), 0, power).max(0, keepdims=True)
        return (power >= second) & (power > 0)

    @property
    def delay_s(self) -> Array:
        """Equations 7.5-1 to 7.5-4."""
        scale = self.by_state("r_tau") * self.spread("DS") / self._scaling("delay")
        return jnp.where(self.is_direct, 0, scale[None] * self._order)

    @functools.cached_property
    def _weakness(self) -> Array:
        """−ln(P_n / max P_n), where the direct ray counts with the first cluster (7.5-8)."""
        power = (1 - self._direct) * self._scattered + jnp.where(self._index == 0, self._direct, 0)
        power = stored(jnp.maximum(power, 1e-20))
        return stored(jnp.maximum(logarithm(power.max(0, keepdims=True)) - logarithm(power), 0))

    def _around(self, name: str, line_deg: Array, size: Array, rays_deg: Array) -> Angles:
        """Angles whose distance from the straight line is about `size` times the link's spread."""
        purpose = _ANGLES + LARGE_SCALE.index(name)
        seed = self.links.seed.series(purpose, self.count)
        offset = stored(seed.sign(self._dtype) * size + seed.normals(self._dtype)[0] / 7)
        offset -= jnp.where(self._is_los, offset[0], 0)[None]
        centre = line_deg[None] + jnp.where(self.is_direct, 0, offset * self.spread(name)[None])
        return Angles(stored(centre), jnp.where(self.is_direct, 0, stored(rays_deg)[None]))

    def _azimuths(self, name: str, line_deg: Array) -> Angles:
        """Equations 7.5-9 to 7.5-13."""
        scale = stored((2 / 1.4) / (self.by_state("C_phi") * self._scaling("C_phi")))
        size = scale[None] * jnp.sqrt(jax.lax.stop_gradient(self._weakness))
        return self._around(name, line_deg, size, self.by_state(f"c_{name}"))

    def _zeniths(self, name: str, line_deg: Array, rays_deg: Array) -> Angles:
        """Equations 7.5-14 to 7.5-20, counted downwards from the horizon."""
        scale = stored(1 / (self.by_state("C_theta") * self._scaling("C_theta")))
        return self._around(name, line_deg, scale[None] * self._weakness, rays_deg)

    @property
    def _line_below_deg(self) -> Array:
        links = self.links
        return jnp.rad2deg(arctangent((links.base_m - links.user_m) / links.distance_m))

    def azimuth_of_departure(self) -> Angles:
        """The clusters' azimuths at the base station, anticlockwise from east."""
        return self._azimuths("ASD", self.links.bearing_deg)

    def azimuth_of_arrival(self) -> Angles:
        """The clusters' azimuths at the user, anticlockwise from east."""
        return self._azimuths("ASA", self.links.bearing_deg + 180)

    def zenith_of_departure(self) -> Angles:
        """The clusters' angles below the horizon, at the base station."""
        mean, _, offset = self._departure
        return self._zeniths("ZSD", stored(self._line_below_deg + offset), 3 / 8 * exp10(mean))

    def zenith_of_arrival(self) -> Angles:
        """Below the horizon. Indoors, rays arrive around the horizon itself."""
        line = jnp.where(self.links.indoor, 0, -self._line_below_deg)
        return self._zeniths("ZSA", line, self.by_state("c_ZSA"))


def cluster_places(scenario: str) -> int:
    """The most clusters of any state, with the direct ray as one."""
    return int((parameters.table(scenario)["clusters"] + (np.arange(3) == LOS)).max())


def folded(below_deg: Array) -> Array:
    """A ray that passes a pole comes back on the same azimuth, as the standard has it."""
    wrapped = below_deg + 90 - 360 * jnp.round((below_deg + 90) / 360)
    return abs(wrapped) - 90
