"""Each user's coverage, where one or two are served."""

import functools
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.formulas.ranking import Headcount
from jaxsum._exact.formulas.threshold import Parts, Threshold, make_threshold
from jaxsum._exact.kernels import per_user
from jaxsum._exact.kernels.coverage import spectra
from jaxsum._exact.kernels.coverage.loss import mean_over_loss
from jaxsum._machine.elementary import logarithm, phasor
from jaxsum._machine.folds import scaled
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios, for_each_user
from jaxsum._model.units import sinr_level


class PairCoverage:
    """The transforms of a chunk of scenarios, at their own thresholds."""

    def __init__(self, scenarios: Scenarios, model: Model, rough: bool = False) -> None:
        assert scenarios.sinr_db is not None
        self._lattice = lattice = spectra.lay_lattice(scenarios, model, rough)
        present, users = lattice.cell.present, len(scenarios.gains)
        self.threshold = make_threshold(scenarios.alpha, present.number, users, model.antennas)
        roles = functools.partial(_roles, model=model)
        by_role = spectra.transform(lattice, roles, (present, self.threshold), model.antennas)
        self._first, self._second = by_role[:, :, 0], by_role[:, :, 1]
        self._loss = _loss(scenarios.alpha, sinr_level(scenarios.sinr_db), lattice, model)

    def by_user(self) -> Array:
        """`[K, T, B]`."""
        threshold, whole = for_each_user(for_each_user(self.threshold)), self._no_loss
        paired = scaled(scaled(self._first, threshold.tested) + self._second, threshold.passing)
        products = (scaled(self._first, threshold.alone), whole), (paired, self._loss)
        return spectra.as_chance(spectra.invert(self._lattice, products))

    def in_all(self) -> Array:
        """`[T, B]`."""
        return self.by_user().sum(0)

    def shares(self) -> Array:
        """`[K, B]`, the chance of being served at all."""
        first, second = self._first[0].real, self._second[0].real
        return for_each_user(self.threshold).combine(Parts(first, first, second))

    def parts(self) -> Parts:
        """Three times `[T, B]`, over all users."""
        own, shared = (self._first, self._first, self._second), (self._no_loss, *[self._loss] * 2)
        found = (spectra.invert(self._lattice, [x]).sum(0) for x in zip(own, shared, strict=True))
        return Parts(*map(spectra.as_chance, found))

    @property
    def _no_loss(self) -> Array:
        return jnp.ones_like(self._loss[:, :1])


def _roles(above: Array, below: Array, given: tuple[Headcount, Threshold], model: Model) -> Array:
    others = per_user.rivals_of(above, below, *for_each_user(given), model)
    return jnp.stack([jnp.broadcast_to(x, above.shape) for x in others], 1)


def _loss(alpha: Array, levels: Array, lattice: spectra.Lattice, model: Model) -> Array:
    """`[F, T or 1, B]`, E[(β / 2)^iω]."""
    cycles = lattice.band.cycles.astype(alpha.dtype)[:, None, None]

    def waves(kept: Array, chance: Array, _: None) -> list[Array]:
        return [chance[None] * x for x in phasor(cycles * (logarithm(kept)[None] - math.log(2)))]

    return lax.complex(
        *mean_over_loss(waves, None, alpha, levels, lattice.band, model, len(cycles))
    )
