"""Repeated independent trials, in forms that have no 0/0."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def binary_digit(count: Array | int, bit: int, like: Array) -> Any:
    """One bit of `count`, as a factor: an int for an int, and else an array."""
    digit = (count >> bit) & 1
    return digit if isinstance(digit, int) else digit.astype(like.dtype)


def repeated_trials(hit: Array, miss: Array, trials: Array | int, most: int) -> tuple[Array, Array]:
    """miss**trials, and (1 − miss**trials) / hit, where hit + miss = 1 and trials ≤ `most`.

    Doubling keeps both polynomial in `hit`: they have no 0/0, and finite derivatives at 0 and 1.
    """
    series = jnp.zeros(jnp.broadcast_shapes(hit.shape, jnp.shape(trials)), hit.dtype)
    all_miss = series + 1
    for bit in reversed(range(most.bit_length())):
        all_miss, series = all_miss * all_miss, series * (1 + all_miss)
        odd = binary_digit(trials, bit, hit)
        all_miss, series = all_miss * (odd * miss + (1 - odd)), series + odd * all_miss
        # Squaring doubles the rounding error of a number near 1, but not that of its complement.
        some_hit = hit * series
        all_miss = jnp.where(some_hit < 0.5, 1 - some_hit, all_miss)
    return all_miss, series
