"""The weights and threshold that maximise a generalised mean of the users' rates."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._exact import kernels
from jaxsum._model.batching import Scenarios, map_chunks
from jaxsum._model.checks import weight_span
from jaxsum._model.choices import MOST_FAIRNESS, Model
from jaxsum._model.screening import poison, screen
from jaxsum._search.lbfgs import maximise
from jaxsum._search.peaks import alpha_at, scan_odds

_EXPONENTS = (1.0, 0.5, 0.2, 0.0, -0.12, -0.25)
"""The search starts from the best w = g^β. `mus` is β = 1, and `cus` is β = 0."""


class FairPolicy(NamedTuple):
    """A policy for the scheme "weighted", and what it gives."""

    weights: Array
    """`[..., K]`, the largest being 1. 0 for an absent user."""
    alpha: Array
    """`[...]`, the threshold."""
    rates: Array
    """`[..., K]`, each user's ergodic rate under this policy, in bit/s/Hz."""


def log_mean(rates: Array, present: Array, order: Array) -> Array:
    """The logarithm of the present users' generalised mean rate, along the first axis."""
    order = jnp.where(abs(order) < 1e-10, 1e-10, order)  # The geometric mean is this limit.
    powers = order[None] * jnp.log(jnp.maximum(rates, 1e-30))
    top = lax.stop_gradient(jnp.max(powers, axis=0, where=present, initial=-1e3))
    excess = jnp.expm1(jnp.where(present, powers - top[None], 0))
    return (
        top + jnp.log1p(excess.sum(0) / jnp.maximum(present.sum(0), 1).astype(top.dtype))
    ) / order


class _Problem(NamedTuple):
    """A chunk of cells. A policy is `[K, B]` log-weights and `[B]` thresholds."""

    scenarios: Scenarios
    order: Array
    model: Model

    def weights(self, log_weights: Array) -> Array:
        present = self.scenarios.gains > 0
        top = jnp.max(log_weights, axis=0, keepdims=True, where=present, initial=-1e3)
        floor = 1 - math.log(weight_span(log_weights.dtype))
        relative = jnp.where(present, log_weights - lax.stop_gradient(top), 0)
        return jnp.where(present, jnp.exp(jnp.maximum(relative, floor)), 0)

    def rates(self, log_weights: Array, alpha: Array) -> Array:
        policy = self.scenarios._replace(alpha=alpha, weights=self.weights(log_weights))
        return kernels.user_rates(policy, self.model).rate

    def value(self, rates: Array) -> Array:
        return log_mean(rates, self.scenarios.gains > 0, self.order)


class _Start(NamedTuple):
    log_weights: Array
    alpha: Array
    rates: Array
    value: Array


def _starts(problem: _Problem) -> _Start:
    """The best g^β, at the best inner α of a scan, at α = 1 and at α = 0, along a first axis."""
    gains, model = problem.scenarios.gains, problem.model
    log_gains = jnp.log(jnp.where(gains > 0, gains, 1))
    odds = scan_odds(len(gains), model, single=True)[2:-2]
    inner = alpha_at(jnp.asarray(odds, gains.dtype), model.antennas)
    usual = inner[np.searchsorted(odds, -0.5 * math.log(len(gains)))]
    alphas = jnp.concatenate(
        [jnp.full(len(_EXPONENTS), usual), inner, jnp.array([1, 0], gains.dtype)]
    )
    exponents = jnp.asarray(np.resize(_EXPONENTS, len(alphas)), gains.dtype)

    # One loop for both scans, so that the rates compile once.
    def try_next(best: _Start, trial: tuple[Array, Array, Array]) -> tuple[_Start, _Start]:
        index, exponent, alpha = trial
        log_weights = jnp.where(index < len(_EXPONENTS), exponent * log_gains, best.log_weights)
        alpha = jnp.broadcast_to(alpha, best.alpha.shape)
        rates = problem.rates(log_weights, alpha)
        tried = _Start(log_weights, alpha, rates, problem.value(rates))
        return _choose((tried.value > best.value) & (index < len(alphas) - 2), tried, best), tried

    none = _Start(log_gains, log_gains[0], log_gains, jnp.full_like(log_gains[0], -jnp.inf))
    best, tried = lax.scan(try_next, none, (jnp.arange(len(alphas)), exponents, alphas))
    starts: _Start = jax.tree.map(
        lambda x, ends: jnp.concatenate([x[None], ends[-2:]]), best, tried
    )
    return starts


