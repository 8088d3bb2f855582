"""The sum rate of a chunk of scenarios as a function of α alone, for the searches."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact import kernels, pooled
from jaxsum._exact.quadrature import Nodes, integrate
from jaxsum._exact.threshold import Threshold, make_threshold
from jaxsum._model.batching import Scenarios, for_each_user
from jaxsum._model.choices import Model


class Curve:
    """Lays the nodes once, for any number of thresholds."""

    def __init__(self, scenarios: Scenarios, model: Model) -> None:
        self.model = model
        self.users = len(scenarios.gains)
        self._cell, self._quadrature = kernels.make_cell(scenarios, model)

    def at(self, alpha: Array) -> Array:
        """`[B]`, at each scenario's own α, `[B]`."""
        inputs = self._cell, self._threshold(alpha[None], self._cell.present)
        return kernels.integrate_sum_rate(inputs, self._quadrature, self.model)

    def with_slope_at(self, alpha: Array) -> tuple[Array, Array]:
        """`at`, and its derivative in α, from one pass over the nodes."""

        def terms(nodes: Nodes, inputs: Any) -> Any:
            cell, threshold, change = inputs
            return jax.jvp(
                lambda threshold: kernels.sum_rate_terms(nodes, (cell, threshold), self.model),
                (threshold,),
                (change,),
            )

        present = self._cell.present
        threshold, change = jax.jvp(
            lambda alpha: self._threshold(alpha[None], present), (alpha,), (jnp.ones_like(alpha),)
        )
        rate, slope = integrate(terms, (self._cell, threshold, change), self._quadrature)
        return kernels.in_bits(rate, present), kernels.in_bits(slope, present)

    def across(self, alpha: Array) -> Array:
        """`[A, B]`, at thresholds `[A]` that all scenarios share."""
        if self.model.scheme == "weighted":
            batch = self._quadrature.counts.shape
            rates: Array = lax.map(lambda one: self.at(lax.broadcast(one, batch)), alpha)
            return rates
        scales, anchor, present = self._cell
        cell = pooled.Cell(
            jax.tree.map(lambda x: x[:, None], scales), *for_each_user((anchor, present))
        )
        inputs = cell, self._threshold(alpha[:, None, None], cell.present)
        terms = integrate(functools.partial(_terms, model=self.model), inputs, self._quadrature)
        return kernels.in_bits(terms, cell.present)

    def _threshold(self, alpha: Array, present: Array) -> Threshold:
        return make_threshold(alpha, present, self.users, self.model.antennas)


def _terms(nodes: Nodes, inputs: tuple[pooled.Cell, Threshold], model: Model) -> Array:
    cell, threshold = inputs
    nodes = nodes.with_leading_axis()
    tails = pooled.tails_at_many_thresholds(nodes, cell.scales, cell.present, threshold, model)
    return threshold.combine(pooled.weigh_tails(tails, nodes, cell.anchor, threshold, model))
