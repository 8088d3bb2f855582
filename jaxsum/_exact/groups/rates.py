"""The kernels for groups, on one chunk of scenarios with the batch axis last.

They evaluate equation (9) of docs/model.md as Σ Φ·ω, over K ranks and J levels. The integral Φ does
not depend on α, so a search takes it once, and tries each threshold with a new ω alone.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.folds import sum_over
from jaxsum._backend.fusion import stored
from jaxsum._backend.series import sum_over_table
from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._exact.common.polynomials import lanewise_product
from jaxsum._exact.common.quadrature import Node, integrate_blocks
from jaxsum._exact.common.ranking import Headcount
from jaxsum._exact.groups.chain import make_mixture
from jaxsum._exact.groups.ranks import (
    NODES_A_BLOCK,
    gradient_over_snr,
    group_cell,
    rank_terms,
    rates_by_rank,
)
from jaxsum._exact.groups.zf_gain import Group, Warp, make_rate_table
from jaxsum._exact.kernels import Curve, Gradients, Kernels, UserRates
from jaxsum._model.arguments import Scenarios, nan_unless, sanitise
from jaxsum._model.choices import Model
from jaxsum._model.units import BITS_PER_NAT

_LEVELS = 32  # About the most that a rate table has.


class GroupCurve:
    """Σ Φ·ω. The integral Φ, `[K, J, B]`, is taken once, for all thresholds."""

    def __init__(
        self,
        by_rank: Array,
        present: Headcount,
        series: np.ndarray,
        warp: Warp,
        model: Model,
        bits_a_unit: float,
    ) -> None:
        self.users, self._by_rank, self._present = len(by_rank), stored(by_rank), present
        self._bits_a_unit = bits_a_unit
        self._mixture = functools.partial(
            make_mixture, ranks=self.users, series=series, warp=warp, model=model
        )

    def at(self, alpha: Array) -> Array:
        """`[B]`, at each scenario's own α, `[B]`."""
        return stored(sum_over(jnp.multiply, 1, self.weights_at(alpha), self._by_rank)).sum(0)

    def weights_at(self, alpha: Array) -> Array:
        """The weights ω of each rank and level at this α, `[K, J, B]`."""
        return stored(self._mixture(alpha, self._present.number).weights)

    def with_slope_at(self, alpha: Array) -> tuple[Array, Array]:
        """`at`, and its derivative in α."""
        both: tuple[Array, Array] = jax.jvp(self.at, (alpha,), (jnp.ones_like(alpha),))
        return both

    def across(self, alpha: Array) -> Array:
        """`[A, B]`, at shared thresholds `[A]`: a matrix product for each size of cell there is."""
        sizes = jnp.arange(self.users + 1, dtype=alpha.dtype)
        seen = (sizes[:, None] == self._present.number[None]).any(1).astype(alpha.dtype).cumsum()

        def of_one_size(turn: Array, inputs: Any) -> Array:
            alpha, by_rank, present, seen = inputs
            size = (seen <= turn[0]).astype(alpha.dtype).sum()
            weights = self._mixture(alpha, jnp.full_like(alpha, size)).weights
            rates = jnp.einsum("rja,rjb->ab", weights, by_rank, precision="highest")
            return jnp.where((present == size)[None], rates, 0)

        turns = np.arange(self.users + 1, dtype=alpha.dtype)[:, None]
        inputs = alpha, self._by_rank, self._present.number, seen
        count = seen[-1].astype(jnp.int32)
        return sum_over_table(
            of_one_size, turns, count, inputs, per_iteration=1, width=self._by_rank.size
        )

    def in_bits(self, rate: Array) -> Array:
        """`[B]`, a rate as callers get it."""
        is_nothing = (self._present.number == 0) | (rate < 0)
        return jnp.where(is_nothing, 0, self._bits_a_unit * rate)


def _curve(scenarios: Scenarios, model: Model) -> GroupCurve:
    """The sum rate in nats, as a function of α."""
    table = make_rate_table(Group.of(model), scenarios.gains.dtype)
    by_rank, present = rates_by_rank(scenarios, table.levels, model)
    return GroupCurve(by_rank, present, table.series, table.warp, model, BITS_PER_NAT)


