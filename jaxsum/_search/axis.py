"""The axis along which α is searched: log-odds, in which a peak is about as wide as any other.

For pairs they are the odds of passing the test. A group has a test for each number already served,
so there they are the odds of a = α² itself.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._exact.groups.chain import sharpness_of_tests, width_of_test
from jaxsum._model.choices import Model


class Axis(NamedTuple):
    """Where and how finely to search, for one model, number of users and precision."""

    alpha_at: Callable[[Array], Array]
    """The α at these odds."""
    scan: np.ndarray
    """Where to look first. The outermost two stand for α = 0 and α = 1."""
    margin: float
    """A rate must be this many times another to beat it, or else rounding would pass for a peak."""
    sections: int
    """Golden cuts that narrow a bracket of the scan enough for cubics to finish."""
    landmarks: tuple[float, float, float]
    """The odds of a usual peak, and those at which nearly nobody and nearly everybody passes."""
    flat_top: float | None = None
    """If given, a rate within this factor of the highest is as good, and the smaller α wins."""


def make_axis(users: int, model: Model, single: bool) -> Axis:
    """The axis for a model and a number of users. `single` says that it is for float32."""
    return (_of_groups if model.serves_groups else _of_pairs)(users, model, single)


def for_steps(axis: Axis, model: Model, single: bool) -> Axis:
    """The axis for a link table, whose throughput may level off, or under MRT have corners.

    There each threshold θ makes a corner at α² = 1 / θ, and any of them may be the highest peak.
    """
    spacing = 0.125 if model.beamformer == "mrt" else 0.5
    cuts = np.ceil(np.diff(axis.scan) / spacing).astype(int)
    parts = zip(axis.scan, axis.scan[1:], cuts, strict=False)
    scan = np.concatenate([*(np.linspace(*x, endpoint=False) for x in parts), axis.scan[-1:]])
    noise = (1e-6 if single else 2e-8) * (10 if model.serves_groups else 1)
    sections = (12 if single else 20) if model.beamformer == "mrt" else axis.sections + 2
    return axis._replace(scan=scan, margin=1 + noise, sections=sections, flat_top=1 + 4 * noise)


def alpha_of_pairs(odds: Array, antennas: int) -> Array:
    """The α at which log(p / (1 − p)) is `odds`."""
    return jnp.sqrt(-jnp.expm1(-jax.nn.softplus(odds) / (antennas - 1)))


def _of_pairs(users: int, model: Model, single: bool) -> Axis:
    alpha_at = functools.partial(alpha_of_pairs, antennas=model.antennas)
    spacing = 1.0 if single else 0.6
    start, stop = -math.log(users) - 0.5, 1.5
    dense = np.linspace(start, stop, 1 + round((stop - start) / spacing))
    # Under MRT at high SNR, the best α lets almost nobody pass.
    depth = (6.0 if model.beamformer == "zf" else 10.0) + (0 if single else 3.5)
    scan = _thinning_out(dense, spacing, (depth, 7 if single else 12), 3.5 if single else 1.5)
    # MRT and larger arrays have peaks among the scan's sparse points, in wider brackets.
    is_narrow = (model.beamformer, model.antennas) == ("zf", 2)
    sections = (3 if is_narrow else 6) if single else 12
    landmarks = -0.5 * math.log(users), -3 - math.log(users), 3
    return Axis(alpha_at, scan, 1 + (5e-7 if single else 1e-14), sections, landmarks)


def _of_groups(users: int, model: Model, single: bool) -> Axis:
    """Each further user served may have a peak of its own, so the scan resolves every test."""
    antennas, last = model.antennas, model.max_users - 1

    def spacing(odds: float) -> float:
        return 1 / sharpness_of_tests(odds, users, model)

    middle, width = math.log(last / (antennas - last)), width_of_test(last, antennas)
    dense = [-math.log(users * antennas) - 1]
    while dense[-1] < middle + 2.5 * width:
        dense.append(dense[-1] + spacing(dense[-1]))
    reach = 7.0 if single else 12.0
    scan = _thinning_out(np.array(dense), spacing(dense[-1]), (reach, reach), 1.5)
    landmarks = middle - width, dense[0] - 2, dense[-1]
    margin, sections = (1 + 1e-5, 2) if single else (1 + 1e-8, 6)
    return Axis(lambda odds: jnp.sqrt(jax.nn.sigmoid(odds)), scan, margin, sections, landmarks)


def _thinning_out(
    dense: np.ndarray, spacing: float, reaches: tuple[float, float], widest: float
) -> np.ndarray:
    """`dense`, and on each side ever sparser points, until no peak could beat the nearer end."""
    steps = np.cumsum(np.minimum(spacing * 1.5 ** np.arange(1, 30), widest))
    down, up = (steps[: np.searchsorted(steps, reach) + 2] for reach in reaches)
    return np.concatenate([dense[0] - down[::-1], dense, dense[-1] + up])
