"""The weights and threshold that maximise a generalised mean of the users' rates.

The mean is equation (19) of docs/training.md, of the order q = 1 − fairness. It has several peaks.
So the search starts from the best weights of the form g^β, climbs by L-BFGS in the log-weights and
in α from three thresholds, and climbs again with any wide gap between the weights closed. It ends
by comparing the result with `mus` and `cus` at full accuracy.
"""

import functools
import math
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.batching import map_rows
from jaxsum._backend.folds import select
from jaxsum._backend.tiling import MemoryEstimate, current_tiling
from jaxsum._exact.dispatch import kernels_for
from jaxsum._exact.kernels import Kernels
from jaxsum._model.arguments import (
    CORE_RANKS,
    Scenarios,
    nan_unless,
    sanitise,
    sanitised,
    weight_span,
)
from jaxsum._model.choices import Model
from jaxsum._model.fairness import log_mean
from jaxsum._model.units import mean_snr
from jaxsum._search.axis import make_axis
from jaxsum._search.lbfgs import Evaluation, maximise

T = TypeVar("T")

_EXPONENTS = (1.0, 0.5, 0.2, 0.0, -0.1, -0.2, -0.35)
"""The search starts from the best w = g^β, or rate^β for β < 0. `mus` is 1, and `cus` is 0."""
_LEAST_THROUGHPUT = 1e-4


class FairPolicy(NamedTuple):
    """A policy for the scheme "weighted", and what it gives."""

    weights: Array
    """`[..., K]`, the largest being 1. 0 for an absent user."""
    alpha: Array
    """`[...]`, the threshold."""
    rates: Array
    """`[..., K]`, each user's ergodic rate under this policy, in bit/s/Hz."""


class _Problem(NamedTuple):
    """A chunk of cells. A policy is `[K, B]` log-weights and `[B]` thresholds."""

    scenarios: Scenarios
    order: Array
    kernels: Kernels

    def take(self, index: Array) -> "_Problem":
        scenarios = jax.tree.map(lambda x: x[..., index], self.scenarios)
        return _Problem(scenarios, self.order[index], self.kernels)

    @property
    def log_gains(self) -> Array:
        gains = self.scenarios.gains
        return jnp.log(jnp.where(gains > 0, gains / gains.max(0, keepdims=True), 1))

    def weights(self, log_weights: Array) -> Array:
        present = self.scenarios.gains > 0
        top = jnp.max(log_weights, axis=0, keepdims=True, where=present, initial=-1e3)
        floor = 1 - math.log(weight_span(jnp.float32))
        relative = jnp.where(present, log_weights - lax.stop_gradient(top), 0)
        return jnp.where(present, jnp.exp(jnp.maximum(relative, floor)), 0)

    def rates(self, log_weights: Array, alpha: Array, rough: bool = True) -> Array:
        policy = self.scenarios._replace(alpha=alpha, weights=self.weights(log_weights))
        return self.kernels.user_rates(policy, rough).rate

    def value(self, rates: Array) -> Array:
        if self.scenarios.link_rates is not None:
            # A user out of coverage has rate 0 under any policy, which would leave nothing to gain.
            rates += _LEAST_THROUGHPUT * self.scenarios.link_rates[-1:]
        return log_mean(rates, self.scenarios.gains > 0, self.order)


class _Candidate(NamedTuple):
    log_weights: Array
    alpha: Array
    value: Array