def _pooled_gradients(scenarios: Scenarios, model: Model) -> tuple[Array, dict[str, Array]]:
    """The sum rate under mus and all its derivatives, in half the time of reverse mode."""
    clean, valid = sanitise(scenarios)
    whole, present = _curve(clean, model), clean.gains > 0
    rate, in_alpha = whole.with_slope_at(clean.alpha)
    levels = make_rate_table(Group.of(model), clean.gains.dtype).levels
    in_logs = gradient_over_snr(clean, whole.weights_at(clean.alpha), levels, model)
    in_logs = jnp.where(present & valid[None], BITS_PER_NAT * in_logs, 0)
    return nan_unless(whole.in_bits(rate), valid), {
        "gains": in_logs / jnp.where(present, clean.gains, 1),
        "alpha": jnp.where(valid & present.any(0), BITS_PER_NAT * in_alpha, 0),
        "snr_db": in_logs.sum(0) * (math.log(10) / 10),
    }


def _user_rates(scenarios: Scenarios, model: Model, rough: bool = False) -> UserRates:
    """Each user's rate and chance of being served, `[K, B]`: equation (9) of docs/model.md."""
    accuracy = np.dtype("float32") if rough else scenarios.gains.dtype
    table = make_rate_table(Group.of(model), accuracy)
    cell, quadrature = group_cell(scenarios, model, rough)
    present, users = cell.present.number, len(cell.snr)
    mixture = make_mixture(scenarios.alpha, present, users, table.series, table.warp, model)

    def terms(nodes: Node, inputs: Any) -> tuple[Array, Array]:
        cell, by_rank = inputs
        rivals, mass, rates = rank_terms(nodes, cell, table.levels, model)
        each = rivals.swapaxes(1, 2).reshape(-1, len(by_rank), mass.shape[-1])
        mixed = lanewise_product(each, by_rank).reshape(
            len(rivals), len(nodes.level), -1, mass.shape[-1]
        )
        rate = (mixed[:, :, 1:].swapaxes(1, 2) * rates).sum(1)
        return (mass * rate).sum(1), (mass * mixed[:, :, 0]).sum(1)

    by_rank = jnp.concatenate([mixture.served[:, None], mixture.weights], 1)
    found = integrate_blocks(terms, (cell, by_rank), quadrature, NODES_A_BLOCK)
    rate, share = (jnp.where(scenarios.gains > 0, x, 0) for x in found)
    return UserRates(BITS_PER_NAT * rate, share)


def _mixture_memory(users: int, model: Model) -> int:
    positions = model.max_users * (model.max_users + 1) // 2
    return 4 * users * (positions + _LEVELS) + 2 * positions * _LEVELS


def _memory(held: int) -> MemoryEstimate:
    return MemoryEstimate(held // 2, held)


def _memory_by_user(users: int, model: Model) -> MemoryEstimate:
    """The memory estimate of the integral by user."""
    rivals = 0 if model.scheme in ("rus", "cus") else 8 * users
    return _memory(_mixture_memory(users, model) + NODES_A_BLOCK * users * (rivals + 4 * _LEVELS))


def _memory_of_sum(users: int, model: Model) -> MemoryEstimate:
    """The memory estimate of the sum rate."""
    if model.scheme != "mus":
        return _memory_by_user(users, model)
    return _memory(_mixture_memory(users, model) + NODES_A_BLOCK * users * (8 + users // 16))


class GroupKernels(Kernels):
    """The span test, with zero forcing."""

    def curve(self, scenarios: Scenarios) -> Curve:
        return _curve(scenarios, self.model)

    def user_rates(self, scenarios: Scenarios, rough: bool = False) -> UserRates:
        return _user_rates(scenarios, self.model, rough)

    @property
    def memory_of_sum(self) -> MemoryEstimate:
        return _memory_of_sum(self.sizes.users, self.model)

    @property
    def memory_by_user(self) -> MemoryEstimate:
        return _memory_by_user(self.sizes.users, self.model)


class PooledGroupKernels(GroupKernels):
    """Groups under `mus`, whose gradient has a rule of its own."""

    def gradients(self, scenarios: Scenarios, wanted: tuple[str, ...]) -> Gradients:
        rate, slopes = _pooled_gradients(scenarios, self.model)
        return rate, {name: slopes[name] for name in wanted}
