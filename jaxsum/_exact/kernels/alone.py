"""One user served: the kernels for pairs, at the threshold that nobody passes."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxsum._exact.kernels.curve import PairCurve
from jaxsum._model.screening import screen_alpha

T = TypeVar("T")


def with_nobody_passing(kernel: Callable[..., T]) -> Callable[..., T]:
    """For a kernel whose second array is α. A bad α stays, for the kernel to notice."""

    def alone(arrays: Any, **keywords: Any) -> T:
        gains, alpha, *others = arrays
        closed = gains, jnp.where(screen_alpha(alpha)[1], 0, alpha), *others
        return kernel(getattr(arrays, "_make", tuple)(closed), **keywords)

    return alone


class FlatCurve(PairCurve):
    """The same rate at every α."""

    def at(self, alpha: Array) -> Array:
        """`[B]`."""
        return super().at(jnp.zeros_like(alpha))

    def with_slope_at(self, alpha: Array) -> tuple[Array, Array]:
        """`at`, and 0."""
        return self.at(alpha), jnp.zeros_like(alpha)

    def across(self, alpha: Array) -> Array:
        """`[A, B]`."""
        return jnp.repeat(super().across(jnp.zeros_like(alpha[:1])), len(alpha), 0)
