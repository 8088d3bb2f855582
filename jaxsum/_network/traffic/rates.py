"""A user's exact rate r(s, n) under `cus` or `rus`, by its mean SINR s and the n who are active."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._network.downlink import CellModel

ALPHAS = np.linspace(0, 1, 21)
"""The thresholds of a table that serves cells of any α."""
_LOWEST_DB, _STEP_DB, _LEVELS = -40.0, 1.25, 112
_SOFTENING = 1e-3
"""It is added before a logarithm, so that a link table's rate can fall to 0 smoothly."""


class RateTable(NamedTuple):
    """log r, at evenly spaced SINRs in dB."""

    logs: Array
    """`[A, levels, most_active]`, for A thresholds or for A cells."""

    @classmethod
    def of(cls, model: CellModel, alpha: Array, most_active: int, on_a_panel: bool) -> "RateTable":
        """The table at the thresholds `[A]`."""
        rates = model.rates_by_crowd(jnp.asarray(_levels(), alpha.dtype), alpha, most_active)
        if on_a_panel and model.layers_alone > 1:
            rates = rates.at[..., 0].set(
                jnp.broadcast_to(_alone(model, alpha.dtype), rates.shape[:2])
            )
        return cls(jnp.log(rates + _SOFTENING))

    @classmethod
    def for_cells(
        cls, model: CellModel, alpha: Array | None, most_active: int, on_a_panel: bool, dtype: Any
    ) -> "RateTable":
        """The table for one threshold or one a cell. For None, it is that at all `ALPHAS`."""
        if alpha is not None and len(alpha) <= len(ALPHAS):
            return cls.of(model, alpha, most_active, on_a_panel)
        table = cls.of(model, jnp.asarray(ALPHAS, dtype), most_active, on_a_panel)
        return table if alpha is None else table.at_thresholds(alpha)

    @classmethod
    def blank(cls, thresholds: int, most_active: int) -> "RateTable":
        """One of that shape, for which a program can be compiled."""
        zeros: Any = np.zeros((thresholds, _LEVELS, most_active))
        return cls(zeros)

    def at_thresholds(self, alpha: Array) -> "RateTable":
        """From a table at `ALPHAS`, one for each of the thresholds `[C]`."""
        first, weights = _cubic(alpha * (len(ALPHAS) - 1), len(ALPHAS))
        terms = (x[:, None, None] * self.logs[first + k] for k, x in enumerate(weights))
        return RateTable(functools.reduce(jnp.add, terms))

    def rates(self, row: Array, sinr: Array) -> Array:
        """`[..., most_active]`, at linear SINRs, each in its own `row` of the table."""
        level = (10 * jnp.log10(jnp.maximum(sinr, 1e-30)) - _LOWEST_DB) / _STEP_DB
        first, weights = _cubic(jnp.clip(level, 0, _LEVELS - 1), _LEVELS)
        flat = self.logs.reshape(-1, self.logs.shape[-1])
        terms = (x[..., None] * flat[row * _LEVELS + first + k] for k, x in enumerate(weights))
        return jnp.maximum(jnp.exp(functools.reduce(jnp.add, terms)) - _SOFTENING, 0)


def _levels() -> np.ndarray:
    return 10 ** ((_LOWEST_DB + _STEP_DB * np.arange(_LEVELS)) / 10)


def _alone(model: CellModel, dtype: np.dtype) -> Array:
    """`[levels]`, the rate of a real handset that has its cell to itself.

    Its layers are orthogonal, so all pass the test, and zero forcing costs them nothing.
    """
    factors, error = model.layer_gains_alone(dtype), model.arrays.csi_error
    gains = _levels().astype(dtype)[:, None] * factors[None] * model.array_gain
    if error is not None:  # It passes the whole power, and not only this layer's share.
        gains = gains * (1 - error.reshape(())) / (1 + error.reshape(()) * gains)
    return model.rate_of_one_layer(gains / len(factors)).sum(1)


def _cubic(position: Array, count: int) -> tuple[Array, list[Array]]:
    """The first of the four knots around each position among `count`, and Lagrange's weights."""
    first = jnp.clip(jax.lax.stop_gradient(position).astype(jnp.int32) - 1, 0, count - 4)
    a, b, c, d = (position - first - k for k in range(4))
    return first, [-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6]
