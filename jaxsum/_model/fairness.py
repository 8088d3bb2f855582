"""Measures of how evenly rate is shared: Jain's index, and equation (19) of docs/training.md."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.threads import check_not_forked
from jaxsum._model.arguments import working_dtype
from jaxsum._model.checks import check_argument
from jaxsum._model.conversion import as_numbers, is_single_on_host
from jaxsum._model.keywords import Numbers


def jain_index(rates: Numbers, *, present: Numbers | None = None) -> Array:
    """Jain's fairness index, (Σ r)² / (n·Σ r²): 1 if all are equal, 1/n if one has everything.

    Rates alone cannot tell an absent user from one who is present but never served: both have
    rate 0. Every column therefore counts among the n, unless `present` leaves it out.
    Where nobody has any rate, all are equal and the index is 1.

    Args:
        rates: `[..., K]`, at least 0, in any unit. A masked one does not count.
        present: `[..., K]`, true or positive for the users who count. Pass the gains.

    Example:
        >>> import jaxsum
        >>> float(jaxsum.jain_index([3.0, 3.0, 0.0, 0.0]))
        0.5
        >>> float(jaxsum.jain_index([3.0, 3.0, 0.0, 0.0], present=[1, 1, 0, 0]))
        1.0
    """
    check_not_forked()
    rates, unmasked = as_numbers("rates", rates, masked=0), _unmasked(rates)
    mask = True if present is None else as_numbers("present", present, "fiub", masked=0)
    if np.ndim(rates) == 0:
        raise ValueError("rates must be [..., K], got a scalar: pass one rate a user")
    try:
        np.broadcast_shapes(np.shape(rates), np.shape(mask))
    except ValueError:
        raise ValueError(
            f"present {np.shape(mask)} does not broadcast with rates {np.shape(rates)}"
        ) from None
    check_argument("rates", rates)
    if unmasked is not None:
        mask = jnp.logical_and(*jnp.broadcast_arrays(jnp.asarray(mask), unmasked))
    if is_single_on_host(rates):
        rates = rates / np.maximum(rates.max(-1, keepdims=True), np.finfo(rates.dtype).tiny)
    index: Array = _jain_index(rates, mask)
    return index


def log_mean(rates: Array, present: Array, order: Array) -> Array:
    """The logarithm of the present users' generalised mean rate, along the first axis."""
    order = jnp.where(abs(order) < 1e-10, 1e-10, order)  # The geometric mean is this limit.
    powers = order[None] * jnp.log(jnp.maximum(rates, 1e-30))
    top = lax.stop_gradient(jnp.max(powers, axis=0, where=present, initial=-1e3))
    excess = jnp.expm1(jnp.where(present, powers - top[None], 0))
    return (
        top + jnp.log1p(excess.sum(0) / jnp.maximum(present.sum(0), 1).astype(top.dtype))
    ) / order


def _unmasked(rates: Any) -> np.ndarray | None:
    """Where they are not masked, if any are."""
    if isinstance(rates, Array):
        return None
    low, high = (as_numbers("rates", rates, masked=x) for x in (0, 1))
    return None if isinstance(low, Array) or np.all(same := low == high) else same


@jax.jit
def _jain_index(rates: Array, present: Array) -> Array:
    rates, present = jnp.broadcast_arrays(rates.astype(working_dtype(rates)), present.astype(bool))
    rates = jnp.where(present, jnp.where(rates >= 0, rates, jnp.nan), 0)
    largest = lax.stop_gradient(rates.max(-1, keepdims=True))
    # Scaling keeps the squares of tiny rates from underflowing.
    rates = jnp.where(largest == 0, 1, rates / jnp.where(largest == 0, 1, largest))
    users = jnp.where(largest[..., 0] == 0, rates.shape[-1], present.sum(-1)).astype(rates.dtype)
    return rates.sum(-1) ** 2 / (users * (rates**2).sum(-1))