def _climb(problem: _Problem, start: _Start, active: Array) -> _Start:
    """The peak above `start`. A threshold at an end stays there."""
    # Scale each log-weight by its user's part in the mean, which evens out the curvature.
    part = start.rates * jax.grad(lambda rates: problem.value(rates).sum())(start.rates)
    sharpness = math.sqrt(problem.model.antennas)
    weight_scale = lax.rsqrt((part + 1e-5) * (2 - problem.order[None])) / sharpness
    # With α = |sin(angle)|, the bounds on α are gone, and an end is an ordinary peak.
    angle = jnp.arcsin(start.alpha)
    angle_scale = jnp.where(start.alpha < 1, jnp.minimum(2 * angle, 1), 0)

    def policy(point: Array) -> tuple[Array, Array]:
        alpha = abs(jnp.sin(angle + angle_scale * point[-1]))
        return start.log_weights + weight_scale * point[:-1], alpha

    def value_and_gradient(point: Array) -> tuple[Array, Array]:
        value, pullback = jax.vjp(lambda x: problem.value(problem.rates(*policy(x))), point)
        return value, pullback(jnp.ones_like(value))[0]

    longest = jnp.concatenate([2 / (sharpness * weight_scale), jnp.full_like(angle, 0.25)[None]])
    point, value = maximise(value_and_gradient, longest, active)
    return _Start(*policy(point), start.rates, value)


def _choose(condition: Array, chosen: _Start, otherwise: _Start) -> _Start:
    pairs = zip(chosen, otherwise, strict=True)
    return _Start(*(jnp.where(jnp.broadcast_to(condition, x.shape), x, y) for x, y in pairs))


def _fair_chunk(chunk: tuple[Array, Array, Array], model: Model) -> FairPolicy:
    gains, snr_db, fairness = chunk
    scenarios, valid = screen(Scenarios(gains, jnp.zeros_like(snr_db), snr_db))
    good_fairness = (fairness >= 0) & (fairness <= MOST_FAIRNESS)
    problem = _Problem(scenarios, 1 - jnp.where(good_fairness, fairness, 1), model)
    starts = _starts(problem)
    inner = _Start(*(x[0] for x in starts))

    def climb_next(best: _Start, start: _Start) -> tuple[_Start, None]:
        # An end is worth a climb if it could win, even by gaining much more than the inside did.
        active = start.value + 2 * (best.value - inner.value) + 0.02 >= best.value
        peak = _climb(problem, start, active)
        return _choose(peak.value >= best.value, peak, best), None

    best = lax.scan(climb_next, inner, starts)[0]
    rates = problem.rates(best.log_weights, best.alpha)
    policy = problem.weights(best.log_weights), best.alpha, rates
    return FairPolicy(*(poison(x, valid & good_fairness) for x in policy))


def fair_policy(scenarios: Scenarios, fairness: Array, model: Model) -> FairPolicy:
    """The best policies of a batch, whatever its `alpha`."""
    arrays = scenarios.gains, scenarios.snr_db, fairness.astype(scenarios.gains.dtype)
    try:
        shape = np.broadcast_shapes(scenarios.shape, fairness.shape)
    except ValueError:
        raise ValueError(
            f"fairness {fairness.shape} does not broadcast with the scenarios {scenarios.shape}"
        ) from None
    # A chunk climbs for as long as its slowest cell, so it is kept short.
    chunk = max(1, kernels.chunk_size(scenarios.users, by_user=True) // 64)
    return map_chunks(functools.partial(_fair_chunk, model=model), arrays, (1, 0, 0), shape, chunk)
