"""Each user's coverage, and the throughput by rank, where groups are served.

Given a user's rank, its fading z and its share β / n are independent. So the characteristic
function φ of log(z·β / n) is a sum over the ranks of two factors: the transform of z at that rank
(`rivals.py`), and that of β / n under the chances W of equation (7). Equation (11) of
docs/model.md inverts it. J counts roots, F frequencies, and T levels of SINR.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.fusion import stored
from jaxsum._backend.planar import Planar
from jaxsum._backend.series import sum_over_table
from jaxsum._exact.coverage.inversion import Inversion, as_chance, log_level
from jaxsum._exact.coverage.rivals import (
    Windows,
    lay_windows,
    mass_at_roots,
    root_table,
    window_length,
)
from jaxsum._exact.coverage.transform import Band, place_for_band
from jaxsum._exact.groups.chain import make_mixture
from jaxsum._exact.groups.rates import GroupCurve
from jaxsum._exact.groups.zf_gain import Group, Warp
from jaxsum._model.arguments import Scenarios
from jaxsum._model.choices import Model

T = TypeVar("T")


class GroupCoverage:
    """A chunk of scenarios, whose φ is a sum over the roots of `rivals.py`."""

    def __init__(self, scenarios: Scenarios, model: Model, rough: bool = False) -> None:
        assert scenarios.sinr_db is not None
        self._alpha, self._model, self._users = scenarios.alpha, model, len(scenarios.gains)
        cell, quadrature, self._band = place_for_band(scenarios, model, rough)
        self._present, self._rule = cell.present, quadrature.rule
        self._table = zf_transforms(self._band, Group.of(model))
        is_there = scenarios.gains > 0
        self._windows, fading = lay_windows(cell.scales, is_there, self._rule, model.antennas)
        log_snr = jnp.log(jnp.maximum(cell.snr, 1e-30)).T
        levels, origin = log_level(scenarios.sinr_db).T, stored(log_snr + jnp.log(fading))
        self._inversion = Inversion.of(self._band, levels, log_snr, origin)

    def by_user(self) -> Array:
        """Each user's coverage at each level, `[K, T, B]`."""
        return jnp.moveaxis(as_chance(self._inversion.invert(self._phi)), 0, -1)

    def shares(self) -> Array:
        """`[K, B]`, the chance of being served at all."""
        return as_chance(self._phi.real[..., 0].T)

    def curve(self, steps: Array) -> GroupCurve:
        """The throughput of a table whose rate rises by these `steps`, `[T, B]`."""
        worth = self._inversion.weights_of(steps.T).each(stored)

        def by_rank(transform: Planar, to_ranks: Array, worth: Planar) -> Array:
            pooled = (transform * worth[:, :, None]).each(lambda x: x.sum(1))
            both = jnp.concatenate([pooled.real, -pooled.imag], -1)
            return jnp.einsum("jr,bjf->rfb", to_ranks, both, precision="highest")

        found = self._in_rank_order(self._over_roots(by_rank, worth))
        return GroupCurve(found, self._present, *self._table, self._model, 1.0)

    @functools.cached_property
    def _phi(self) -> Planar:
        """`[B, K, F]`, about each user's first node."""

        def by_user(transform: Planar, to_ranks: Array, loss: Array) -> Planar:
            loss = jnp.einsum("jr,brf->bjf", to_ranks, loss, precision="highest")
            return _sum_of_products(transform, Planar(*jnp.split(loss[:, None], 2, -1)))

        given = self._alpha, self._present.number, self._users, *self._table, self._model
        loss = self._in_rank_order(make_mixture(*given).weights)
        return self._over_roots(by_user, stored(jnp.moveaxis(loss, -1, 0)))

    def _over_roots(self, term: Callable[[Planar, Array, Any], T], given: Any) -> T:
        """Σ `term(transform, to_ranks, given)` over the real and imaginary parts of all roots.

        For a block of J roots, the transform of each user's density is `[B, K, J, F]`, and
        `to_ranks`, `[J, K]`, takes values at the roots to the polynomial's coefficients.
        """
        rule, dtype = self._rule, self._alpha.dtype
        turns = np.outer(rule.step * np.arange(window_length(rule)), self._band.cycles)

        def transform(samples: Array) -> Planar:
            waves = Planar.constant(np.exp(2j * np.pi * turns), dtype)
            return waves.each(lambda x: jnp.matmul(samples, x, precision="highest"))

        def of_block(block: Array, inputs: tuple[Windows, Any]) -> T:
            mass, to_ranks = mass_at_roots(inputs[0], block, rule)
            real = term(transform(mass.real), to_ranks.real, inputs[1])
            imag = term(transform(mass.imag), to_ranks.imag, inputs[1])
            both: T = jax.tree.map(jnp.add, real, imag)
            return both

        table, inputs = root_table(self._users, dtype), (self._windows, given)
        width = self._windows.mass.size
        return sum_over_table(of_block, table, None, inputs, per_iteration=1, width=width)

    def _in_rank_order(self, by_rank: Array) -> Array:
        """`[K, ..., B]`. The nodes rank by fading, so a ranking by chance averages over ranks."""
        if self._model.scheme != "rus":
            return by_rank
        ranks = jnp.arange(self._users, dtype=by_rank.dtype)[:, None, None]
        is_there = ranks < self._present.number[None, None]
        mean = jnp.where(is_there, by_rank, 0).sum(0) * self._present.share[None]
        return jnp.where(is_there, mean[None], 0)


def _sum_of_products(left: Planar, right: Planar) -> Planar:
    parts = (jnp.unstack(x, axis=2) for x in (left.real, left.imag, right.real, right.imag))
    return functools.reduce(
        operator.add, (Planar(a, b) * Planar(c, d) for a, b, c, d in zip(*parts, strict=True))
    )


@functools.cache
def zf_transforms(band: Band, group: Group) -> tuple[np.ndarray, Warp]:
    """E[(β / n)^iω] as Chebyshev series in α, `[positions, 2F, D]`, with the real parts first."""
    is_single = band.negligible > 1e-8
    tolerance, thresholds, knee = (1e-5, 96, 1e-3) if is_single else (1e-7, 192, 1e-5)
    # A smaller slack would put β below the band's window, where the series wraps around.
    warp = Warp(max(band.negligible, tolerance / 100), 4 / group.antennas, knee)
    s = 2j * np.pi * band.cycles
    series = warp.series_of_moments(s, thresholds, group)
    # The fading's own transform falls at least this fast, and an error here meets it.
    felt = abs(band.weights) * band.negligible ** ((abs(s) * band.refine / (2 * band.width)) ** 2)
    sizes = (abs(series) @ felt).max(1)
    series = series[: 1 + np.flatnonzero(sizes > tolerance)[-1]].transpose(1, 2, 0)
    return np.concatenate([series.real, series.imag], 1), warp
