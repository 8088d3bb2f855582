"""Models that are another model, on other scenarios."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.families.base import Curve, Family, Grid, Slopes
from jaxsum._exact.formulas.estimation import effective_snr, estimated_gain
from jaxsum._exact.kernels.rates import RateTerms, UserRates
from jaxsum._machine.folds import reduce_over
from jaxsum._machine.layout import Footprint
from jaxsum._model.checks import weight_span
from jaxsum._model.choices import ORDERED, Model
from jaxsum._model.scenarios import Scenarios
from jaxsum._model.screening import poison, screen, screen_alpha
from jaxsum._model.units import mean_snr


class Front(Family):
    """Hands restated scenarios to the family behind it."""

    def __init__(self, behind: Family) -> None:
        super().__init__(behind.model, behind.sizes)
        self.behind = behind

    @abc.abstractmethod
    def restated(self, scenarios: Scenarios) -> Scenarios:
        """As the family behind takes them."""

    def moved_by(self, wanted: tuple[str, ...]) -> tuple[str, ...]:
        """The restated arguments that change with these."""
        return wanted

    def curve(self, scenarios: Scenarios) -> Curve:
        return self.behind.curve(self.restated(scenarios))

    def sum_rate(self, scenarios: Scenarios) -> Array:
        return self.behind.sum_rate(self.restated(scenarios))

    def rate_terms(self, scenarios: Scenarios) -> RateTerms:
        return self.behind.rate_terms(self.restated(scenarios))

    def user_rates(self, scenarios: Scenarios, rough: bool = False) -> UserRates:
        return self.behind.user_rates(self.restated(scenarios), rough)

    def coverage(self, scenarios: Scenarios) -> Array:
        return self.behind.coverage(self.restated(scenarios))

    def slopes(self, scenarios: Scenarios, wanted: tuple[str, ...]) -> Slopes:
        """The chain rule, which keeps the faster derivatives of the family behind."""
        inner = self.moved_by(wanted)

        def restate(moved: dict[str, Array]) -> tuple[dict[str, Array], Any]:
            clean, valid = screen(scenarios._replace(**moved))
            restated = self.restated(clean)
            return {name: getattr(restated, name) for name in inner}, (restated, valid)

        point = {name: getattr(scenarios, name) for name in wanted}
        _, pullback, (restated, valid) = jax.vjp(restate, point, has_aux=True)
        rate, slopes = self.behind.slopes(restated, inner)
        return poison(rate, valid), pullback(slopes)[0]

    @property
    def whole_cell(self) -> Footprint:
        return self.behind.whole_cell

    @property
    def by_user(self) -> Footprint:
        return self.behind.by_user

    def scanning(self, points: int) -> Footprint:
        return self.behind.scanning(points)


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


class Alone(Front):
    """One user served: pairs, at the threshold that nobody passes."""

    def restated(self, scenarios: Scenarios) -> Scenarios:
        """A bad α stays, for a grid to notice."""
        alpha = scenarios.alpha
        return scenarios._replace(alpha=jnp.where(screen_alpha(alpha)[1], 0, alpha))

    def curve(self, scenarios: Scenarios) -> Curve:
        return _Flat(self.behind.curve(scenarios))

    def grid(self, alphas: int, snrs: int) -> Grid | None:
        grid = self.behind.grid(alphas, snrs)
        return grid and grid._replace(kernel=lambda chunk: grid.kernel(self.restated(chunk)))


def ranked_by_estimates(model: Model, is_shared: bool) -> Model:
    """`mus` goes by the estimates, not by the SNRs. One error for all keeps their order."""
    if model.scheme != "mus":
        return model
    return model._replace(scheme=ORDERED if is_shared else "weighted")


class Estimated(Front):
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
