"""A tail probability from the characteristic function, by Gil-Pelaez's series.

Let X = log(z·β / n), so that a served user's SINR is snr·g·e^X. Within the tolerance, X lies in a
window of length L, and its density holds no frequency above some Ω. Then for any x in the window,

    P(served, X > x) = φ(0) / 2 + Σ Im[φ(ω_j)·exp(−i·ω_j·x)] / (π·(j + ½)),   ω_j = 2π·(j + ½) / L.

φ is a product of the fading's transform and the loss's, and neither has a kink to resolve.
"""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsum._exact.formulas.quadrature import make_even_rule
from jaxsum._model.choices import Model


@dataclasses.dataclass(frozen=True, eq=False)
class Band:
    """That of one model, number of users and precision."""

    cycles: np.ndarray
    """`[F]`, ω / 2π. The first is 0."""
    weights: np.ndarray
    """`[F]`, complex. The series is the real part of Σ weight·φ(ω)·exp(−iωx)."""
    low: float
    high: float
    depth: float
    """−log β is at most this, but for a `negligible` chance."""
    negligible: float

    @property
    def width(self) -> float:
        """Ω."""
        return float(2 * math.pi * self.cycles[-1])


def rivals_in(users: int, model: Model) -> int:
    """How many users compete by their fading, which sharpens its distribution."""
    return 1 if model.scheme == "rus" else users


@functools.cache
def make_band(users: int, model: Model, dtype: Any) -> Band:
    """With errors of a tenth of the promise for pairs."""
    antennas, served = model.antennas, max(model.max_users, 2)
    rule = make_even_rule(rivals_in(users, model), antennas, served, dtype, 1.0, of_density=True)
    negligible = 1e-6 if dtype == jnp.float32 else 1e-10
    # With no test, zero forcing keeps a Beta(M − n + 1, n − 1). MRT's β may be uniform near 0.
    order = antennas - served + 1 if model.beamformer == "zf" else 1
    ways = math.comb(antennas - 1, order) if model.beamformer == "zf" else 1
    depth = math.log(ways / negligible) / order
    low, high = math.log(rule.lowest_fading / served) - depth, math.log(1.2 * rule.highest_fading)
    index = np.arange(math.ceil((high - low) / rule.step)) + 0.5
    cycles, weights = np.append(0, index / (high - low)), np.append(0.5, -1j / (np.pi * index))
    return Band(cycles, weights, low, high, depth, negligible)
