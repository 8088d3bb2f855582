"""The plain kernels for pairs, on one chunk of scenarios with the batch axis last.

They lay each cell's nodes, and sum the terms of `integrands.py` over them. Under the paper's three
schemes, that is equation (3) of docs/model.md. For each user's rate, or under general weights, the
integral runs over the ranking metric instead. R_S, R_M1, R_M2 and λ are those of equation (1).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.folds import reduce_over
from jaxsum._backend.fusion import is_few, recomputed
from jaxsum._backend.tiling import (
    GPU_STORED_TERMS_PER_ITERATION,
    GPU_TERMS_PER_ITERATION,
    MemoryEstimate,
)
from jaxsum._exact.common.placement import PooledCell, pooled_cell, user_cell, values_by_user
from jaxsum._exact.common.quadrature import Node, Quadrature, integrate
from jaxsum._exact.common.ranking import Headcount
from jaxsum._exact.common.threshold import Parts, Threshold, make_threshold
from jaxsum._exact.kernels import Curve, Gradients, Kernels, RateTerms, UserRates
from jaxsum._exact.pairs.integrands import (
    over_snr,
    pooled_integrands,
    rate_increments,
    sum_over_users,
    user_integrands,
)
from jaxsum._exact.pairs.tails import shared_tails
from jaxsum._model.arguments import Scenarios, for_each_user, nan_unless, sanitise
from jaxsum._model.choices import Model
from jaxsum._model.units import BITS_PER_NAT

_Inputs = tuple[Any, Threshold]


def in_nats(inputs: _Inputs, quadrature: Quadrature, model: Model) -> Array:
    """The sum rates `[B]` in nats, of cells whose nodes and thresholds are ready."""
    return integrate(functools.partial(sum_rate_terms, model=model), inputs, quadrature)


def _sum_rate_and_gradients(
    scenarios: Scenarios, model: Model, wanted: tuple[str, ...]
) -> tuple[Array, dict[str, Array]]:
    """The sum rate and its derivative in each `wanted` argument, from one pass over the nodes."""

    def prepare(moved: dict[str, Array]) -> Any:
        clean, valid = sanitise(scenarios._replace(**moved))
        inputs, quadrature = _prepare(clean, model)
        return inputs, (quadrature, valid)

    def terms_and_slopes(node: Node, inputs: _Inputs) -> tuple[Array, _Inputs]:
        terms, pullback = jax.vjp(lambda inputs: sum_rate_terms(node, inputs, model), inputs)
        # The logarithm of a scale carries its derivative, so the other sum would be of zeros.
        return terms, _with_inverse(pullback(jnp.full_like(terms, BITS_PER_NAT))[0], None)

    point = {name: getattr(scenarios, name) for name in wanted}
    inputs, pullback, (quadrature, valid) = jax.vjp(recomputed(prepare), point, has_aux=True)
    terms, slopes = integrate(terms_and_slopes, inputs, quadrature)
    slopes = _with_inverse(slopes, jnp.zeros_like(scenarios.gains))
    return nan_unless(in_bits(terms, inputs[0].present), valid), pullback(slopes)[0]


def _with_inverse(inputs: _Inputs, inverse: Array | None) -> _Inputs:
    cell, threshold = inputs
    return cell._replace(scales=cell.scales._replace(inverse=inverse)), threshold


def _rate_terms(scenarios: Scenarios, model: Model) -> RateTerms:
    """R_S, R_M1, R_M2 and λ, each `[B]`."""
    inputs, quadrature = _prepare(scenarios, model)
    parts = integrate(functools.partial(_cell_integrands, model=model), inputs, quadrature)
    return as_terms(Parts(*(in_bits(part, inputs[0].present) for part in parts)), inputs[1])


def as_terms(parts: Parts, threshold: Threshold) -> RateTerms:
    """The second user's part, given that there is one."""
    paired = threshold.tested > 0
    second = jnp.where(paired, parts.second / jnp.where(paired, threshold.tested, 1), 0)
    return RateTerms(parts.single, parts.first, second, threshold.alone)