def _starts(problem: _Problem) -> _Candidate:
    """The best β at three thresholds, along a first axis: an inner peak, near 1 and near 0."""
    kernels, dtype = problem.kernels, problem.log_gains.dtype
    axis = make_axis(kernels.sizes.users, kernels.model, single=True)
    usual, low, high = np.searchsorted(axis.scan, axis.landmarks)
    alphas = axis.alpha_at(jnp.asarray(axis.scan, dtype))

    def value_at(log_weights: Array, alpha: Array) -> Array:
        return problem.value(problem.rates(log_weights, jnp.full_like(problem.order, alpha)))

    exponents = jnp.asarray(_EXPONENTS, dtype)
    # Strong users' rates differ little, so holding them back by gain would starve the strongest.
    snr = mean_snr(problem.scenarios.gains, problem.scenarios.snr_db[None])
    log_rates = jnp.log(jnp.maximum(jnp.log1p(snr), 1e-30))

    def powers(exponent: Array) -> Array:
        exponent = jnp.broadcast_to(exponent, log_rates.shape)
        return exponent * jnp.where(exponent > 0, problem.log_gains, log_rates)

    by_exponent = lax.map(lambda x: value_at(powers(x), alphas[usual]), exponents)
    log_weights = powers(exponents[by_exponent.argmax(0)])
    values = lax.map(functools.partial(value_at, log_weights), alphas)
    is_peak = (values[1:-1] > values[:-2] + 1e-6) & (values[1:-1] >= values[2:])
    highest = 1 + jnp.where(is_peak, values[1:-1], -jnp.inf).argmax(0)
    inner = jnp.where(is_peak.any(0), highest, usual)
    index = jnp.stack([inner, *(jnp.full_like(inner, end) for end in (high, low))])
    return _Candidate(
        jnp.stack([log_weights] * 3), alphas[index], jnp.take_along_axis(values, index, 0)
    )


def _climb(problem: _Problem, start: _Candidate, active: Array) -> _Candidate:
    """The peak above `start`."""
    users, antennas = len(start.log_weights), problem.kernels.model.antennas
    # With α = |sin(angle)|, the bounds on α are gone, and an end is an ordinary peak.
    angle = jnp.arcsin(start.alpha)
    angle_scale = jnp.clip(2 * angle, 0.05 / math.sqrt(users * antennas), 1)[None]

    def evaluate(point: Array, index: Array) -> Evaluation:
        some = problem.take(index)
        rates, pullback = jax.vjp(lambda x: some.rates(x[:-1], abs(jnp.sin(x[-1]))), point)
        value, worth = jax.vjp(some.value, rates)
        prices = worth(jnp.ones_like(value))[0]
        gradient = pullback(prices)[0]
        # A log-weight's curvature follows its user's part in the mean, which spans many decades.
        part = prices * rates + abs(gradient[:-1]) + 1e-7
        scale = lax.rsqrt(part * antennas * (2 - some.order[None]))
        return Evaluation(value, gradient, jnp.concatenate([scale, angle_scale[:, index]]))

    longest = jnp.concatenate(
        [jnp.full_like(start.log_weights, 2 / antennas**0.5), angle_scale / 4]
    )
    origin = jnp.concatenate([start.log_weights, angle[None]])
    lanes = current_tiling().queue_lanes(len(angle), _memory(problem.kernels))
    point, value = maximise(evaluate, origin, longest, active, lanes)
    return _Candidate(point[:-1], abs(jnp.sin(point[-1])), value)


