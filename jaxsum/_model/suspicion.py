"""Checks that run where the arrays are. Only suspect values travel to the host, for the message."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxsum._machine.folds import reduce_over
from jaxsum._model.checks import (
    check_values,
    is_a_csi_error,
    is_out_of_range,
    reject,
    standardise,
    weight_span,
    working_dtype,
)
from jaxsum._model.scenarios import Scenarios


def is_cleared(looks_wrong: Callable[..., Array], *values: Any) -> bool:
    """Whether the device finds no fault in the concrete `values`. Traced ones reach it as None.

    It is not asked about values that are all on the host, nor can it answer under `jit`.
    """
    known = [None if isinstance(x, Tracer) else x for x in values]
    if not any(isinstance(x, Array) for x in known):
        return False
    suspect = looks_wrong(*known)
    return not (isinstance(suspect, Tracer) or suspect)


def refuse(argument: str, value: Any, is_good: Callable[[Any], Any], mend: str) -> None:
    """Raise for the first concrete entry that fails `is_good`, a function with a fixed identity."""
    if not isinstance(value, Tracer) and not is_cleared(_any_fails(is_good), value):
        known = np.asarray(value)
        reject(argument, known, ~is_good(known), mend)


@functools.cache
def _any_fails(is_good: Callable[[Any], Any]) -> Callable[..., Array]:
    return jax.jit(lambda x: ~is_good(x).all())


def check_scenarios(scenarios: Scenarios) -> None:
    """`check_values`, for arguments of which any may be traced or on a device."""
    if not is_cleared(looks_wrong, *scenarios.of_cells):
        jax.eval_shape(standardise, scenarios)  # A wrong shape is the likelier cause.
        check_values(*scenarios.of_cells)


@jax.jit
def looks_wrong(gains: Any, alpha: Any, snr_db: Any, weights: Any, csi_error: Any = None) -> Array:
    """Whether `check_values` may have something to say."""
    has_snr, given_weights = snr_db is not None, weights
    if gains is None:
        gains, weights = jnp.zeros(1, jnp.float32), None
    nothing = jnp.zeros((), jnp.float32)
    alpha, snr_db = (nothing if x is None else x for x in (alpha, snr_db))
    gains, alpha, snr_db, weights = standardise(Scenarios(gains, alpha, snr_db, weights))[:4]
    strongest = reduce_over(jnp.maximum, gains, -1, lambda g: jnp.where(g >= 0, g, jnp.inf))
    faults = [strongest == jnp.inf, ~((alpha >= 0) & (alpha <= 1)), ~jnp.isfinite(snr_db)]
    if has_snr:
        faults.append(
            is_out_of_range(jnp.add(*jnp.broadcast_arrays(10 * jnp.log10(strongest), snr_db)))
        )
    if weights is not None:
        faults.append(has_bad_weights(given_weights, gains > 0))
    if csi_error is not None:
        faults.append(~is_a_csi_error(jnp.asarray(csi_error)))
    return any_of(faults)


def has_bad_weights(weights: Array, present: Array) -> Array:
    """For each scenario, whether `check_weights` may have something to say."""
    weights, present = jnp.broadcast_arrays(weights.astype(working_dtype(weights)), present)
    span = weight_span(weights.dtype)
    largest = reduce_over(jnp.maximum, jnp.where(present, weights, 0), -1)
    smallest = reduce_over(jnp.minimum, jnp.where(present, weights, jnp.inf), -1)
    return ~((smallest > 0) & (largest < jnp.inf) & (smallest >= largest * (1.001 / span)))


def any_of(faults: list[Array]) -> Array:
    """Whether any entry is true. Arrays of one shape share a reduction, which is a GPU's kernel."""
    by_shape: dict[tuple[int, ...], Array] = {}
    for fault in faults:
        by_shape[fault.shape] = by_shape.get(fault.shape, False) | fault
    return functools.reduce(jnp.logical_or, (x.any() for x in by_shape.values()))
