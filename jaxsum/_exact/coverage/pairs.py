"""Coverage where one or two users are served: each user's, and pooled over the cell.

A paired user is above the SINR θ if S·β is, where S is its SNR and β the share that the beamformer
leaves it. For one user, φ is the transform of its fading in each role (first or second) times that
of β, and equation (11) of docs/model.md inverts it. Summed over the users, coverage is the mean
over β of the tails F and T of equation (2), at θ / β.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.elementary import logarithm, phasor
from jaxsum._backend.fusion import stored
from jaxsum._backend.planar import Planar
from jaxsum._exact.common.fading import Scales, make_scales, unit_ratio
from jaxsum._exact.common.placement import UserCell, at_block
from jaxsum._exact.common.quadrature import Node, Quadrature, integrate_blocks
from jaxsum._exact.common.ranking import Tails, count_users
from jaxsum._exact.common.threshold import Parts, Threshold, make_threshold
from jaxsum._exact.coverage.inversion import Inversion, as_chance, log_level
from jaxsum._exact.coverage.paired_gain import mean_over_gain
from jaxsum._exact.coverage.transform import Band, make_band, place_for_band
from jaxsum._exact.pairs.tails import cell_tails, rivals_of
from jaxsum._model.arguments import Scenarios, for_each_user
from jaxsum._model.choices import Model
from jaxsum._model.power import power_rule
from jaxsum._model.units import mean_snr, sinr_level

T = TypeVar("T")
TRANSFORM_BLOCK = 24
"""The nodes that one matrix product takes."""


class PairCoverage:
    """The transforms of a chunk of scenarios, at their own thresholds."""

    def __init__(self, scenarios: Scenarios, model: Model, rough: bool = False) -> None:
        assert scenarios.sinr_db is not None
        cell, quadrature, band = place_for_band(scenarios, model, rough)
        users, self._is_present = len(scenarios.gains), scenarios.gains > 0
        self.threshold = make_threshold(scenarios.alpha, cell.present.number, users, model.antennas)
        by_role = _fading_transform(cell, quadrature, band, self.threshold, model)
        self._first, self._second = by_role[:, :, 0], by_role[:, :, 1]
        self._paired = _gain_transform(scenarios.alpha, sinr_level(scenarios.sinr_db), band, model)
        # The transforms are those of the ranking metric, which is the fading times the weight.
        log_weight = cell.scales.log - jnp.log(lax.stop_gradient(cell.scales.inverse))
        log_snr, levels = jnp.log(jnp.maximum(cell.snr, 1e-30)), log_level(scenarios.sinr_db)
        self._inversion = Inversion.of(band, levels.T, log_snr.T, stored(log_snr - log_weight).T)

    def by_user(self) -> Array:
        """Each user's chance to be served above each level, `[K, T, B]`."""
        threshold = self.threshold._replace(alignment=None)  # type: ignore[arg-type]
        threshold = jax.tree.map(lambda by_cell: by_cell[:, None, None], threshold)
        in_pair = self._first.each(threshold.in_pair, self._second)
        return self._covered((self._first * threshold.alone, None), (in_pair, self._paired))

    def in_all(self) -> Array:
        """The mean number of users served above each level, `[T, B]`."""
        return self.by_user().sum(0)

    def shares(self) -> Array:
        """`[K, B]`, the chance of being served at all."""
        first, second = self._first.real[..., 0].T, self._second.real[..., 0].T
        return for_each_user(self.threshold).combine(Parts(first, first, second))

    def parts(self) -> Parts:
        """`in_all` split among a lone user, the first of a pair and the second, each `[T, B]`."""
        roles = (self._first, None), (self._first, self._paired), (self._second, self._paired)
        return Parts(*(self._covered(role).sum(0) for role in roles))

    def _covered(self, *roles: tuple[Planar, Planar | None]) -> Array:
        """`[K, T, B]`, summed over roles. Each has the fading's transform, and any pair's loss."""
        found = functools.reduce(jnp.add, (self._inversion.invert(*role) for role in roles))
        return jnp.where(self._is_present[:, None], as_chance(jnp.moveaxis(found, 0, -1)), 0)


