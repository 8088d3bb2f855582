"""The trapezoid rule on nodes that are even in log x, with those below all users in closed form.

Far below every user the tails are 1, and the nodes there add up to the rate itself. What the tails
lack of 1 falls smoothly there, so its sum follows from the first few nodes. Where the step divides
log 2, the nodes form ladders x, 2x, 4x, on which one exponential is the square of the last.
"""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._exact.formulas.quadrature import SINGLE_TOLERANCE, poisson_terms, step_and_reach

_EULER_MACLAURIN = np.array([5777, 5469, 291, -17, 0]) / 5760
"""The nodes below the first give the rate at the `edge`, less these parts of the first five."""
_EXTRAPOLATED = 5
_MOST_LACKING = 1.3e-3
_ROUNDING = 1e-7


@dataclasses.dataclass(frozen=True, eq=False)
class Lattice:
    """A static table of ladders for float32, in units of a scenario's anchor."""

    levels: np.ndarray
    """`[ladders]`, that of each one's lowest rung."""
    rungs: int
    step: float
    beyond: np.ndarray
    """The first nodes' further weight, in steps, which stands for the nodes before them."""
    abreast: int
    """How many ladders interleave."""
    lowest_fading: float
    """A user of scale c is resolved if the anchor is at most c times this."""
    highest_fading: float

    def is_plain(self, rung: int) -> bool:
        """Whether this rung has the `weights` 1 and 0 on every ladder."""
        return rung * self.abreast >= len(self.beyond)

    def weights(self, ladder: Array, rung: int) -> tuple[Array, Array]:
        """In steps: a node's own, and that which the closed form gives it for tails of 1."""
        weight, counted = jnp.ones_like(ladder), jnp.zeros_like(ladder)
        for node, more in enumerate(self.beyond):
            above, place = divmod(node, self.abreast)
            if above % self.rungs == rung:
                is_it = ladder == above // self.rungs * self.abreast + place
                weight = jnp.where(is_it, float(1 + more), weight)
                counted = jnp.where(is_it, float(more + _EULER_MACLAURIN[node]), counted)
        return weight, counted

    @property
    def edge(self) -> float:
        """The level up to which the rate is taken in closed form."""
        return math.exp(1.5 * self.step)

    def count(self, largest_scale: Array) -> Array:
        """Ladders needed by a scenario whose largest scale, in anchors, is this."""
        steps = (jnp.log(largest_scale) + math.log(self.highest_fading)) / self.step
        blocks = 1 + jnp.floor(steps / (self.abreast * self.rungs)).astype(jnp.int32)
        return jnp.clip(self.abreast * blocks, self.abreast, len(self.levels))


@functools.cache
def make_lattice(rivals: int, antennas: int, beamformer: str, span: float, rungs: int) -> Lattice:
    """For the best of `rivals` users, with scales up to `span` anchors."""
    step, highest = step_and_reach(rivals, antennas, SINGLE_TOLERANCE, of_density=False)
    abreast = math.ceil(math.log(2) / step) if rungs > 1 else 1
    step = math.log(2) / abreast if rungs > 1 else step
    blocks = math.ceil(math.log(span * highest) / step / (abreast * rungs))
    lowest, beyond = _extrapolation(rivals, antennas, beamformer, step)
    first_nodes = np.add.outer(abreast * rungs * np.arange(blocks), np.arange(abreast)).ravel()
    return Lattice(np.exp(step * first_nodes), rungs, step, beyond, abreast, lowest, highest)


def _rising(x: np.ndarray, snr: np.ndarray, antennas: int) -> np.ndarray:
    return np.asarray(x / (1 + x) / np.log1p(snr * antennas))


def _levelling(x: np.ndarray, snr: np.ndarray, antennas: int) -> np.ndarray:
    return np.asarray(np.log1p(x) / (1 + x) / np.log1p(snr * antennas / (1 + snr)))


_GROWTHS = {"zf": [_rising], "mrt": [_rising, _levelling]}
"""The extremes of x·u′(x), relative to the rate at a mean SNR."""


def _extrapolation(
    rivals: int, antennas: int, beamformer: str, step: float
) -> tuple[float, np.ndarray]:
    """The highest first node, and weights on the first nodes that stand for all nodes before.

    They are fitted to what the tails lack of 1, for equal users at any SNR.
    """
    below = math.ceil(10 / step)
    places, snr = np.arange(-below, _EXTRAPOLATED), np.geomspace(1e-3, 1e4, 20)[:, None, None]
    z = np.geomspace(0.01, antennas, 400)
    first = float(z[1 - sum(poisson_terms(z, antennas)) < _MOST_LACKING][-1])
    while True:
        z = first * np.exp(step * (places - np.array([0, 0.5, 1, 2, 4])[:, None]))
        above = np.minimum(sum(poisson_terms(z, antennas)), 1)
        slopes = step * np.concatenate([x(snr * z, snr, antennas) for x in _GROWTHS[beamformer]])
        # A user alone, and the second of n when about one of them passes.
        lacking = [(1 - above / n) ** n - (1 - 1 / n) ** n for n in {1, min(2, rivals), rivals}]
        terms = np.reshape([x * slopes for x in lacking], (-1, len(places)))
        known, wanted = terms[:, below:], terms[:, :below].sum(1)
        # Large weights would magnify the tails' rounding.
        damping = (_ROUNDING * step) ** 2 * len(terms) * np.eye(_EXTRAPOLATED)
        weights = np.linalg.solve(known.T @ known + damping, known.T @ wanted)
        if abs(known @ weights - wanted).max() < SINGLE_TOLERANCE:
            return first, weights
        first *= math.exp(-step / 2)
