"""The numbers c that describe z·β / n, and the weights v that turn them into a rate.

Given a layer's rank, its fading z and its zero-forcing share β / n are independent. So a basis
combines a description of each: the chances of z at some nodes, and a series in α for β / n.
"""

import functools
import math
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.elementary import log1p, logarithm
from jaxsum._backend.fusion import stored
from jaxsum._backend.planar import Planar
from jaxsum._exact.common.quadrature import Rule
from jaxsum._exact.coverage.groups import zf_transforms
from jaxsum._exact.coverage.inversion import Inversion, log_level
from jaxsum._exact.coverage.transform import make_band
from jaxsum._exact.groups.zf_gain import Group, Warp, make_rate_table
from jaxsum._model.arguments import Scenarios
from jaxsum._model.choices import Model
from jaxsum._model.units import BITS_PER_NAT

_LEVEL_STEP, _NEIGHBOURS = 0.5, 10  # These interpolate log(1 + e^x) to within 1e-6.


class Basis(Protocol):
    """Q numbers c, and their weights."""

    series: np.ndarray
    """`[positions, J, D]`: J numbers that describe β / n in each position, as series in α."""
    warp: Warp
    """The variable of those series."""

    def combine(self, share: Array, fading: Array) -> Array:
        """c, `[A, L, Q]`, from each rank's J numbers, `[A, ranks, J]`, and `[ranks, L, nodes]`."""

    def weights(self, snr: Array) -> Array:
        """v, `[N, Q]`, for layers with these mean SNRs, `[N]`. The rates are in bit/s/Hz."""

    def served(self, numbers: Array) -> Array:
        """The chance of being served, from c along the last axis."""


class ShannonBasis:
    """c_q is the chance that z·β / n equals the level y_q, so that v_q is log(1 + s·y_q).

    Each value of z·β / n hands its chance to the nearest levels, by Lagrange's weights.
    """

    def __init__(self, scenarios: Scenarios, rule: Rule, model: Model) -> None:
        table = make_rate_table(Group.of(model), scenarios.gains.dtype)
        self.series, self.warp = table.series, table.warp
        self._levels, self._to_levels = _spread_over_levels(np.outer(rule.fadings, table.levels))

    def combine(self, share: Array, fading: Array) -> Array:
        by_level = jnp.tensordot(
            fading, self._to_levels.astype(fading.dtype), 1, precision="highest"
        )
        return jnp.einsum("arj,rljq->alq", share, by_level, precision="highest")

    def weights(self, snr: Array) -> Array:
        return BITS_PER_NAT * log1p(snr[:, None] * self._levels.astype(snr.dtype)[None])

    def served(self, numbers: Array) -> Array:
        return numbers.sum(-1)


def _spread_over_levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Levels `[Q]` that are even in the logarithm, and each value's weights on them, `[..., Q]`."""
    place = np.log(values / values.min()) / _LEVEL_STEP
    first, within = np.divmod(place, 1)
    offsets, count = np.arange(_NEIGHBOURS) + 1 - _NEIGHBOURS // 2, int(first.max()) + _NEIGHBOURS
    weights = np.zeros((*values.shape, -(-count // 8) * 8))
    for step, own in enumerate(offsets):
        lagrange = math.prod((within - other) / (own - other) for other in offsets if other != own)
        weights[*np.indices(values.shape), first.astype(int) + step] = lagrange
    return values.min() * np.exp(_LEVEL_STEP * (np.arange(weights.shape[-1]) + offsets[0])), weights


class LinkTableBasis:
    """c is the characteristic function φ of log(z·β / n), and v is Gil-Pelaez's series.

    The real parts of all frequencies come first, and then the imaginary ones.
    """

    def __init__(self, scenarios: Scenarios, rule: Rule, model: Model) -> None:
        assert scenarios.sinr_db is not None
        self._band = make_band(len(scenarios.gains), model, scenarios.gains.dtype)
        self.series, self.warp = zf_transforms(self._band, Group.of(model))
        self._waves = rule.fadings[:, None] ** (2j * np.pi * self._band.cycles)
        self._thresholds, self._steps = log_level(scenarios.sinr_db.T), scenarios.link_steps.T

    def combine(self, share: Array, fading: Array) -> Array:
        waves = Planar.constant(self._waves, fading.dtype)
        of_fading = waves.each(lambda x: jnp.tensordot(fading, x, 1, precision="highest"))
        by_rank = Planar(*jnp.split(share.swapaxes(0, 1), 2, -1))[:, :, None] * of_fading[:, None]
        phi = by_rank.each(lambda x: functools.reduce(jnp.add, x))
        return jnp.concatenate([phi.real, phi.imag], -1)

    def weights(self, snr: Array) -> Array:
        log_snr = stored(logarithm(jnp.maximum(snr[None], 1e-30)))
        series = Inversion.of(self._band, self._thresholds, log_snr, origin=log_snr)
        found = series.weights_of(self._steps)[0] * (snr[:, None] > 0)
        return jnp.concatenate([found.real, -found.imag], -1)

    def served(self, numbers: Array) -> Array:
        return numbers[..., 0]
