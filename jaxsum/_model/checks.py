"""Errors for concrete values. The device looks first, so only a bad array travels to the host."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxsum._backend.folds import reduce_over
from jaxsum._backend.keywords import warn
from jaxsum._backend.threads import check_not_forked
from jaxsum._model.arguments import (
    ARGUMENTS,
    PER_USER,
    Scenarios,
    standardise,
    weight_span,
    working_dtype,
)
from jaxsum._model.choices import MEAN_SNR_RANGE_DB

_SLACK_DB = 0.01  # So that rounding does not warn at the range's very ends.


def check_values(**arguments: Any) -> None:
    """On the host, raise for bad concrete `ARGUMENTS`, and warn of a mean SNR out of range."""
    known = {
        name: array for name, value in arguments.items() if (array := concrete(value)) is not None
    }
    for name, values in known.items():
        if name != "weights":
            _check_on_host(name, values)
        elif "gains" in known:
            check_present_weights(values, known["gains"] > 0)
    if "gains" in known and "snr_db" in known:
        warn_of_mean_snr(known["gains"], known["snr_db"])


def _check_on_host(name: str, values: np.ndarray, counted: Any = True) -> None:
    holds, advice, _ = ARGUMENTS[name]
    with np.errstate(over="ignore"):  # The rule must hold in the working precision too.
        rounded = values.astype(jax.dtypes.canonicalize_dtype(np.result_type(values, "f4")))
    if (wrong := counted & ~(holds(values) & holds(rounded))).any():
        reject(name, values, wrong, advice if isinstance(advice, str) else advice(values[wrong][0]))


def concrete(value: Any) -> np.ndarray | None:
    """`value` on the host, or None if it is traced or missing."""
    return None if value is None or isinstance(value, Tracer) else np.asarray(value)


def reject(argument: str, values: np.ndarray, wrong: np.ndarray, advice: str) -> None:
    """Raise for the first of `values` that is `wrong`."""
    if wrong.any():
        index = np.unravel_index(wrong.argmax(), wrong.shape)
        place = f"[{', '.join(map(str, index))}]" if index else ""
        raise ValueError(f"{argument}{place} is {values[index]:.9g}. {advice}")


def check_key(key: Any) -> None:
    """Raise unless `key` is one JAX random key, typed or raw."""
    check_not_forked()
    shape, dtype = getattr(key, "shape", None), getattr(key, "dtype", object)
    typed = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and len(shape or ()) == 1):
        found = repr(key) if shape is None else f"{dtype} of shape {shape}"
        raise ValueError(
            f"key must be one JAX random key, got {found}: "
            "pass jax.random.key(seed), and use jax.vmap for many keys"
        )


def check_present_weights(weights: np.ndarray, present: np.ndarray) -> None:
    """Raise unless every present user has a finite weight of at least 0."""
    weights, present = np.broadcast_arrays(weights, present)
    present = present & (weights != 0)
    _check_on_host("weights", weights, present)
    span = weight_span(jax.dtypes.canonicalize_dtype(np.result_type(weights, np.float32)))
    largest = np.max(weights, axis=-1, keepdims=True, where=present, initial=0)
    advice = f"weights of one scenario may span a factor of {span:g} at most: clip the smallest"
    reject("weights", weights, present & (weights < largest / span), advice)


def is_out_of_range(mean_db: Any) -> Any:
    """Where a strongest user's mean SNR is outside the promised range. An empty cell's is not."""
    low, high = MEAN_SNR_RANGE_DB
    return ((mean_db < low - _SLACK_DB) & (mean_db > -math.inf)) | (mean_db > high + _SLACK_DB)


def warn_of_mean_snr(gains: np.ndarray, snr_db: np.ndarray) -> bool:
    """Warn if a strongest user's mean SNR is out of range, and say whether one is."""
    with np.errstate(divide="ignore"):
        mean_db = 10 * np.log10(gains.max(axis=-1, initial=0).astype(float)) + snr_db
    low, high = MEAN_SNR_RANGE_DB
    outside = is_out_of_range(mean_db)
    if outside.any():
        warn(
            f"the strongest user's mean SNR is {mean_db[outside].flat[0]:.1f} dB, outside the "
            f"range of {low:g} to {high:g} dB. Check the units: gains are linear power gains, and "
            "snr_db is transmit power over noise power, before path loss",
        )
    return bool(outside.any())


