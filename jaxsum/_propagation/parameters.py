"""The cluster model's parameters, as 3GPP TR 38.901 V19.2 tabulates them in section 7.5.

The names are the standard's. DS is the delay spread, ASD and ZSD are the spreads in azimuth and
zenith at departure, ASA and ZSA those at arrival, SF is the shadowing, K the Rician factor, and XPR
the ratio of co-polar to cross-polar power. A link is in one of three states: line of sight (LOS),
none (NLOS), or outdoor to indoor (O2I).
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.elementary import arctangent, exponential, logarithm

LOS, NLOS, O2I = range(3)
LARGE_SCALE = ("SF", "K", "DS", "ASD", "ASA", "ZSD", "ZSA")
"""The order in which their correlations are applied."""

RAY_OFFSETS = np.outer(
    [0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551], [1, -1]
).ravel()
"""Table 7.5-3: each ray's angle from its cluster's, for a spread of 1."""
RAY_DELAYS = np.repeat([0, 1.28, 2.56, 1.28, 0], [8, 4, 4, 2, 2])
"""Table 7.5-5: each ray's delay within the two strongest clusters, for a spread of 1."""

_COLUMNS = {"umi": slice(0, 3), "uma": slice(3, 6), "rma": slice(6, 9)}
_ = 0.0  # Not applicable.

# fmt: off
_CORRELATIONS = {
    #                      UMi                  UMa                  RMa
    #                LOS   NLOS   O2I     LOS   NLOS   O2I     LOS    NLOS   O2I
    ("ASD", "DS"):  ( 0.5,  0.0,  0.4,    0.4,  0.4,  0.4,    0.0,  -0.4,   0.0),
    ("ASA", "DS"):  ( 0.8,  0.4,  0.4,    0.8,  0.6,  0.4,    0.0,   0.0,   0.0),
    ("ASA", "SF"):  (-0.4, -0.4,  0.0,   -0.5,  0.0,  0.0,    0.0,   0.0,   0.0),
    ("ASD", "SF"):  (-0.5,  0.0,  0.2,   -0.5, -0.6,  0.2,    0.0,   0.6,   0.0),
    ("DS", "SF"):   (-0.4, -0.7, -0.5,   -0.4, -0.4, -0.5,   -0.5,  -0.5,   0.0),
    ("ASD", "ASA"): ( 0.4,  0.0,  0.0,    0.0,  0.4,  0.0,    0.0,   0.0,  -0.7),
    ("ASD", "K"):   (-0.2,    _,    _,    0.0,    _,    _,    0.0,     _,     _),
    ("ASA", "K"):   (-0.3,    _,    _,   -0.2,    _,    _,    0.0,     _,     _),
    ("DS", "K"):    (-0.7,    _,    _,   -0.4,    _,    _,    0.0,     _,     _),
    ("SF", "K"):    ( 0.5,    _,    _,    0.0,    _,    _,    0.0,     _,     _),
    ("ZSD", "SF"):  ( 0.0,  0.0,  0.0,    0.0,  0.0,  0.0,    0.01, -0.04,  0.0),
    ("ZSA", "SF"):  ( 0.0,  0.0,  0.0,   -0.8, -0.4,  0.0,   -0.17, -0.25,  0.0),
    ("ZSA", "K"):   ( 0.0,    _,    _,    0.0,    _,    _,   -0.02,    _,     _),
    ("ZSD", "DS"):  ( 0.0, -0.5, -0.6,   -0.2, -0.5, -0.6,   -0.05, -0.10,  0.0),
    ("ZSA", "DS"):  ( 0.2,  0.0, -0.2,    0.0,  0.0, -0.2,    0.27, -0.40,  0.0),
    ("ZSD", "ASD"): ( 0.5,  0.5, -0.2,    0.5,  0.5, -0.2,    0.73,  0.42,  0.66),
    ("ZSA", "ASD"): ( 0.3,  0.5,  0.0,    0.0, -0.1,  0.0,   -0.14, -0.27,  0.47),
    ("ZSD", "ASA"): ( 0.0,  0.0,  0.0,   -0.3,  0.0,  0.0,   -0.20, -0.18, -0.55),
    ("ZSA", "ASA"): ( 0.0,  0.2,  0.5,    0.4,  0.0,  0.5,    0.24,  0.26, -0.22),
    ("ZSD", "ZSA"): ( 0.0,  0.0,  0.5,    0.0,  0.0,  0.5,   -0.07, -0.27,  0.0),
}
_CLUSTERS = {
    #                        UMi                     UMa                     RMa
    #                LOS    NLOS   O2I       LOS    NLOS   O2I       LOS    NLOS   O2I
    "clusters":     (12,    19,    12,       12,    20,    12,       11,    10,    10),
    "r_tau":        (3.0,   2.1,   2.2,      2.5,   2.3,   2.2,      3.8,   1.7,   1.7),
    "zeta_db":      (3,     3,     4,        3,     3,     4,        3,     3,     3),
    "mu_K_db":      (9,     _,     _,        9,     _,     _,        7,     _,     _),
    "sigma_K_db":   (5,     _,     _,        3.5,   _,     _,        4,     _,     _),
    "mu_XPR_db":    (9,     8,     9,        8,     7,     9,        12,    7,     7),
    "sigma_XPR_db": (3,     3,     5,        4,     3,     5,        4,     3,     3),
    "c_ASD":        (3,     10,    5,        3.58,  1.8,   1.8,      2,     2,     2),
    "c_ASA":        (17,    22,    8,        11,    15,    8,        3,     3,     3),
    "c_ZSA":        (7,     7,     3,        7,     7,     3,        3,     3,     3),
    "C_phi":        (1.146, 1.273, 1.146,    1.146, 1.289, 1.146,    1.123, 1.090, 1.090),
    "C_theta":      (1.104, 1.184, 1.104,    1.104, 1.178, 1.104,    1.031, 0.957, 0.957),
}


