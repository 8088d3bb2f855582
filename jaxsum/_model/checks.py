"""Argument checks: errors for concrete values, NaN for traced ones."""

import inspect
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxsum._model.choices import MEAN_SNR_RANGE_DB
from jaxsum._model.scenarios import Scenarios

_SLACK_DB = 0.01  # So that rounding does not warn at the range's very ends.


def weight_span(dtype: Any) -> float:
    """The largest ratio between two weights of one scenario."""
    return 1e32 if dtype == jnp.float32 else 1e100


def working_dtype(*arrays: Any) -> Any:
    """The precision that follows from these inputs: never less than float32."""
    floats = [x for x in arrays if x is not None and jnp.issubdtype(x.dtype, jnp.floating)]
    return jnp.promote_types(jnp.result_type(float(0), *floats), jnp.float32)


def standardise(scenarios: Scenarios) -> Scenarios:
    """Check the shapes, and bring every argument to one precision and one number of users."""
    scenarios = jax.tree.map(jnp.asarray, scenarios)  # With `jit` disabled, numbers get this far.
    dtype = working_dtype(*scenarios.of_cells)
    scenarios = jax.tree.map(lambda x: x.astype(dtype), scenarios)
    gains = scenarios.gains
    if gains.ndim == 0:
        raise ValueError("gains must be [..., K], got a scalar: for one user, pass [gain]")
    if gains.shape[-1] == 0:
        raise ValueError(f"gains {gains.shape} has no users' column: write an empty cell as [0.0]")
    weights, csi_error = scenarios.weights, scenarios.csi_error
    if weights is not None:
        if weights.shape[-1:] not in ((), (1,), gains.shape[-1:]):
            raise ValueError(
                f"weights {weights.shape} do not match gains {gains.shape}: pass one weight a user"
            )
        weights = jnp.broadcast_to(weights, weights.shape[:-1] + gains.shape[-1:])
    if csi_error is not None:
        csi_error = jnp.atleast_1d(csi_error)  # One for all stays one: its program is faster.
        if csi_error.shape[-1] not in (1, gains.shape[-1]):
            raise ValueError(
                f"csi_error {csi_error.shape} does not match gains {gains.shape}: pass one value, "
                "or one a user. For one a scenario, add an axis, as in csi_error[:, None]"
            )
    scenarios = scenarios._replace(weights=weights, csi_error=csi_error)
    try:
        _ = scenarios.shape
    except ValueError:
        shapes = ", ".join(
            f"{k} {x.shape}" for k, x in scenarios._asdict().items() if x is not None
        )
        raise ValueError(
            f"shapes do not broadcast: {shapes}. The last axis of gains is the users, and the "
            "rest broadcasts with alpha and snr_db: add axes, as in gains[:, None, :]"
        ) from None
    return scenarios


def check_values(
    gains: Any, alpha: Any, snr_db: Any, weights: Any = None, csi_error: Any = None
) -> None:
    """Raise for concrete values that make no sense, and warn of a mean SNR out of range."""
    gains, alpha, snr_db, weights = (concrete(x) for x in (gains, alpha, snr_db, weights))
    if gains is not None:
        check_gains(gains)
    if alpha is not None:
        outside = ~((alpha >= 0) & (alpha <= 1))
        reject(
            "alpha", alpha, outside, "alpha must lie in [0, 1]: it bounds a cosine, not an angle"
        )
    if snr_db is not None:
        reject("snr_db", snr_db, ~np.isfinite(snr_db), "snr_db must be a finite number of dB")
    if weights is not None and gains is not None:
        check_weights(weights, gains > 0)
    if (csi_error := concrete(csi_error)) is not None:
        mend = "csi_error is a linear ratio in [0, 1): if this is in dB, pass 10 ** (dB / 10)"
        reject("csi_error", csi_error, ~is_a_csi_error(csi_error), mend)
    if gains is not None and snr_db is not None:
        warn_of_mean_snr(gains, snr_db)


def is_a_csi_error(csi_error: Any) -> Any:
    """Where it lies in [0, 1), in the precision that it will have."""
    rounded = csi_error.astype(jax.dtypes.canonicalize_dtype(np.result_type(csi_error, "f4")))
    return (rounded >= 0) & (rounded < 1)


def concrete(value: Any) -> np.ndarray | None:
    """`value` on the host, or None if it is traced or missing."""
    return None if value is None or isinstance(value, Tracer) else np.asarray(value)


def reject(argument: str, values: np.ndarray, wrong: np.ndarray, mend: str) -> None:
    """Raise for the first of `values` that is `wrong`."""
    if wrong.any():
        index = np.unravel_index(wrong.argmax(), wrong.shape)
        place = f"[{', '.join(map(str, index))}]" if index else ""
        raise ValueError(f"{argument}{place} is {values[index]:.9g}. {mend}")


def check_key(key: Any) -> None:
    """Raise unless `key` is one JAX random key, typed or raw."""
    shape, dtype = getattr(key, "shape", None), getattr(key, "dtype", object)
    typed = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and len(shape or ()) == 1):
        found = repr(key) if shape is None else f"{dtype} of shape {shape}"
        raise ValueError(
            f"key must be one JAX random key, got {found}: "
            "pass jax.random.key(seed), and use jax.vmap for many keys"
        )


def check_gains(gains: np.ndarray) -> None:
    """Raise unless every gain is finite and at least 0."""
    if gains.size == 0 or (gains.min() >= 0 and gains.max() < math.inf):
        return
    reject("gains", gains, np.isnan(gains), "NaN gains: use 0 for an absent user")
    reject("gains", gains, gains < 0, "negative gains: are these dB? See gains_from_db")
    reject("gains", gains, np.isinf(gains), "infinite gains: is a distance 0?")


def check_weights(weights: np.ndarray, present: np.ndarray) -> None:
    """Raise unless every present user has a positive, finite weight."""
    weights, present = np.broadcast_arrays(weights, present)
    wrong = present & ~((weights > 0) & np.isfinite(weights))
    mend = "weights must be positive and finite: to leave a user out, set its gain to 0"
    reject("weights", weights, wrong, mend)
    span = weight_span(jax.dtypes.canonicalize_dtype(np.result_type(weights, np.float32)))
    largest = np.max(weights, axis=-1, keepdims=True, where=present, initial=0)
    mend = f"weights of one scenario may span a factor of {span:g} at most: clip the smallest"
    reject("weights", weights, present & (weights < largest / span), mend)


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
        warnings.warn(
            f"the strongest user's mean SNR is {mean_db[outside].flat[0]:.1f} dB, outside the "
            f"range of {low:g} to {high:g} dB. Check the units: gains are linear power gains, and "
            "snr_db is transmit power over noise power, before path loss",
            stacklevel=_first_outside_frame(),
        )
    return bool(outside.any())


def _first_outside_frame() -> int:
    """The `stacklevel` of the caller's own line, for a warning from the function that asks."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxsum."):
        frame, level = frame.f_back, level + 1
    return level
