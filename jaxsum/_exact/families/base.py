"""What every family has, and what follows from the rest where it has nothing faster."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.kernels.rates import RateTerms, UserRates
from jaxsum._machine.layout import Footprint
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios
from jaxsum._model.screening import poison, screen, screen_alpha, screened

Slopes = tuple[Array, dict[str, Array]]
"""Sum rates, and their derivatives in some arguments, by name."""


class Curve(Protocol):
    """The sum rate of a chunk of scenarios, in a unit of its own, as a function of α alone."""

    def at(self, alpha: Array) -> Array:
        """`[B]`, at each scenario's own α, `[B]`."""

    def with_slope_at(self, alpha: Array) -> tuple[Array, Array]:
        """`at`, and its derivative in α."""

    def across(self, alpha: Array) -> Array:
        """`[A, B]`, at thresholds `[A]` that all scenarios share."""

    def in_bits(self, rate: Array) -> Array:
        """`[B]`, a rate as callers get it."""


class Sizes(NamedTuple):
    """Those of one scenario."""

    users: int
    levels: int
    """The SINRs in its table, if any."""
    dtype: Any


class Grid(NamedTuple):
    """A kernel whose SNRs and thresholds share work."""

    kernel: Callable[[Scenarios], Array]
    """`[S, A, B]`, from scenarios that have α as `[A, B or 1]` and the SNR as `[S, B or 1]`."""
    footprint: Callable[[bool], Footprint]
    """By whether all scenarios have the same thresholds and SNRs."""


class Family(abc.ABC):
    """Kernels on batch-last scenarios, in bit/s/Hz. Only `slopes` and a grid take bad values."""

    def __init__(self, model: Model, sizes: Sizes) -> None:
        self.model, self.sizes = model, sizes

    @abc.abstractmethod
    def curve(self, scenarios: Scenarios) -> Curve:
        """The sum rate, whatever the scenarios' own α."""

    @abc.abstractmethod
    def user_rates(self, scenarios: Scenarios, rough: bool = False) -> UserRates:
        """Twice `[K, B]`. `rough` rates have the accuracy of float32, which steers a search."""

    @property
    @abc.abstractmethod
    def whole_cell(self) -> Footprint:
        """That of the sum rate."""

    @property
    @abc.abstractmethod
    def by_user(self) -> Footprint:
        """That of each user's rate or coverage."""

    def scanning(self, points: int) -> Footprint:
        """That of a search that first scans so many thresholds."""
        return Footprint(*(x + 8 * points for x in self.whole_cell))

    def sum_rate(self, scenarios: Scenarios) -> Array:
        """`[B]`."""
        curve = self.curve(scenarios)
        return curve.in_bits(curve.at(scenarios.alpha))

    def slopes(self, scenarios: Scenarios, wanted: tuple[str, ...]) -> Slopes:
        """The sum rate, and its derivative in each `wanted` argument."""

        def rate_at(moved: dict[str, Array]) -> Array:
            return screened(self.sum_rate, scenarios._replace(**moved))

        rate, pullback = jax.vjp(rate_at, {name: getattr(scenarios, name) for name in wanted})
        return rate, pullback(jnp.ones_like(rate))[0]

    def rate_terms(self, scenarios: Scenarios) -> RateTerms:
        """Four times `[B]`."""
        raise TypeError("only the rate of pairs has terms")

    def coverage(self, scenarios: Scenarios) -> Array:
        """`[K, T, B]`."""
        raise TypeError("only scenarios with levels of SINR have coverage")

    def grid(self, alphas: int, snrs: int) -> Grid | None:
        """None where broadcasting is as fast. A group's integral serves all thresholds."""

        def footprint(shared: bool) -> Footprint:
            return Footprint(*(x + alphas * (2 * snrs + 4 * shared) for x in self.whole_cell))

        return Grid(self._grid_by_curves, footprint) if self.model.serves_groups else None

    def _grid_by_curves(self, chunk: Scenarios) -> Array:
        alpha, good_alpha = screen_alpha(chunk.alpha)

        def at_one_snr(snr_db: Array) -> Array:
            snr_db = jnp.broadcast_to(snr_db, chunk.gains.shape[1:])
            clean, valid = screen(chunk._replace(alpha=jnp.zeros_like(snr_db), snr_db=snr_db))
            curve = self.curve(clean)
            if alpha.shape[1] == 1:
                rates = curve.across(alpha[:, 0])
            else:
                rates = lax.map(jax.checkpoint(curve.at), alpha)
            return poison(jax.vmap(curve.in_bits)(rates), valid[None] & good_alpha)

        found: Array = lax.map(jax.checkpoint(at_one_snr), chunk.snr_db)
        return found
