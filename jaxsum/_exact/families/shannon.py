"""Rates of log(1 + SINR)."""

import functools

from jax import Array

from jaxsum._exact.families.base import Curve, Family, Grid, Slopes
from jaxsum._exact.kernels import footprints, grid, rates
from jaxsum._exact.kernels.curve import PairCurve
from jaxsum._exact.kernels.groups import footprints as group_footprints
from jaxsum._exact.kernels.groups import rates as group_rates
from jaxsum._machine.layout import Footprint
from jaxsum._model.scenarios import Scenarios


class Pairs(Family):
    """The paper's model."""

    def curve(self, scenarios: Scenarios) -> Curve:
        return PairCurve(scenarios, self.model)

    def sum_rate(self, scenarios: Scenarios) -> Array:
        return rates.sum_rate(scenarios, self.model)

    def slopes(self, scenarios: Scenarios, wanted: tuple[str, ...]) -> Slopes:
        return rates.sum_rate_and_slopes(scenarios, self.model, wanted)

    def rate_terms(self, scenarios: Scenarios) -> rates.RateTerms:
        return rates.rate_terms(scenarios, self.model)

    def user_rates(self, scenarios: Scenarios, rough: bool = False) -> rates.UserRates:
        return rates.user_rates(scenarios, self.model, rough)

    @property
    def grid(self) -> Grid | None:
        if self.model.has_weights:
            return None
        return Grid(
            functools.partial(grid.grid, model=self.model),
            functools.partial(footprints.grid, self.sizes.users, self.model),
        )

    @property
    def whole_cell(self) -> Footprint:
        return footprints.whole_cell(self.sizes.users, self.model)

    @property
    def by_user(self) -> Footprint:
        return footprints.by_user(self.sizes.users, self.model)

    def scanning(self, points: int) -> Footprint:
        return footprints.curve(self.sizes.users, points, self.model)


class Groups(Family):
    """The span test, with zero forcing."""

    def curve(self, scenarios: Scenarios) -> Curve:
        return group_rates.curve(scenarios, self.model)

    def slopes(self, scenarios: Scenarios, wanted: tuple[str, ...]) -> Slopes:
        if self.model.scheme != "mus":
            return super().slopes(scenarios, wanted)
        rate, slopes = group_rates.pooled_slopes(scenarios, self.model)
        return rate, {name: slopes[name] for name in wanted}

    def user_rates(self, scenarios: Scenarios, rough: bool = False) -> rates.UserRates:
        return group_rates.user_rates(scenarios, self.model, rough)

    @property
    def whole_cell(self) -> Footprint:
        return group_footprints.whole_cell(self.sizes.users, self.model)

    @property
    def by_user(self) -> Footprint:
        return group_footprints.by_user(self.sizes.users, self.model)
