"""Coverage, and the throughput of a link table: equation (14) of docs/real-links.md.

With the table's thresholds θ_i and rates r_i, that is Σ (r_i − r_(i−1))·coverage(θ_i).
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.tiling import GPU_STORED_TERMS_PER_ITERATION, MemoryEstimate
from jaxsum._exact.common.threshold import Parts
from jaxsum._exact.coverage.groups import GroupCoverage
from jaxsum._exact.coverage.pairs import TRANSFORM_BLOCK, PairCoverage, PooledCoverage
from jaxsum._exact.coverage.transform import make_band
from jaxsum._exact.kernels import Curve, Kernels, RateTerms, UserRates
from jaxsum._exact.pairs.rates import as_terms, pair_memory
from jaxsum._model.arguments import Scenarios
from jaxsum._model.choices import Model


class _Throughput(Kernels):
    @abc.abstractmethod
    def _cover(self, scenarios: Scenarios, rough: bool = False) -> PairCoverage | GroupCoverage:
        """Each user's transform."""

    def coverage(self, scenarios: Scenarios) -> Array:
        return self._cover(scenarios).by_user()

    def user_rates(self, scenarios: Scenarios, rough: bool = False) -> UserRates:
        covered = self._cover(scenarios, rough)
        share = jnp.where(scenarios.gains > 0, covered.shares(), 0)
        return UserRates((covered.by_user() * scenarios.link_steps[None]).sum(1), share)

    @property
    def memory_by_user(self) -> MemoryEstimate:
        return _memory_by_user(*self.sizes[:2], self.model, self.sizes.dtype)

    @property
    def memory_of_sum(self) -> MemoryEstimate:
        return self.memory_by_user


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


class PairThroughput(_Throughput):
    """One or two served, under any weights."""

    def _cover(self, scenarios: Scenarios, rough: bool = False) -> PairCoverage:
        return PairCoverage(scenarios, self.model, rough)

    def _whole(self, scenarios: Scenarios) -> PairCoverage | PooledCoverage:
        return self._cover(scenarios)

    def curve(self, scenarios: Scenarios) -> Curve:
        return _PointByPoint(self.sum_rate, scenarios)

    def sum_rate(self, scenarios: Scenarios) -> Array:
        rate = (self._whole(scenarios).in_all() * scenarios.link_steps).sum(0)
        return jnp.where(scenarios.gains.max(0) > 0, rate, 0)

    def rate_terms(self, scenarios: Scenarios) -> RateTerms:
        whole, steps = self._whole(scenarios), scenarios.link_steps
        steps = jnp.where(scenarios.gains.max(0, keepdims=True) > 0, steps, 0)
        return as_terms(Parts(*((x * steps).sum(0) for x in whole.parts())), whole.threshold)


class PooledThroughput(PairThroughput):
    """The paper's schemes, whose sum needs no user's own part."""

    def _whole(self, scenarios: Scenarios) -> PooledCoverage:
        return PooledCoverage(scenarios, self.model)

    @property
    def memory_of_sum(self) -> MemoryEstimate:
        return _pooled_memory(*self.sizes[:2], self.model)


class GroupThroughput(_Throughput):
    """The span test, with zero forcing."""

    def _cover(self, scenarios: Scenarios, rough: bool = False) -> GroupCoverage:
        return GroupCoverage(scenarios, self.model, rough)

    def curve(self, scenarios: Scenarios) -> Curve:
        return self._cover(scenarios).curve(scenarios.link_steps)


def _memory_by_user(users: int, levels: int, model: Model, dtype: np.dtype) -> MemoryEstimate:
    """The memory estimate of the transforms and their inversion."""
    waves = 2 * len(make_band(users, model, dtype).cycles)
    if model.serves_groups:
        held = users * waves * 30 + (model.max_users**2 + 4 * users) * (waves + users)
        return MemoryEstimate(held, 2 * held)
    held = 2 * users * (4 * waves + 8 * TRANSFORM_BLOCK) + (12 * users + 3 * waves) * levels
    held += (
        4 * GPU_STORED_TERMS_PER_ITERATION * waves * (levels if model.beamformer == "mrt" else 1)
    )
    return MemoryEstimate(held // 2, held)


def _pooled_memory(users: int, levels: int, model: Model) -> MemoryEstimate:
    """The memory estimate of the whole cell's tails at every level."""
    on_gpu = pair_memory(users, model._replace(antennas=2)).on_gpu
    return MemoryEstimate(16 * users + 2 * levels * max(8, users), on_gpu * (1 + levels))
