"""The table, in NumPy. The moments of y = z·β / n are a sum over the ranks r:

    E[y^p; served] = Σ_r E[z^p; rank r] · Σ_(i,n) W[r, i, n] · E[(β / n)^p in place i of n]

W is equation (7) of docs/model.md. Only the first factor depends on the layers' gains.
"""

import functools
import math
import threading
from typing import NamedTuple

import numpy as np

from jaxsum._backend.compile_cache import load_or_make
from jaxsum._backend.threads import once_for_each
from jaxsum._exact.common.quadrature import make_even_rule
from jaxsum._exact.common.ranking import rivals_in
from jaxsum._exact.groups.zf_gain import Group, positions, zf_moments
from jaxsum._exact.lookup.thresholds import piece_ends, tabulated_bounds
from jaxsum._exact.splines.table import SplineTable
from jaxsum._exact.splines.transforms import Link, Transform
from jaxsum._model.choices import MOST_SERVED_EXACTLY, Model

SHARPEST = Model("cus", "zf", MOST_SERVED_EXACTLY, MOST_SERVED_EXACTLY, "span")
"""The model that needs the most thresholds. All others are padded to its shapes."""


class Tabulation:
    """One model's table. Each size of cell is filled in when it is first asked for."""

    def __init__(
        self, model: Model, users: int, layer_gains: tuple[float, ...], link: Link | None
    ) -> None:
        layers, ranks = len(layer_gains), users * len(layer_gains)
        self._groups = groups = _groups_of(model, ranks, link)
        z, transform = groups.fadings, groups.transform
        ranking = _ranks_by_chance if model.scheme == "rus" else _ranks_by_fading
        self._ranks = ranking(z, np.array(layer_gains), users, model.antennas)

        spare = max(len(piece_ends(ranks, SHARPEST)) - len(groups.ends), 0)
        ends = np.append(groups.ends, 2 + np.arange(spare))
        thresholds, knots = len(tabulated_bounds(ends)), len(transform.splines)
        self._table = SplineTable(
            np.zeros((users + 1, layers, knots, thresholds), np.float32),
            np.zeros((users + 1, thresholds), np.float32),
            transform.rate_splines(groups.waves.sum(0)[None])[:, 0].astype(np.float32),
            transform.knots,
            ends.astype(np.float32),
        )
        self._filled, self._lock = 0, threading.Lock()

    def up_to(self, crowd: int) -> SplineTable:
        """The table, which holds for cells of at most so many users."""
        with self._lock:
            for size in range(self._filled + 1, crowd + 1):
                self._fill(size)
                self._filled = size
        return self._table

    def _fill(self, size: int) -> None:
        ranks = self._ranks[size - 1]
        shares = self._groups.moments_among(len(ranks))
        fading = (ranks @ self._groups.waves).astype(shares.dtype)
        moments = np.stack([(shares * own[None]).sum(1) for own in fading.swapaxes(0, 1)])
        self._table.rates[size, ..., : len(shares)] = self._groups.transform.rate_splines(moments)
        self._table.shares[size, : len(shares)] = moments[..., 0].real.sum(0)


class _Groups(NamedTuple):
    """Who is served with whom, at A thresholds, in cells of up to R layers."""

    transform: Transform
    ends: np.ndarray
    joining: np.ndarray
    """`[A, R, positions]`, the chance that rank r is served in place i."""
    final: np.ndarray
    """`[A, R, positions]`, the chance that 0, 1, ... later ranks take the set from i users to n."""
    moments: np.ndarray
    """`[A, positions, F]`, those of β / n."""
    fadings: np.ndarray
    """`[Z]`, the nodes z of the integral over a layer's fading."""
    waves: np.ndarray
    """`[Z, F]`, z^p times the chance of each node."""

    def moments_among(self, ranks: int) -> np.ndarray:
        """`[A, ranks, F]`: E[(β / n)^p; served] for each of so many ranks."""
        chances = self.joining[:, :ranks] * self.final[:, ranks - 1 :: -1]
        return np.asarray(chances @ self.moments.view(chances.dtype)).view(self.moments.dtype)