def _user_rates(scenarios: Scenarios, model: Model, rough: bool = False) -> UserRates:
    """Each user's rate and chance of being served, `[K, B]`. `rough` ones are good to 1e-6."""

    def terms(node: Node, inputs: _Inputs) -> list[Array]:
        combine = for_each_user(inputs[1]).combine
        return [combine(parts) for parts in user_integrands(node, *inputs, model)]

    cell, quadrature = user_cell(scenarios, model, rough)
    inputs = cell, _threshold(scenarios, cell.present, model)
    rate, share = (
        jnp.where(scenarios.gains > 0, x, 0) for x in integrate(terms, inputs, quadrature)
    )
    return UserRates(BITS_PER_NAT * rate, share)


def _cell_for(scenarios: Scenarios, model: Model) -> tuple[Any, Quadrature]:
    """Lay the nodes for the sum rate. Under general weights, no pooled integral exists."""
    make = user_cell if model.has_weights else pooled_cell
    return make(scenarios, model)


def _prepare(scenarios: Scenarios, model: Model) -> tuple[_Inputs, Quadrature]:
    cell, quadrature = _cell_for(scenarios, model)
    return (cell, _threshold(scenarios, cell.present, model)), quadrature


def _threshold(scenarios: Scenarios, present: Headcount, model: Model) -> Threshold:
    return make_threshold(scenarios.alpha, present.number, len(scenarios.gains), model.antennas)


def _cell_integrands(node: Node, inputs: _Inputs, model: Model) -> Parts:
    if model.has_weights:
        by_user = user_integrands(node, *inputs, model)[0]
        return Parts(*(reduce_over(jnp.add, x) for x in by_user))
    return pooled_integrands(node, *inputs, model)


def sum_rate_terms(node: Node, inputs: _Inputs, model: Model) -> Array:
    """What this node adds to the sum rate, in nats."""
    if model.has_weights and is_few(len(inputs[0].snr)):
        return _in_one_pass(model, node, inputs)
    return _summed_by_user(model, node, inputs)


def _summed_by_user(model: Model, node: Node, inputs: _Inputs) -> Array:
    return inputs[1].combine(_cell_integrands(node, inputs, model))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_one_pass(model: Model, node: Node, inputs: _Inputs) -> Array:
    return sum_over_users(node, *inputs, model)


