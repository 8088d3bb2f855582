"""The kernels for one user served, for pairs and for groups, behind one interface."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxsum._exact.kernels import footprints, grid, rates
from jaxsum._exact.kernels.alone import FlatCurve, with_nobody_passing
from jaxsum._exact.kernels.curve import PairCurve
from jaxsum._exact.kernels.groups import footprints as group_footprints
from jaxsum._exact.kernels.groups import rates as group_rates
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios


class Curve(Protocol):
    """The sum rate of a chunk of scenarios in nats, as a function of α alone."""

    def at(self, alpha: Array) -> Array:
        """`[B]`, at each scenario's own α, `[B]`."""

    def with_slope_at(self, alpha: Array) -> tuple[Array, Array]:
        """`at`, and its derivative in α."""

    def across(self, alpha: Array) -> Array:
        """`[A, B]`, at thresholds `[A]` that all scenarios share."""

    def in_bits(self, rate: Array) -> Array:
        """`[B]`, a rate as callers get it."""


class Family(NamedTuple):
    """Batch-last kernels, which all take a tuple of arrays, and the model by keyword."""

    sum_rate: Callable[..., Array]
    sum_rate_and_slopes: Callable[..., tuple[Array, dict[str, Array]]]
    user_rates: Callable[..., rates.UserRates]
    grid: Callable[..., Array]
    curve: Callable[[Scenarios, Model], Curve]
    footprints: Any
    """A module with `whole_cell`, `by_user`, `curve` and `grid`."""


_PAIRS = Family(
    rates.sum_rate, rates.sum_rate_and_slopes, rates.user_rates, grid.grid, PairCurve, footprints
)
_ALONE = Family(
    with_nobody_passing(rates.sum_rate),
    with_nobody_passing(rates.sum_rate_and_slopes),
    with_nobody_passing(rates.user_rates),
    with_nobody_passing(grid.grid),
    FlatCurve,
    footprints,
)
_GROUPS = Family(
    group_rates.sum_rate,
    group_rates.sum_rate_and_slopes,
    group_rates.user_rates,
    group_rates.grid,
    group_rates.GroupCurve,
    group_footprints,
)


def family_of(model: Model) -> Family:
    """By the most users served."""
    return {1: _ALONE, 2: _PAIRS}.get(model.max_users, _GROUPS)