def passes_on_device(flag: Callable[..., Array], **values: Any) -> bool:
    """Whether `flag(**values)` finds no fault on the device. Traced values reach it as None.

    It is not asked about values that are all on the host, nor can it answer under `jit`.
    """
    known = {name: None if isinstance(value, Tracer) else value for name, value in values.items()}
    if not any(isinstance(value, Array) for value in known.values()):
        return False
    flagged = flag(**known)
    return not (isinstance(flagged, Tracer) or flagged)


def check_argument(name: str, value: Any) -> None:
    """Raise for the first concrete entry of one of `ARGUMENTS` that breaks its rule."""
    if not passes_on_device(_breaks_a_rule, **{name: value}):
        check_values(**{name: value})


@jax.jit
def _breaks_a_rule(**values: Array) -> Array:
    return any_of([~ARGUMENTS[name].holds(jnp.asarray(value)) for name, value in values.items()])


def check_scenarios(scenarios: Scenarios) -> None:
    """`check_values`, for arguments of which any may be traced or on a device."""
    if not passes_on_device(is_invalid, **scenarios.of_cells):
        jax.eval_shape(standardise, scenarios)  # A wrong shape is the likelier cause.
        check_values(**scenarios.of_cells)


@jax.jit
def is_invalid(**given: Any) -> Array:
    """The device's flag: whether `check_values` may object to these fields of `Scenarios`."""
    given = {name: value for name, value in given.items() if value is not None}
    zero: Any = np.zeros((), np.float32)
    cells = {"gains": zero[None], "alpha": zero, "snr_db": zero} | given
    if "gains" not in given:  # What has an axis of users can be held to no shape.
        cells = cells | {name: None for name in PER_USER if name != "gains"}
    gains, _, snr_db, *_ = scenarios = standardise(Scenarios(**cells))

    # One maximum finds the strongest gain and any bad one, which it takes as infinite.
    strongest = reduce_over(jnp.maximum, gains, -1, lambda g: jnp.where(g >= 0, g, jnp.inf))
    plain = given.keys() - {"gains", "weights"}
    faults = [strongest == jnp.inf]
    faults += [~ARGUMENTS[name].holds(jnp.asarray(given[name])) for name in sorted(plain)]
    if "snr_db" in given:
        mean_db = jnp.add(*jnp.broadcast_arrays(10 * jnp.log10(strongest), snr_db))
        faults.append(is_out_of_range(mean_db))
    if scenarios.weights is not None:
        faults.append(has_bad_weights(jnp.asarray(given["weights"]), gains > 0))
    return any_of(faults)


def has_bad_weights(weights: Array, present: Array) -> Array:
    """For each scenario, whether `check_present_weights` may have something to say."""
    weights, present = jnp.broadcast_arrays(weights.astype(working_dtype(weights)), present)
    span, present = weight_span(weights.dtype), present & (weights != 0)
    largest = reduce_over(jnp.maximum, jnp.where(present, weights, 0), -1)
    smallest = reduce_over(jnp.minimum, jnp.where(present, weights, jnp.inf), -1)
    return ~((smallest > 0) & (largest < jnp.inf) & (smallest >= largest * (1.001 / span)))


def any_of(faults: list[Array]) -> Array:
    """Whether any entry is true. Arrays of one shape share a reduction, which is a GPU's kernel."""
    by_shape: dict[tuple[int, ...], Array] = {}
    for fault in faults:
        by_shape[fault.shape] = by_shape.get(fault.shape, False) | fault
    return functools.reduce(jnp.logical_or, (x.any() for x in by_shape.values()))
