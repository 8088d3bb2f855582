"""The sum rate of a chunk of scenarios that serve pairs, as a function of α alone."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.formulas.integrands import over_snr, steps
from jaxsum._exact.formulas.quadrature import Node
from jaxsum._exact.formulas.threshold import Threshold, make_threshold
from jaxsum._exact.kernels import pooled, rates
from jaxsum._exact.kernels.integration import integrate
from jaxsum._exact.kernels.tails import shared_tails
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios, for_each_user


class PairCurve:
    """Lays the nodes once, for any number of thresholds. Its rates are in nats."""

    def __init__(self, scenarios: Scenarios, model: Model) -> None:
        self.model = model
        self.users = len(scenarios.gains)
        self._cell, self._quadrature = rates.make_cell(scenarios, model)

    def at(self, alpha: Array) -> Array:
        """`[B]`, at each scenario's own α, `[B]`."""
        inputs = self._cell, self._threshold(alpha, self._cell.present.number)
        return rates.in_nats(inputs, self._quadrature, self.model)

    def in_bits(self, rate: Array) -> Array:
        """`[B]`, a rate as callers get it."""
        return rates.in_bits(rate, self._cell.present)

    def with_slope_at(self, alpha: Array) -> tuple[Array, Array]:
        """`at`, and its derivative in α, from one pass over the nodes."""

        def terms(node: Node, inputs: Any) -> Any:
            cell, threshold, change = inputs
            return jax.jvp(
                lambda threshold: rates.sum_rate_terms(node, (cell, threshold), self.model),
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
        cell = pooled.Cell(
            jax.tree.map(lambda x: x[:, None], scales), *for_each_user((anchor, present))
        )
        inputs = cell, self._threshold(alpha[:, None], cell.present.number)
        return integrate(functools.partial(_terms, model=self.model), inputs, self._quadrature)

    def _threshold(self, alpha: Array, present: Array) -> Threshold:
        return make_threshold(alpha, present, self.users, self.model.antennas)


def _terms(node: Node, inputs: tuple[pooled.Cell, Threshold], model: Model) -> Array:
    cell, threshold = inputs
    node = node._replace(log_weight=node.log_weight[None])
    tails = shared_tails(model, node.level, cell.scales, cell.present, threshold)
    return threshold.combine(over_snr(tails, *steps(node, cell.anchor, threshold.alignment, model)))
