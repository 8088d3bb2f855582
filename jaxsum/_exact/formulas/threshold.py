"""What a threshold α means for a cell: who passes, and how often anybody does."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsum._exact.formulas.alignment import Alignment, make_alignment
from jaxsum._exact.formulas.trials import repeated_trials


class Parts(NamedTuple):
    """A rate, or a term of its integral, split by how the user is served."""

    single: Array
    """R_S."""
    first: Array
    """R_M1."""
    second: Array
    """R_M2·(1 − λ) / p."""


class Threshold(NamedTuple):
    """Everything that depends on α but not on the fading."""

    alignment: Alignment
    passing: Array
    """p, the chance that one user passes the test."""
    failing: Array
    """1 − p."""
    alone: Array
    """λ, the chance that nobody does."""
    tested: Array
    """(1 − λ) / p, the mean number of users tested. Unlike 1 − λ, it does not vanish at α = 0."""

    def combine(self, parts: Parts) -> Array:
        """λ·R_S + (1 − λ)·(R_M1 + R_M2)."""
        return self.alone * parts.single + self.in_pair(parts.first, parts.second)

    def in_pair(self, first: Array, second: Array) -> Array:
        """What both users of a pair add, where the `second`'s part is divided by p."""
        return self.passing * (self.tested * first + second)


def make_threshold(alpha: Array, present: Array, most_users: int, antennas: int) -> Threshold:
    """The threshold α in cells of `present` users."""
    bound, slack = alpha * alpha, (1 - alpha) * (1 + alpha)
    failing, series = repeated_trials(bound, slack, antennas - 1, antennas - 1)
    passing = bound * series
    others = jnp.maximum(present.astype(jnp.int32) - 1, 0)
    alone, tested = repeated_trials(passing, failing, others, most_users - 1)
    return Threshold(make_alignment(bound, slack, antennas), passing, failing, alone, tested)