def spreads(scenario: str, ghz: Array) -> dict[str, tuple[Any, Any, Any]]:
    """The mean and the deviation of each spread's log10, in seconds or degrees, and c_DS in ns."""
    if scenario == "umi":
        f = log10(1 + jnp.maximum(ghz, 2))
        return {
            #             LOS                 NLOS               O2I
            "mu_DS":     (-0.18 * f - 7.28,   -0.22 * f - 6.87,  -6.62),
            "sigma_DS":  (0.39,               0.19 * f + 0.22,   0.32),
            "mu_ASD":    (-0.05 * f + 1.21,   -0.24 * f + 1.54,  1.25),
            "sigma_ASD": (0.08 * f + 0.29,    0.10 * f + 0.33,   0.42),
            "mu_ASA":    (-0.07 * f + 1.66,   -0.07 * f + 1.76,  1.76),
            "sigma_ASA": (0.021 * f + 0.26,   0.05 * f + 0.27,   0.16),
            "mu_ZSA":    (-0.11 * f + 0.81,   -0.03 * f + 0.92,  1.01),
            "sigma_ZSA": (-0.03 * f + 0.29,   -0.05 * f + 0.35,  0.43),
            "c_DS":      (5,                  11,                11),
        }
    if scenario == "uma":
        f = log10(jnp.maximum(ghz, 6))
        within = jnp.maximum(0.25, 6.5622 - 3.4084 * f)
        return {
            #             LOS                    NLOS                  O2I
            "mu_DS":     (-0.0794 * f - 7.067,   -0.134 * f - 6.47,    -6.62),
            "sigma_DS":  (0.026 * f + 0.57,      0.39,                 0.32),
            "mu_ASD":    (0.92,                  1.09,                 0.58),
            "sigma_ASD": (0.31,                  0.44,                 0.70),
            "mu_ASA":    (1.76,                  -0.25 * f + 2.04,     1.76),
            "sigma_ASA": (0.19,                  -0.03 * f + 0.17,     0.16),
            "mu_ZSA":    (0.96,                  -0.2856 * f + 1.445,  1.01),
            "sigma_ZSA": (0.15,                  0.17,                 0.43),
            "c_DS":      (within,                within,               11),
        }
    return {
        #             LOS    NLOS   O2I
        "mu_DS":     (-7.49, -7.43, -7.47),
        "sigma_DS":  (0.55,  0.48,  0.24),
        "mu_ASD":    (0.90,  0.95,  0.67),
        "sigma_ASD": (0.38,  0.45,  0.18),
        "mu_ASA":    (1.52,  1.52,  1.66),
        "sigma_ASA": (0.24,  0.13,  0.21),
        "mu_ZSA":    (0.47,  0.58,  0.93),
        "sigma_ZSA": (0.40,  0.37,  0.22),
        "c_DS":      (3.91,  3.91,  3.91),
    }
