"""The sum rate of a chunk of scenarios that serve groups, as a function of α alone."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._exact.formulas.loss_table import Warp
from jaxsum._exact.formulas.ranking import Headcount
from jaxsum._exact.kernels.groups.mixture import make_mixture
from jaxsum._machine.folds import sum_over
from jaxsum._machine.fusion import stored
from jaxsum._machine.series import sum_over_table
from jaxsum._model.choices import Model


class GroupCurve:
    """Σ Φ·ω. The integral Φ, `[K, J, B]`, is taken once, for all thresholds."""

    def __init__(
        self,
        by_rank: Array,
        present: Headcount,
        series: np.ndarray,
        warp: Warp,
        model: Model,
        bits_a_unit: float,
    ) -> None:
        self.users, self._by_rank, self._present = len(by_rank), stored(by_rank), present
        self._bits_a_unit = bits_a_unit
        self._mixture = functools.partial(
            make_mixture, ranks=self.users, series=series, warp=warp, model=model
        )

    def at(self, alpha: Array) -> Array:
        """`[B]`, at each scenario's own α, `[B]`."""
        return stored(sum_over(jnp.multiply, 1, self.weights_at(alpha), self._by_rank)).sum(0)

    def weights_at(self, alpha: Array) -> Array:
        """ω, `[K, J, B]`."""
        return stored(self._mixture(alpha, self._present.number).weights)

    def with_slope_at(self, alpha: Array) -> tuple[Array, Array]:
        """`at`, and its derivative in α."""
        both: tuple[Array, Array] = jax.jvp(self.at, (alpha,), (jnp.ones_like(alpha),))
        return both

    def across(self, alpha: Array) -> Array:
        """`[A, B]`, at shared thresholds `[A]`: a matrix product for each size of cell there is."""
        sizes = jnp.arange(self.users + 1, dtype=alpha.dtype)
        seen = (sizes[:, None] == self._present.number[None]).any(1).astype(alpha.dtype).cumsum()

        def of_one_size(turn: Array, inputs: Any) -> Array:
            alpha, by_rank, present, seen = inputs
            size = (seen <= turn[0]).astype(alpha.dtype).sum()
            weights = self._mixture(alpha, jnp.full_like(alpha, size)).weights
            rates = jnp.einsum("rja,rjb->ab", weights, by_rank, precision="highest")
            return jnp.where((present == size)[None], rates, 0)

        turns = np.arange(self.users + 1, dtype=alpha.dtype)[:, None]
        inputs = alpha, self._by_rank, self._present.number, seen
        count = seen[-1].astype(jnp.int32)
        return sum_over_table(
            of_one_size, turns, count, inputs, per_trip=1, width=self._by_rank.size
        )

    def in_bits(self, rate: Array) -> Array:
        """`[B]`, a rate as callers get it."""
        is_nothing = (self._present.number == 0) | (rate < 0)
        return jnp.where(is_nothing, 0, self._bits_a_unit * rate)
