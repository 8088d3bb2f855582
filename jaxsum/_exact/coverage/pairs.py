"""Coverage where one or two users are served: each user's, and pooled over the cell."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.elementary import logarithm, phasor
from jaxsum._backend.folds import scaled
from jaxsum._backend.fusion import stored
from jaxsum._exact.common.fading import Scales, make_scales, unit_ratio
from jaxsum._exact.common.ranking import Headcount, Tails, count_users
from jaxsum._exact.common.threshold import Parts, Threshold, make_threshold
from jaxsum._exact.coverage.paired_gain import mean_over_gain
from jaxsum._exact.coverage.transform import (
    EvenNodes,
    as_chance,
    even_nodes,
    fading_transform,
    invert,
    make_band,
)
from jaxsum._exact.pairs.tails import cell_tails, rivals_of
from jaxsum._model.arguments import Scenarios, for_each_user
from jaxsum._model.choices import Model
from jaxsum._model.units import mean_snr, sinr_level

T = TypeVar("T")


class PairCoverage:
    """The transforms of a chunk of scenarios, at their own thresholds."""

    def __init__(self, scenarios: Scenarios, model: Model, rough: bool = False) -> None:
        assert scenarios.sinr_db is not None
        self._lattice = lattice = even_nodes(scenarios, model, rough)
        present, users = lattice.cell.present, len(scenarios.gains)
        self.threshold = make_threshold(scenarios.alpha, present.number, users, model.antennas)
        roles = functools.partial(_roles, model=model)
        by_role = fading_transform(lattice, roles, (present, self.threshold), model.antennas)
        self._first, self._second = by_role[:, :, 0], by_role[:, :, 1]
        self._zf_gain = _gain_transform(
            scenarios.alpha, sinr_level(scenarios.sinr_db), lattice, model
        )

    def by_user(self) -> Array:
        """Each user's chance to be served above each level, `[K, T, B]`."""
        threshold, whole = for_each_user(for_each_user(self.threshold)), self._unit_gain
        paired = scaled(scaled(self._first, threshold.tested) + self._second, threshold.passing)
        products = (scaled(self._first, threshold.alone), whole), (paired, self._zf_gain)
        return as_chance(invert(self._lattice, products))

    def in_all(self) -> Array:
        """The mean number of users served above each level, `[T, B]`."""
        return self.by_user().sum(0)

    def shares(self) -> Array:
        """`[K, B]`, the chance of being served at all."""
        first, second = self._first[0].real, self._second[0].real
        return for_each_user(self.threshold).combine(Parts(first, first, second))

    def parts(self) -> Parts:
        """`in_all` split among a lone user, the first of a pair and the second, each `[T, B]`."""
        own, shared = (
            (self._first, self._first, self._second),
            (self._unit_gain, *[self._zf_gain] * 2),
        )
        found = (invert(self._lattice, [x]).sum(0) for x in zip(own, shared, strict=True))
        return Parts(*map(as_chance, found))

    @property
    def _unit_gain(self) -> Array:
        return jnp.ones_like(self._zf_gain[:, :1])


def _roles(above: Array, below: Array, given: tuple[Headcount, Threshold], model: Model) -> Array:
    others = rivals_of(above, below, *for_each_user(given), model)
    return jnp.stack([jnp.broadcast_to(x, above.shape) for x in others], 1)


def _gain_transform(alpha: Array, levels: Array, lattice: EvenNodes, model: Model) -> Array:
    """`[F, T or 1, B]`, E[(β / 2)^iω]."""
    cycles = lattice.band.cycles.astype(alpha.dtype)[:, None, None]

    def waves(kept: Array, chance: Array, _: None) -> list[Array]:
        return [chance[None] * x for x in phasor(cycles * (logarithm(kept)[None] - math.log(2)))]

    return lax.complex(
        *mean_over_gain(waves, None, alpha, levels, lattice.band, model, len(cycles))
    )


class PooledCoverage:
    """A paired user is above θ if its SNR is above θ / β, so the cell's tails are all it takes."""

    def __init__(self, scenarios: Scenarios, model: Model) -> None:
        assert scenarios.sinr_db is not None
        gains, self._alpha, self._model = stored(scenarios.gains), scenarios.alpha, model
        snr = mean_snr(gains, scenarios.snr_db[None])[:, None] / 2
        scales = make_scales(1 / lax.stop_gradient(snr), unit_ratio(snr))
        present = count_users(lax.stop_gradient(gains))
        self.threshold = make_threshold(self._alpha, present.number, len(gains), model.antennas)
        self._levels = stored(sinr_level(scenarios.sinr_db))
        self._inputs = self._levels, scales, *for_each_user((present, self.threshold))
        self._band = make_band(len(gains), model, gains.dtype)

    def in_all(self) -> Array:
        """The mean number of users served above each level, `[T, B]`."""
        paired = self._paired(lambda tails, x: x.passing * (x.tested * tails.first + tails.second))
        return self.threshold.alone[None] * self._single() + paired

    def parts(self) -> Parts:
        """`in_all` split among a lone user, the first of a pair and the second, each `[T, B]`."""
        return Parts(self._single(), *self._paired(lambda tails, _: tails))

    def _single(self) -> Array:
        return _tails_at(jnp.full_like(self._levels, 2), self._inputs, self._model).first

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
