"""The frequencies at which characteristic functions are taken, and the nodes that resolve them.

A served user's SINR is snr·g·e^X, with X = log(z·β / n): z is its fading, β the share that the
beamformer leaves it, and n the number served. Coverage has kinks in z and in β, but φ, the
characteristic function of X, is a product of two smooth integrals, one over each. `inversion.py`
turns φ into coverage, by equation (11) of docs/model.md.
"""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsum._exact.common.placement import UserCell, place_by_user
from jaxsum._exact.common.quadrature import (
    Quadrature,
    lowest_fading,
    make_even_rule,
)
from jaxsum._exact.common.ranking import rivals_in
from jaxsum._model.arguments import Scenarios
from jaxsum._model.choices import Model
from jaxsum._model.power import power_rule


@dataclasses.dataclass(frozen=True, eq=False)
class Band:
    """The frequencies and the window of the series, for one model, size of cell and precision."""

    cycles: np.ndarray
    """`[F]`, ω / 2π. The first is 0."""
    weights: np.ndarray
    """`[F]`, complex. The series is the real part of Σ weight·φ(ω)·exp(−iωx)."""
    low: float
    """X lies above this, but for a `negligible` chance."""
    high: float
    """X lies below this."""
    depth: float
    """−log β is at most this, but for a `negligible` chance."""
    negligible: float
    refine: float
    """Nodes to a step of the even rule. The shortest wave of the series has two."""

    @property
    def width(self) -> float:
        """The highest angular frequency, Ω."""
        return float(2 * math.pi * self.cycles[-1])


@functools.cache
def make_band(users: int, model: Model, dtype: Any) -> Band:
    """The band that keeps errors to a tenth of the promise."""
    antennas, served = model.antennas, max(model.max_users, 2)
    rule = make_even_rule(rivals_in(users, model), antennas, served, dtype, 1.0, of_density=True)
    negligible = 1e-6 if dtype == jnp.float32 else 1e-10
    # With no test, zero forcing keeps a Beta(M − n + 1, n − 1). MRT's β may be uniform near 0.
    order = antennas - served + 1 if model.beamformer == "zf" else 1
    ways = math.comb(antennas - 1, order) if model.beamformer == "zf" else 1
    depth = math.log(ways / negligible) / order
    share = power_rule(model).power_share(served)
    low, high = math.log(rule.lowest_fading * share) - depth, math.log(1.2 * rule.highest_fading)
    refine, count = 2.0, math.ceil((high - low) / rule.step)
    if model.serves_groups:
        # Their promise is looser. z·β is at worst Gamma(order), and whole vectors are faster.
        refine, low = 1.5, math.log(lowest_fading(order, negligible) * share)
        count = math.ceil((high - low) * refine / (2 * rule.step)) | 7
        low = high - 2 * count * rule.step / refine
    index = np.arange(count) + 0.5
    cycles, weights = np.append(0, index / (high - low)), np.append(0.5, -1j / (np.pi * index))
    return Band(cycles, weights, low, high, depth, negligible, refine)


def place_for_band(
    scenarios: Scenarios, model: Model, rough: bool = False
) -> tuple[UserCell, Quadrature, Band]:
    """Even nodes, and their band. `rough` gives the accuracy of float32, whatever the precision."""
    users, dtype = len(scenarios.gains), jnp.dtype("float32") if rough else scenarios.gains.dtype
    band, size = make_band(users, model, dtype), (model.antennas, max(model.max_users, 2))
    rule = functools.partial(make_even_rule, rivals_in(users, model), *size, refine=band.refine)
    return *place_by_user(scenarios, model, dtype, rule), band