def _memory(kernels: Kernels) -> MemoryEstimate:
    """A CPU climbs few cells at once, and keeps L-BFGS's memory for the others."""
    rates = kernels.memory_by_user.differentiated()
    return MemoryEstimate(25 * rates.on_cpu // 2, 2 * rates.on_gpu + 100 * kernels.sizes.users)


def _close_gaps(log_weights: Array, present: Array, antennas: int) -> tuple[Array, Array]:
    """The same order with no wide gap between neighbours, and whether there was one.

    Users across a wide gap never change places, so the slope cannot tell whether they should.
    """
    width = math.sqrt(2 / antennas)  # About that of the logarithm of the fading.
    top = jnp.max(log_weights, axis=0, keepdims=True, where=present, initial=-1e3)
    log_weights = jnp.where(present, log_weights, top)
    order = jnp.argsort(log_weights, axis=0)
    ranked = jnp.take_along_axis(log_weights, order, 0)
    gaps = jnp.diff(ranked, axis=0, prepend=ranked[:1])
    closed = jnp.cumsum(jnp.minimum(gaps, 0.7 * width), axis=0)
    return jnp.take_along_axis(closed, jnp.argsort(order, axis=0), 0), (gaps > 1.2 * width).any(0)


def _best_peak(problem: _Problem) -> _Candidate:
    """Climb from each start. Then close the best peak's gaps, and climb at α = 0 and at its own."""
    starts = _starts(problem)
    inner, count = _Candidate(*(x[0] for x in starts)), len(starts.value)
    present, antennas = problem.scenarios.gains > 0, problem.kernels.model.antennas

    def climb_next(stage: Array, best: _Candidate) -> _Candidate:
        start = _Candidate(*(x[jnp.minimum(stage, count - 1)] for x in starts))
        # An end is worth a climb if it could win, even by gaining more than the inside did.
        hopeful = start.value + 1.5 * (best.value - inner.value) + 0.01 >= best.value
        closed, had_gap = _close_gaps(best.log_weights, present, antennas)
        # A small α that serves the strong users only as seconds is a peak beside the one at 0.
        near_zero = best.alpha**2 * (antennas - 1) * len(present) < 0.5
        at_zero = _Candidate(closed, jnp.zeros_like(best.alpha), best.value), near_zero
        again = select(stage == count, at_zero, (best._replace(log_weights=closed), had_gap))
        peak = _climb(problem, *select(stage < count, (start, hopeful), again))
        return select(peak.value >= best.value, peak, best)

    best: _Candidate = lax.fori_loop(0, count + 2, climb_next, inner)
    return best


def _confirm(problem: _Problem, peak: _Candidate) -> FairPolicy:
    """The best of `peak`, its weights at the nearer end of α, `mus` and `cus`, at full accuracy."""

    def try_next(kept: tuple[_Candidate, Array], change: tuple[Array, ...]) -> tuple[Any, None]:
        (best, _), (to_end, to_exponent, exponent) = kept, change
        log_weights = jnp.where(to_exponent, exponent * problem.log_gains, best.log_weights)
        alpha = jnp.where(to_end, jnp.round(best.alpha), best.alpha)
        rates = problem.rates(log_weights, alpha, rough=False)
        tried = _Candidate(log_weights, alpha, problem.value(rates))
        return select(tried.value >= best.value, (tried, rates), kept), None

    changes = np.array([[0, 1, 0, 0], [0, 0, 1, 1], [0, 0, 1, 0]], peak.alpha.dtype)
    unconfirmed = peak._replace(value=jnp.full_like(peak.value, -jnp.inf)), peak.log_weights
    best, rates = lax.scan(try_next, unconfirmed, tuple(jnp.asarray(changes)))[0]
    return FairPolicy(problem.weights(best.log_weights), best.alpha, rates)


def _fair_chunk(chunk: tuple[Array, ...], kernels: Kernels) -> FairPolicy:
    *arrays, fairness = chunk
    scenarios, valid = sanitise(Scenarios(*arrays))
    fairness, good_fairness = sanitised("fairness", fairness)
    problem = _Problem(scenarios, 1 - fairness, kernels)
    policy = _confirm(problem, _best_peak(problem))
    return FairPolicy(*(nan_unless(x, valid & good_fairness) for x in policy))


def fair_policy(scenarios: Scenarios, fairness: Array, model: Model) -> FairPolicy:
    """The best policies of a batch, whatever its `alpha`."""
    arrays = *scenarios, fairness.astype(scenarios.gains.dtype)
    try:
        np.broadcast_shapes(scenarios.shape, fairness.shape)
    except ValueError:
        raise ValueError(
            f"fairness {fairness.shape} does not broadcast with the scenarios {scenarios.shape}"
        ) from None
    per_user = scenarios.each(scenarios.users)
    result = per_user, scenarios.each(), per_user
    kernels = kernels_for(scenarios, model)
    kernel = functools.partial(_fair_chunk, kernels=kernels)
    return map_rows(kernel, arrays, (*CORE_RANKS, 0), FairPolicy._make(result), _memory(kernels))
