"""Find every peak of the rate in α that could be the highest, and keep the best.

Searches run in the log-odds of p, the chance of passing the test. There the peaks are about one
unit wide, whatever the SNR and the numbers of users and antennas.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._exact.kernels.curve import Curve
from jaxsum._machine.elementary import is_single
from jaxsum._model.choices import Model


class Point(NamedTuple):
    """A place on the curve of each scenario."""

    odds: Array
    rate: Array


class Bracket(NamedTuple):
    """Three points in order, the middle one highest."""

    low: Point
    best: Point
    high: Point


Refine = Callable[[Curve, Bracket], Point]
"""Climbs to the peak in a bracket."""


def alpha_at(odds: Array, antennas: int) -> Array:
    """The α at which log(p / (1 − p)) is `odds`."""
    return jnp.sqrt(-jnp.expm1(-jax.nn.softplus(odds) / (antennas - 1)))


def choose(condition: Array, chosen: Point, otherwise: Point) -> Point:
    """`where`, for points."""
    return Point(*(jnp.where(condition, x, y) for x, y in zip(chosen, otherwise, strict=True)))


def scan_odds(users: int, model: Model, single: bool) -> np.ndarray:
    """Where to look first. The outermost two stand for α = 0 and α = 1.

    The points are dense where the number of users that pass matters. Beyond, they thin out, and
    stop where no peak could beat the nearer end by the promised tolerance.
    """
    spacing, widest = (1.0, 3.5) if single else (0.6, 1.5)
    start, stop = -math.log(users) - 0.5, 1.5
    dense = np.linspace(start, stop, 1 + round((stop - start) / spacing))
    # Under MRT at high SNR, the best α lets almost nobody pass.
    depth = (6.0 if model.beamformer == "zf" else 10.0) + (0 if single else 3.5)

    def outwards(reach: float) -> np.ndarray:
        steps = np.cumsum(np.minimum(spacing * 1.5 ** np.arange(1, 30), widest))
        return steps[: np.searchsorted(steps, reach) + 2]

    return np.concatenate(
        [start - outwards(depth)[::-1], dense, stop + outwards(7 if single else 12)]
    )


def highest_peak(curve: Curve, refine: Refine, like: Array) -> Point:
    """The global maximum of each scenario's curve. Its odds are infinite at an end."""
    scanned = scan_odds(curve.users, curve.model, is_single(like))
    odds = jnp.asarray(scanned, like.dtype)
    rates = curve.across(alpha_at(odds, curve.model.antennas).at[0].set(0).at[-1].set(1))
    # Rounding must not pass for a peak, nor beat an end that is as good.
    margin = 1 + (5e-7 if is_single(like) else 1e-14)
    ends = [Point(jnp.full_like(like, x), rates[i]) for x, i in ((-jnp.inf, 0), (jnp.inf, -1))]
    best_end = choose(ends[1].rate > margin * ends[0].rate, ends[1], ends[0])

    # A peak rises above its highest scanned point by less than half the drop to a neighbour, or
    # else hides between two points of a shoulder, before a steep fall.
    left, middle, right = rates[:-2], rates[1:-1], rates[2:]
    beyond = rates[np.minimum(np.arange(len(middle)) + 3, len(rates) - 1)]
    ceiling = middle + jnp.maximum((middle - jnp.minimum(left, right)) / 2, (right - beyond) / 4)
    ceilings = jnp.where((middle >= left) & (middle >= right), ceiling, 0)

    def promising(state: tuple[Point, Array]) -> Array:
        best, ceilings = state
        return ceilings.max(0) > margin * best.rate

    def climb_next(state: tuple[Point, Array]) -> tuple[Point, Array]:
        best, ceilings = state
        index = ceilings.argmax(0)
        points = (
            Point(odds[index + i], jnp.take_along_axis(rates, index[None] + i, 0)[0])
            for i in range(3)
        )
        peak = refine(curve, Bracket(*points))
        better = promising(state) & (peak.rate > margin * best.rate)
        done = jnp.arange(len(ceilings))[:, None] == index[None]
        return choose(better, peak, best), jnp.where(done, 0, ceilings)

    return lax.while_loop(lambda state: promising(state).any(), climb_next, (best_end, ceilings))[0]
