"""The interface that every rate model implements, with defaults for what has no faster form."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._model.arguments import Scenarios, nan_unless, sanitise, sanitised, with_nan_mask
from jaxsum._model.choices import Model


class RateTerms(NamedTuple):
    """The sum rate's parts: `p_single * single + (1 - p_single) * (first + second)`."""

    single: Array
    """R_S, the rate of a user served alone, in bit/s/Hz."""
    first: Array
    """R_M1, the rate of the first user of a pair, in bit/s/Hz."""
    second: Array
    """R_M2, the rate of the second user of a pair, in bit/s/Hz. 0 in a cell of one user."""
    p_single: Array
    """λ, the probability that nobody passes the test."""


class UserRates(NamedTuple):
    """What each user gets. Both are `[..., K]`, and 0 for an absent user."""

    rate: Array
    """The ergodic rate in bit/s/Hz, counting the time that the user is not served."""
    share: Array
    """The probability of being served."""


Gradients = tuple[Array, dict[str, Array]]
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
    """The sizes and the precision of one scenario."""

    users: int
    levels: int
    """The SINRs in its table, if any."""
    dtype: Any


class Grid(NamedTuple):
    """A kernel whose SNRs and thresholds share work."""

    kernel: Callable[[Scenarios], Array]
    """`[S, A, B]`, from scenarios that have α as `[A, B or 1]` and the SNR as `[S, B or 1]`."""
    memory: Callable[[bool], MemoryEstimate]
    """Its memory estimate, given whether all scenarios share their thresholds and SNRs."""


class Kernels(abc.ABC):
    """Kernels on batch-last scenarios, in bit/s/Hz. Only `gradients` and a grid take bad values."""

    def __init__(self, model: Model, sizes: Sizes) -> None:
        self.model, self.sizes = model, sizes

    @abc.abstractmethod
    def curve(self, scenarios: Scenarios) -> Curve:
        """The sum rate, whatever the scenarios' own α."""

    @abc.abstractmethod
    def user_rates(self, scenarios: Scenarios, rough: bool = False) -> UserRates:
        """Each user's rate and chance of being served, `[K, B]`. If `rough`, good to float32."""

    @property
    @abc.abstractmethod
    def memory_of_sum(self) -> MemoryEstimate:
        """The memory estimate of the sum rate."""

    @property
    @abc.abstractmethod
    def memory_by_user(self) -> MemoryEstimate:
        """The memory estimate of each user's rate or coverage."""

    def memory_of_search(self, points: int) -> MemoryEstimate:
        """The memory estimate of a search that first scans so many thresholds."""
        return MemoryEstimate(*(x + 8 * points for x in self.memory_of_sum))

    def sum_rate(self, scenarios: Scenarios) -> Array:
        """Each scenario's sum rate, `[B]`."""
        curve = self.curve(scenarios)
        return curve.in_bits(curve.at(scenarios.alpha))

    def gradients(self, scenarios: Scenarios, wanted: tuple[str, ...]) -> Gradients:
        """The sum rate, and its derivative in each `wanted` argument."""

        def rate_at(moved: dict[str, Array]) -> Array:
            return with_nan_mask(self.sum_rate, scenarios._replace(**moved))

        rate, pullback = jax.vjp(rate_at, {name: getattr(scenarios, name) for name in wanted})
        return rate, pullback(jnp.ones_like(rate))[0]

    def rate_terms(self, scenarios: Scenarios) -> RateTerms:
        """R_S, R_M1, R_M2 and λ, each `[B]`."""
        raise TypeError("only the rate of pairs has terms")

    def coverage(self, scenarios: Scenarios) -> Array:
        """Each user's chance to be served above each level, `[K, T, B]`."""
        raise TypeError("only scenarios with levels of SINR have coverage")

    def rates_by_crowd(self, scenarios: Scenarios, alpha: Array) -> Array:
        """`[A, K, B]`: at each α, the first user's rate among 1 to K. Only a table has that."""
        raise TypeError("only the lookup table has the rates of all sizes of cell")

    def grid(self, alphas: int, snrs: int) -> Grid | None:
        """A kernel for a grid of α and SNR, or None where broadcasting is as fast."""

        def memory(shared: bool) -> MemoryEstimate:
            return MemoryEstimate(
                *(x + alphas * (2 * snrs + 4 * shared) for x in self.memory_of_sum)
            )

        return Grid(self._grid_by_curves, memory) if self.model.serves_groups else None

    def _grid_by_curves(self, chunk: Scenarios) -> Array:
        alpha, good_alpha = sanitised("alpha", chunk.alpha)

        def at_one_snr(snr_db: Array) -> Array:
            snr_db = jnp.broadcast_to(snr_db, chunk.gains.shape[1:])
            clean, valid = sanitise(chunk._replace(alpha=jnp.zeros_like(snr_db), snr_db=snr_db))
            curve = self.curve(clean)
            if alpha.shape[1] == 1:
                rates = curve.across(alpha[:, 0])
            else:
                rates = lax.map(jax.checkpoint(curve.at), alpha)
            return nan_unless(jax.vmap(curve.in_bits)(rates), valid[None] & good_alpha)

        found: Array = lax.map(jax.checkpoint(at_one_snr), chunk.snr_db)
        return found