def _fading_transform(
    cell: UserCell, quadrature: Quadrature, band: Band, threshold: Threshold, model: Model
) -> Planar:
    """`[B, K, 2, F]`, the mean of metric^iω over the fadings in which a user is first or second."""

    def terms(nodes: Node, inputs: tuple[UserCell, Threshold]) -> Planar:
        cell, threshold = inputs
        _, mass, above, below = at_block(nodes, cell, model.antennas)
        rivals = rivals_of(above, below, *for_each_user((cell.present, threshold)), model)
        in_role = jnp.stack([mass * chance for chance in rivals], 1)
        waves = Planar(*phasor(jnp.log(nodes.level) * band.cycles.astype(mass.dtype)[None]))
        return waves.each(lambda x: jnp.einsum("nf,krnb->fkrb", x, in_role, precision="highest"))

    # The axes are exchanged afterwards: the GPU compiler fails to tile a product that does it.
    found = integrate_blocks(terms, (cell, threshold), quadrature, TRANSFORM_BLOCK)
    return found.each(lambda part: part.swapaxes(0, 3))


def _gain_transform(alpha: Array, levels: Array, band: Band, model: Model) -> Planar:
    """`[B, F, T or 1]`, the mean of (β times a pair's share of the power)^iω."""
    cycles = band.cycles.astype(alpha.dtype)[:, None, None]

    def waves(kept: Array, chance: Array, _: None) -> Planar:
        log_gain = logarithm(kept)[None] + math.log(power_rule(model).pair_share)
        return Planar(*phasor(cycles * log_gain)) * chance[None]

    found = mean_over_gain(waves, None, alpha, levels, band, model, len(cycles))
    return found.each(lambda x: jnp.moveaxis(x, -1, 0))


class PooledCoverage:
    """A paired user is above θ if its SNR is above θ / β, so the cell's tails are all it takes."""

    def __init__(self, scenarios: Scenarios, model: Model) -> None:
        assert scenarios.sinr_db is not None
        gains, self._alpha, self._model = stored(scenarios.gains), scenarios.alpha, model
        snr = power_rule(model).in_a_pair(mean_snr(gains, scenarios.snr_db[None]))[:, None]
        scales = make_scales(1 / lax.stop_gradient(snr), unit_ratio(snr))
        present = count_users(lax.stop_gradient(gains))
        self.threshold = make_threshold(self._alpha, present.number, len(gains), model.antennas)
        self._levels = stored(sinr_level(scenarios.sinr_db))
        self._inputs = self._levels, scales, *for_each_user((present, self.threshold))
        self._band = make_band(len(gains), model, gains.dtype)

    def in_all(self) -> Array:
        """The mean number of users served above each level, `[T, B]`."""
        paired = self._paired(lambda tails, threshold: threshold.in_pair(*tails))
        return self.threshold.alone[None] * self._single() + paired

    def parts(self) -> Parts:
        """`in_all` split among a lone user, the first of a pair and the second, each `[T, B]`."""
        return Parts(self._single(), *self._paired(lambda tails, _: tails))

    def _single(self) -> Array:
        kept = jnp.full_like(self._levels, 1 / power_rule(self._model).pair_share)
        return _tails_at(kept, self._inputs, self._model).first

    def _paired(self, part: Callable[[Tails, Threshold], T]) -> T:
        model = self._model

        def value(kept: Array, chance: Array, inputs: Any) -> T:
            tails = _tails_at(kept, inputs, model)
            found: T = jax.tree.map(lambda x: chance * x, part(tails, inputs[-1]))
            return found

        return mean_over_gain(value, self._inputs, self._alpha, self._levels, self._band, model, 1)


def _tails_at(kept: Array, inputs: Any, model: Model) -> Tails:
    levels, scales, present, threshold = inputs
    snr = levels / kept
    # The logarithm of a scale carries all derivatives, and so those of the level too.
    moved = Scales(scales.inverse, scales.log - jnp.log(unit_ratio(snr))[None])
    return cell_tails(model, snr, moved, present, threshold)