# fmt: on


def table(scenario: str) -> dict[str, np.ndarray]:
    """What no carrier changes in Tables 7.5-2, 7.5-4 and 7.5-6, each as `[LOS, NLOS, O2I]`."""
    return {name: np.array(row[_COLUMNS[scenario]], float) for name, row in _CLUSTERS.items()}


def correlation_roots(scenario: str) -> np.ndarray:
    """`[7, 7, 3]`: in each state, the Cholesky factor of the correlations of `LARGE_SCALE`."""
    matrices = np.stack([np.eye(len(LARGE_SCALE))] * 3)
    for names, row in _CORRELATIONS.items():
        i, j = map(LARGE_SCALE.index, names)
        matrices[:, i, j] = matrices[:, j, i] = row[_COLUMNS[scenario]]
    return np.moveaxis(np.linalg.cholesky(matrices), 0, -1)


def zenith_of_departure(
    scenario: str, ghz: Array, distance_m: Array, base_m: Array, user_m: Array, in_sight: Array
) -> tuple[Array, Any, Array]:
    """Tables 7.5-7 to 7.5-9: the mean and deviation of log10 ZSD, and the zenith's offset in °.

    Indoors, UMa and UMi follow the outdoor part's line of sight. RMa's O2I row is its NLOS row.
    """
    km, raised = distance_m / 1000, user_m - 1.5
    if scenario == "uma":
        f = log10(jnp.maximum(ghz, 6))
        mean = jnp.maximum(-0.5, -2.1 * km - 0.01 * raised + jnp.where(in_sight, 0.75, 0.9))
        deviation: Any = jnp.where(in_sight, 0.40, 0.49)
        exponent = (0.208 * f - 0.782) * log10(jnp.maximum(25, distance_m)) - 0.13 * f + 2.03
        offset = 7.66 * f - 5.96 - exp10(exponent - 0.07 * raised)
    elif scenario == "umi":
        seen = jnp.maximum(-0.21, -14.8 * km + 0.01 * abs(user_m - base_m) + 0.83)
        hidden = jnp.maximum(-0.5, -3.1 * km + 0.01 * jnp.maximum(user_m - base_m, 0) + 0.2)
        mean, deviation = jnp.where(in_sight, seen, hidden), 0.35
        offset = -exp10(-1.5 * log10(jnp.maximum(10, distance_m)) + 3.3)
    else:
        slope = jnp.where(in_sight, -0.17 * km + 0.22, -0.19 * km + 0.28)
        mean, deviation = jnp.maximum(-1, slope - 0.01 * raised), jnp.where(in_sight, 0.34, 0.30)
        offset = jnp.rad2deg(arctangent(31.5 / distance_m) - arctangent(33.5 / distance_m))
    return mean, deviation, jnp.where(in_sight, 0, offset)


def log10(x: Array) -> Array:
    """The logarithm of positive numbers. XLA's own is not vectorised on a CPU."""
    return logarithm(x) * (1 / math.log(10))


def exp10(x: Array) -> Array:
    """10^x, for results that are normal numbers."""
    return exponential(x, math.log(10))