@_in_one_pass.defjvp
def _in_one_pass_jvp(model: Model, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """One long kernel has one result, so each derivative would repeat all of it."""
    return jax.jvp(functools.partial(_summed_by_user, model), primals, tangents)


def in_bits(nats: Array, present: Headcount) -> Array:
    """A rate in bit/s/Hz, and exactly 0 for an empty cell."""
    return jnp.where(present.number > 0, BITS_PER_NAT * nats, 0)


class PairCurve:
    """Lays the nodes once, for any number of thresholds. Its rates are in nats."""

    def __init__(self, scenarios: Scenarios, model: Model) -> None:
        self.model = model
        self.users = len(scenarios.gains)
        self._cell, self._quadrature = _cell_for(scenarios, model)

    def at(self, alpha: Array) -> Array:
        """`[B]`, at each scenario's own α, `[B]`."""
        inputs = self._cell, self._threshold(alpha, self._cell.present.number)
        return in_nats(inputs, self._quadrature, self.model)

    def in_bits(self, rate: Array) -> Array:
        """`[B]`, a rate as callers get it."""
        return in_bits(rate, self._cell.present)

    def with_slope_at(self, alpha: Array) -> tuple[Array, Array]:
        """`at`, and its derivative in α, from one pass over the nodes."""

        def terms(node: Node, inputs: Any) -> Any:
            cell, threshold, change = inputs
            return jax.jvp(
                lambda threshold: sum_rate_terms(node, (cell, threshold), self.model),
                (threshold,),
                (change,),
            )

        present = self._cell.present
        threshold, change = jax.jvp(
            lambda alpha: self._threshold(alpha, present.number), (alpha,), (jnp.ones_like(alpha),)
        )
        rate, slope = integrate(terms, (self._cell, threshold, change), self._quadrature)
        return rate, slope

    def across(self, alpha: Array) -> Array:
        """`[A, B]`, at thresholds `[A]` that all scenarios share."""
        if self.model.has_weights:
            batch = self._quadrature.counts.shape
            found: Array = lax.map(lambda one: self.at(lax.broadcast(one, batch)), alpha)
            return found
        scales, anchor, present = self._cell
        cell = PooledCell(
            jax.tree.map(lambda x: x[:, None], scales), *for_each_user((anchor, present))
        )
        inputs = cell, self._threshold(alpha[:, None], cell.present.number)
        return integrate(
            functools.partial(_shared_terms, model=self.model), inputs, self._quadrature
        )

    def _threshold(self, alpha: Array, present: Array) -> Threshold:
        return make_threshold(alpha, present, self.users, self.model.antennas)


def _shared_terms(node: Node, inputs: tuple[PooledCell, Threshold], model: Model) -> Array:
    cell, threshold = inputs
    node = node._replace(log_weight=node.log_weight[None])
    tails = shared_tails(model, node.level, cell.scales, cell.present, threshold)
    return threshold.combine(
        over_snr(tails, *rate_increments(node, cell.anchor, threshold.alignment, model))
    )


def _alignment_memory(model: Model) -> int:
    return 0 if model.antennas == 2 else 40 + 2 * model.antennas + 12 * GPU_TERMS_PER_ITERATION


def _memory_by_user(users: int, model: Model) -> MemoryEstimate:
    """The memory estimate of the integral by user."""
    per_node = 40 if model.antennas == 2 else 64
    return MemoryEstimate(
        values_by_user(users),
        per_node * GPU_STORED_TERMS_PER_ITERATION * users + _alignment_memory(model),
    )


def pair_memory(users: int, model: Model) -> MemoryEstimate:
    """The memory estimate of the sum rate. A CPU's is tuned, and a GPU's bounds XLA's own plan."""
    if model.has_weights:
        return _memory_by_user(users, model)
    per_user = 2 if is_few(users) else 2 * GPU_TERMS_PER_ITERATION
    return MemoryEstimate(
        (12 if is_few(users) else 16) * users, 12 + per_user * users + _alignment_memory(model)
    )


def _search_memory(users: int, points: int, model: Model) -> MemoryEstimate:
    """The memory estimate of a search that first scans so many thresholds."""
    one = pair_memory(users, model)
    at_once = 1 if model.has_weights or is_few(users) else points
    per_point = 8 if model.antennas == 2 and is_few(points) else 16 * GPU_STORED_TERMS_PER_ITERATION
    return MemoryEstimate(one.on_cpu, at_once * one.on_gpu + per_point * points)


class PairKernels(Kernels):
    """The plain kernels of the paper's model, which the faster ones are tested against."""

    def curve(self, scenarios: Scenarios) -> Curve:
        return PairCurve(scenarios, self.model)

    def gradients(self, scenarios: Scenarios, wanted: tuple[str, ...]) -> Gradients:
        return _sum_rate_and_gradients(scenarios, self.model, wanted)

    def rate_terms(self, scenarios: Scenarios) -> RateTerms:
        return _rate_terms(scenarios, self.model)

    def user_rates(self, scenarios: Scenarios, rough: bool = False) -> UserRates:
        return _user_rates(scenarios, self.model, rough)

    @property
    def memory_of_sum(self) -> MemoryEstimate:
        return pair_memory(self.sizes.users, self.model)

    @property
    def memory_by_user(self) -> MemoryEstimate:
        return _memory_by_user(self.sizes.users, self.model)

    def memory_of_search(self, points: int) -> MemoryEstimate:
        return _search_memory(self.sizes.users, points, self.model)
