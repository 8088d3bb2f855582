"""Models that restate the scenarios for another: one user served, estimation error, and layers.

Each wraps any kernels, so the three compose with each other and with every rate model. Estimation
error is equation (13) of docs/real-links.md, and layers are explained in docs/handsets.md.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.folds import reduce_over
from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._exact.kernels import Curve, Gradients, Grid, Kernels, RateTerms, UserRates
from jaxsum._model.arguments import Scenarios, nan_unless, sanitise, sanitised, weight_span
from jaxsum._model.layers import as_layers, over_layers
from jaxsum._model.units import mean_snr


def estimated_gain(gain: Array, csi_error: Array) -> Array:
    """The variance of the estimate, which is what `mus` ranks by."""
    return gain * (1 - csi_error)


def effective_snr(mean_snr: Array, csi_error: Array) -> Array:
    """snr·g_eff. Whoever the beams are for, the error passes its share of the whole power."""
    return estimated_gain(mean_snr, csi_error) / (1 + csi_error * mean_snr)


class Transform(Kernels):
    """Hands transformed scenarios to inner kernels, which know nothing of the transform."""

    def __init__(self, inner: Kernels) -> None:
        super().__init__(inner.model, inner.sizes)
        self.inner = inner

    @abc.abstractmethod
    def restated(self, scenarios: Scenarios) -> Scenarios:
        """The scenarios as the inner kernels take them."""

    def moved_by(self, wanted: tuple[str, ...]) -> tuple[str, ...]:
        """The restated arguments that change with these."""
        return wanted

    def curve(self, scenarios: Scenarios) -> Curve:
        return self.inner.curve(self.restated(scenarios))

    def sum_rate(self, scenarios: Scenarios) -> Array:
        return self.inner.sum_rate(self.restated(scenarios))

    def rate_terms(self, scenarios: Scenarios) -> RateTerms:
        return self.inner.rate_terms(self.restated(scenarios))

    def user_rates(self, scenarios: Scenarios, rough: bool = False) -> UserRates:
        return self.inner.user_rates(self.restated(scenarios), rough)

    def coverage(self, scenarios: Scenarios) -> Array:
        return self.inner.coverage(self.restated(scenarios))

    def rates_by_crowd(self, scenarios: Scenarios, alpha: Array) -> Array:
        return self.inner.rates_by_crowd(self.restated(scenarios), alpha)

    def gradients(self, scenarios: Scenarios, wanted: tuple[str, ...]) -> Gradients:
        """The chain rule, which keeps the inner kernels' faster derivatives."""
        inner = self.moved_by(wanted)

        def restate(moved: dict[str, Array]) -> tuple[dict[str, Array], Any]:
            clean, valid = sanitise(scenarios._replace(**moved))
            restated = self.restated(clean)
            return {name: getattr(restated, name) for name in inner}, (restated, valid)

        point = {name: getattr(scenarios, name) for name in wanted}
        _, pullback, (restated, valid) = jax.vjp(restate, point, has_aux=True)
        rate, slopes = self.inner.gradients(restated, inner)
        return nan_unless(rate, valid), pullback(slopes)[0]

    @property
    def memory_of_sum(self) -> MemoryEstimate:
        return self.inner.memory_of_sum

    @property
    def memory_by_user(self) -> MemoryEstimate:
        return self.inner.memory_by_user

    def memory_of_search(self, points: int) -> MemoryEstimate:
        return self.inner.memory_of_search(points)


class _Flat(NamedTuple):
    """The same rate at every α."""

    pairs: Curve

    def at(self, alpha: Array) -> Array:
        return self.pairs.at(jnp.zeros_like(alpha))

    def with_slope_at(self, alpha: Array) -> tuple[Array, Array]:
        return self.at(alpha), jnp.zeros_like(alpha)

    def across(self, alpha: Array) -> Array:
        return jnp.repeat(self.pairs.across(jnp.zeros_like(alpha[:1])), len(alpha), 0)

    def in_bits(self, rate: Array) -> Array:
        return self.pairs.in_bits(rate)


class OneServed(Transform):
    """One user served: pairs, at the threshold that nobody passes."""

    def restated(self, scenarios: Scenarios) -> Scenarios:
        """The scenarios at α = 0. An α outside [0, 1] is kept, so that it still gives NaN."""
        alpha = scenarios.alpha
        return scenarios._replace(alpha=jnp.where(sanitised("alpha", alpha)[1], 0, alpha))

    def curve(self, scenarios: Scenarios) -> Curve:
        return _Flat(self.inner.curve(scenarios))

    def grid(self, alphas: int, snrs: int) -> Grid | None:
        grid = self.inner.grid(alphas, snrs)
        return grid and grid._replace(kernel=lambda chunk: grid.kernel(self.restated(chunk)))


class EstimationError(Transform):
    """Estimation error: perfect knowledge of weaker channels, at an SNR of 0 dB."""

    def restated(self, scenarios: Scenarios) -> Scenarios:
        gains, error, weights = scenarios.gains, scenarios.csi_error, scenarios.weights
        assert error is not None
        snr = effective_snr(mean_snr(gains, scenarios.snr_db[None]), error)
        snr = jnp.where(gains > 0, jnp.maximum(snr, 4 * jnp.finfo(snr.dtype).tiny), 0)
        if weights is None and self.model.has_weights:
            strongest = reduce_over(jnp.maximum, lax.stop_gradient(gains))[None]
            relative = estimated_gain(gains / jnp.where(strongest > 0, strongest, 1), error)
            weights = jnp.maximum(relative, 2 / weight_span(gains.dtype))
        level = jnp.zeros_like(scenarios.snr_db)
        return scenarios._replace(gains=snr, snr_db=level, weights=weights, csi_error=None)

    def moved_by(self, wanted: tuple[str, ...]) -> tuple[str, ...]:
        passed_on = tuple(x for x in wanted if x not in ("gains", "snr_db", "csi_error"))
        if passed_on == wanted:
            return wanted
        ranked = ("weights",) * self.model.has_weights
        return tuple(dict.fromkeys(("gains", *ranked, *passed_on)))


class Layers(Transform):
    """Users with several layers: so many times the users, whose results are summed."""

    def __init__(self, inner: Kernels, scheme: str, layers: int) -> None:
        super().__init__(inner)
        self._scheme, self._layers = scheme, layers

    def restated(self, scenarios: Scenarios) -> Scenarios:
        """A user for each layer. `layer_gains` is passed on too, as the lookup table needs it."""
        return as_layers(scenarios, self._scheme)._replace(layer_gains=scenarios.layer_gains)

    def moved_by(self, wanted: tuple[str, ...]) -> tuple[str, ...]:
        if "layer_gains" not in wanted:
            return wanted
        is_weighted = self._scheme == "weighted" or (self._scheme == "cus" and self._layers > 1)
        moved = "gains", *("weights",) * is_weighted, *(x for x in wanted if x != "layer_gains")
        return tuple(dict.fromkeys(moved))

    def user_rates(self, scenarios: Scenarios, rough: bool = False) -> UserRates:
        by_layer = super().user_rates(scenarios, rough)
        return UserRates._make(over_layers(x, self._layers) for x in by_layer)

    def coverage(self, scenarios: Scenarios) -> Array:
        return over_layers(super().coverage(scenarios), self._layers)
