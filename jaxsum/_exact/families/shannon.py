"""Rates of log(1 + SINR)."""

import functools

from jax import Array

from jaxsum._exact.families.base import Curve, Family, Grid, Slopes
from jaxsum._exact.kernels import averaged, footprints, grid, ladders, rates, weighted_grid
from jaxsum._exact.kernels.curve import PairCurve
from jaxsum._exact.kernels.groups import footprints as group_footprints
from jaxsum._exact.kernels.groups import rates as group_rates
from jaxsum._machine.elementary import is_single
from jaxsum._machine.layout import Footprint, current_layout
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios


def curve_of(scenarios: Scenarios, model: Model, once: bool = False) -> Curve:
    """The fastest for pairs: for a search, or to be evaluated `once`. `PairCurve` defines it."""
    users = len(scenarios.gains)
    if model.has_weights or not is_single(scenarios.gains) or current_layout().is_brief:
        return PairCurve(scenarios, model)
    if averaged.pays(users, model):
        return averaged.AveragedCurve(scenarios, model)
    return (ladders.LadderCurve if ladders.pays(users, model, once) else PairCurve)(
        scenarios, model
    )


class Pairs(Family):
    """The paper's model."""

    def curve(self, scenarios: Scenarios) -> Curve:
        return curve_of(scenarios, self.model)

    def sum_rate(self, scenarios: Scenarios) -> Array:
        curve = curve_of(scenarios, self.model, once=True)
        return curve.in_bits(curve.at(scenarios.alpha))

    def slopes(self, scenarios: Scenarios, wanted: tuple[str, ...]) -> Slopes:
        return rates.sum_rate_and_slopes(scenarios, self.model, wanted)

    def rate_terms(self, scenarios: Scenarios) -> rates.RateTerms:
        return rates.rate_terms(scenarios, self.model)

    def user_rates(self, scenarios: Scenarios, rough: bool = False) -> rates.UserRates:
        return rates.user_rates(scenarios, self.model, rough)

    def grid(self, alphas: int, snrs: int) -> Grid | None:
        users, model = self.sizes.users, self.model
        if not model.has_weights:
            footprint = functools.partial(footprints.grid, users, model, alphas, snrs)
            return Grid(functools.partial(grid.grid, model=model), footprint)
        if not weighted_grid.pays(users, alphas, snrs):
            return None
        footprint = functools.partial(footprints.weighted_grid, users, model, alphas, snrs)
        return Grid(functools.partial(weighted_grid.grid, model=model), footprint)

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
