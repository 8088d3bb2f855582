"""Each user's coverage, and the throughput by rank, where groups are served."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._exact.common.polynomials import chebyshev_points
from jaxsum._exact.coverage.transform import (
    Band,
    as_chance,
    even_nodes,
    fading_transform,
    invert,
    throughput_weights,
)
from jaxsum._exact.groups.chain import make_mixture
from jaxsum._exact.groups.ranks import rivals_under
from jaxsum._exact.groups.rates import GroupCurve
from jaxsum._exact.groups.zf_gain import Warp, zf_moments
from jaxsum._model.arguments import Scenarios
from jaxsum._model.choices import Model


class GroupCoverage:
    """The transforms of a chunk of scenarios by user and rank. They do not depend on α."""

    def __init__(self, scenarios: Scenarios, model: Model, rough: bool = False) -> None:
        self._alpha, self._model = scenarios.alpha, model
        self._lattice = lattice = even_nodes(scenarios, model, rough)
        self._table = _zf_transforms(lattice.band, model.antennas, model.max_users)
        present, by_rank = lattice.cell.present, rivals_under(model)
        self._by_rank = fading_transform(lattice, by_rank, present, model.antennas)

    def by_user(self) -> Array:
        """`[K, T, B]`."""
        phi = self._mixed()
        return as_chance(invert(self._lattice, [(phi, jnp.ones_like(phi[:, :1]))]))

    def shares(self) -> Array:
        """`[K, B]`, the chance of being served at all."""
        return self._mixed()[0].real

    def curve(self, steps: Array) -> GroupCurve:
        """The throughput of a table whose rate rises by these `steps`, `[T, B]`."""
        worth = throughput_weights(self._lattice, steps)
        by_rank = (self._by_rank * worth[:, :, None]).sum(1).swapaxes(0, 1)
        by_rank = jnp.concatenate([by_rank.real, -by_rank.imag], 1)
        return GroupCurve(by_rank, self._lattice.cell.present, *self._table, self._model, 1.0)

    def _mixed(self) -> Array:
        """`[F, K, B]`, φ."""
        present, users = self._lattice.cell.present.number, self._by_rank.shape[1]
        weights = make_mixture(self._alpha, present, users, *self._table, self._model).weights
        loss = lax.complex(*jnp.split(weights, 2, 1)).swapaxes(0, 1)
        return (self._by_rank * loss[:, None]).sum(2)


@functools.cache
def _zf_transforms(band: Band, antennas: int, max_users: int) -> tuple[np.ndarray, Warp]:
    """`[positions, 2F, D]`, the real parts and then the imaginary ones."""
    tolerance, thresholds = (1e-5, 96) if band.negligible > 1e-8 else (1e-7, 192)
    warp = Warp(tolerance / 100, 4 / antennas)
    points, to_series = chebyshev_points(thresholds)
    s = 2j * np.pi * band.cycles
    series = np.tensordot(to_series, zf_moments(s, warp.depth(points), antennas, max_users), 1)
    # The fading's own transform falls at least this fast, and an error here meets it.
    felt = abs(band.weights) * band.negligible ** ((abs(s) / band.width) ** 2)
    sizes = (abs(series) @ felt).max(1)
    series = series[: 1 + np.flatnonzero(sizes > tolerance)[-1]].transpose(1, 2, 0)
    return np.concatenate([series.real, series.imag], 1), warp
