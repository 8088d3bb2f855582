"""Coverage, and the throughput of a link table: Σ (r_i − r_(i−1))·coverage(θ_i)."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.families.base import Curve, Family
from jaxsum._exact.formulas.threshold import Parts
from jaxsum._exact.kernels.coverage import footprints
from jaxsum._exact.kernels.coverage.groups import GroupCoverage
from jaxsum._exact.kernels.coverage.pairs import PairCoverage
from jaxsum._exact.kernels.coverage.pooled import PooledCoverage
from jaxsum._exact.kernels.rates import RateTerms, UserRates, as_terms
from jaxsum._machine.layout import Footprint
from jaxsum._model.scenarios import Scenarios


def _steps(scenarios: Scenarios) -> Array:
    assert scenarios.link_rates is not None
    return jnp.diff(scenarios.link_rates, axis=0, prepend=0)


class _Stepped(Family):
    @abc.abstractmethod
    def _cover(self, scenarios: Scenarios, rough: bool = False) -> PairCoverage | GroupCoverage:
        """Each user's transform."""

    def coverage(self, scenarios: Scenarios) -> Array:
        return self._cover(scenarios).by_user()

    def user_rates(self, scenarios: Scenarios, rough: bool = False) -> UserRates:
        covered = self._cover(scenarios, rough)
        share = jnp.where(scenarios.gains > 0, covered.shares(), 0)
        return UserRates((covered.by_user() * _steps(scenarios)[None]).sum(1), share)

    @property
    def by_user(self) -> Footprint:
        return footprints.by_user(*self.sizes[:2], self.model, self.sizes.dtype)

    @property
    def whole_cell(self) -> Footprint:
        return self.by_user


class _PointByPoint(NamedTuple):
    """A curve whose thresholds share no work."""

    sum_rate: Callable[[Scenarios], Array]
    scenarios: Scenarios

    def at(self, alpha: Array) -> Array:
        return self.sum_rate(self.scenarios._replace(alpha=alpha))

    def with_slope_at(self, alpha: Array) -> tuple[Array, Array]:
        both: tuple[Array, Array] = jax.jvp(self.at, (alpha,), (jnp.ones_like(alpha),))
        return both

    def across(self, alpha: Array) -> Array:
        found: Array = lax.map(lambda x: self.at(jnp.full_like(self.scenarios.alpha, x)), alpha)
        return found

    def in_bits(self, rate: Array) -> Array:
        return rate


class Pairs(_Stepped):
    """One or two served, under any weights."""

    def _cover(self, scenarios: Scenarios, rough: bool = False) -> PairCoverage:
        return PairCoverage(scenarios, self.model, rough)

    def _whole(self, scenarios: Scenarios) -> PairCoverage | PooledCoverage:
        return self._cover(scenarios)

    def curve(self, scenarios: Scenarios) -> Curve:
        return _PointByPoint(self.sum_rate, scenarios)

    def sum_rate(self, scenarios: Scenarios) -> Array:
        rate = (self._whole(scenarios).in_all() * _steps(scenarios)).sum(0)
        return jnp.where(scenarios.gains.max(0) > 0, rate, 0)

    def rate_terms(self, scenarios: Scenarios) -> RateTerms:
        whole, steps = self._whole(scenarios), _steps(scenarios)
        steps = jnp.where(scenarios.gains.max(0, keepdims=True) > 0, steps, 0)
        return as_terms(Parts(*((x * steps).sum(0) for x in whole.parts())), whole.threshold)


class PooledPairs(Pairs):
    """The paper's schemes, whose sum needs no user's own part."""

    def _whole(self, scenarios: Scenarios) -> PooledCoverage:
        return PooledCoverage(scenarios, self.model)

    @property
    def whole_cell(self) -> Footprint:
        return footprints.pooled(*self.sizes[:2], self.model)


class Groups(_Stepped):
    """The span test, with zero forcing."""

    def _cover(self, scenarios: Scenarios, rough: bool = False) -> GroupCoverage:
        return GroupCoverage(scenarios, self.model, rough)

    def curve(self, scenarios: Scenarios) -> Curve:
        return self._cover(scenarios).curve(_steps(scenarios))