@functools.partial(once_for_each, most=16)
def _groups_of(model: Model, ranks: int, link: Link | None) -> _Groups:
    return load_or_make(_make_groups, model, ranks, link)


def _make_groups(model: Model, ranks: int, link: Link | None) -> _Groups:
    transform, ends = Transform.of(model, ranks, link), piece_ends(ranks, model)
    bounds, dtype = tabulated_bounds(ends), transform.splines.dtype
    whole, excess = zf_moments(transform.powers, -np.log1p(-bounds[1:-1]), Group.of(model))
    # At α = 0 only a lone user is served, whose β is 1 at any α.
    moments = whole + np.pad(excess, ((1, 1), (0, 0), (0, 0)))
    joining, final = _chances(bounds, ranks, model)
    # Products of smaller chances would be subnormal, and very slow.
    joining, final = (
        (x * (x > 1e-15)).astype(transform.splines.real.dtype) for x in (joining, final)
    )
    rule = make_even_rule(
        rivals_in(ranks, model), model.antennas, model.max_users, np.float32, 1.0, True, 1.5
    )
    z = rule.fadings
    mass = rule.step * model.antennas * _poisson(z, model.antennas + 1)[-1]
    waves = mass[:, None] * z[:, None] ** transform.powers
    return _Groups(transform, ends, joining, final, moments.astype(dtype), z, waves)


def _chances(bounds: np.ndarray, ranks: int, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The two factors of W, by the Markov chain of `groups/chain.py`."""
    trials, (place, size) = model.antennas - 1, positions(model.max_users)
    hits = [math.comb(trials, k) * bounds**k * (1 - bounds) ** (trials - k) for k in range(trials)]
    failing = np.cumsum([0 * bounds, *hits[: model.max_users - 1]], 0)
    failing = np.vstack([failing, np.ones_like(bounds)]).T  # A full set takes nobody.
    passing = 1 - failing
    served = np.eye(1, model.max_users) * np.ones_like(bounds)[:, None]
    joining, final = [], [(size == place) * np.ones_like(bounds)[:, None]]
    for _ in range(ranks):
        joins = served * passing[:, :-1]
        joining.append(joins[:, place - 1])
        served = served * failing[:, :-1] + _one_more(joins)
        grows = _one_more(final[-1]) * passing[:, size - 1] * (size > place)
        final.append(final[-1] * failing[:, size] + grows)
    return np.stack(joining, 1), np.stack(final[:-1], 1)


def _one_more(by_number: np.ndarray) -> np.ndarray:
    return np.pad(by_number[:, :-1], ((0, 0), (1, 0)))


def _poisson(mean: np.ndarray, count: int) -> np.ndarray:
    """The chances of 0 to `count` − 1 events, along a new first axis."""
    return np.cumprod([np.exp(-mean), *(mean / events for events in range(1, count))], 0)


def _ranks_by_fading(
    z: np.ndarray, layer_gains: np.ndarray, users: int, antennas: int
) -> list[np.ndarray]:
    """Among 1 to K users, `[ranks, L, z]`: the chance of each rank for a layer with fading z."""
    layers = len(layer_gains)
    levels = (layer_gains[None] / layer_gains[:, None])[..., None] * z  # By rival, and then own.
    above = _poisson(levels, antennas).sum(0).clip(max=1)
    own_user = above * (1 - np.eye(layers))[..., None]  # A layer is not its own rival.
    chances, found = np.ones((1, layers, len(z))), []
    for user in range(users):
        for rival in above if user else own_user:
            passed = chances * rival
            chances = np.vstack([chances - passed, 0 * passed[:1]])
            chances[1:] += passed
        chances = chances[: layers * (user + 1)]
        found.append(chances * (chances > 1e-15))
    return found


def _ranks_by_chance(
    z: np.ndarray, layer_gains: np.ndarray, users: int, _antennas: int
) -> list[np.ndarray]:
    """The same under `rus`, where every rank is as likely."""
    layers = len(layer_gains)
    sizes = layers * np.arange(1, users + 1)
    return [np.full((ranks, layers, len(z)), 1 / ranks) for ranks in sizes]
