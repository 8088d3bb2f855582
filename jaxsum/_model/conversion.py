"""From what a caller passes, to arrays. Nothing is lost on the way: no mask, and no magnitude."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

_SINGLE = np.finfo(np.float32)
LEAST_STRONGEST = 1e-22
"""Beside such a gain, one too small for float32 is 160 dB down: only its presence counts."""
OUT_OF_REACH = (
    "float32 cannot hold that. Move the scale into snr_db (gains × 1e20 go with snr_db − 200), "
    "or enable float64"
)


def as_numbers(argument: str, value: Any, kinds: str = "fiu", masked: float | None = None) -> Any:
    """`value` as something that `jit` takes, without moving it to a device.

    A masked entry becomes `masked`, and without one is an error.
    """
    if type(value) is float:
        return value
    if type(value) is int:
        return float(value)
    if not isinstance(value, jax.Array):
        value = filled(argument, value, masked)
        try:
            value = np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            value = jnp.asarray(value)
        except ValueError as error:
            raise ValueError(
                f"{argument} has rows of different lengths: pad the short ones with 0"
            ) from error
    if isinstance(value, Tracer) and any(map(jax.export.is_symbolic_dim, value.shape)):
        raise ValueError(
            f"{argument} has the symbolic shape {value.shape}, but jaxsum sizes its chunks when it "
            "compiles: export a fixed batch size, and pad with empty cells"
        )
    if value.dtype.kind not in kinds and value.dtype != jnp.bfloat16:
        advice = "pass powers, |h|²" if value.dtype.kind == "c" else "pass an array of numbers"
        raise ValueError(f"{argument} must be real numbers, got {value.dtype}: {advice}")
    return value


def filled(argument: str, value: Any, masked: float | None) -> Any:
    """`value` with `masked` in place of each masked entry, in nested lists too."""
    if isinstance(value, np.ma.MaskedArray):
        if not np.ma.is_masked(value):
            return np.asarray(value)
        if masked is None:
            raise ValueError(f"{argument} has masked entries, which stand for no number: fill them")
        return np.where(value.mask, masked, value.data)
    nested = list | tuple | np.ma.MaskedArray
    if isinstance(value, list | tuple) and any(isinstance(item, nested) for item in value):
        return [filled(argument, x, masked) for x in value]
    return value


def as_gains(gains: Any, axes: int = 1) -> Any:
    """A masked gain is an absent user, and a tiny one stays. A scenario has so many `axes`."""
    gains = as_numbers("gains", gains, masked=0)
    lost = _lost("gains", gains)
    if lost is None:
        return gains
    strongest = gains.max(tuple(range(gains.ndim)[-axes:]), keepdims=True)
    _refuse("gains", gains, lost & (strongest < LEAST_STRONGEST))
    return np.where(lost, 4 * _SINGLE.tiny, gains)


def as_weights(weights: Any, argument: str = "weights") -> Any:
    """A masked weight will do for an absent user alone."""
    weights = as_numbers(argument, weights, masked=np.nan)
    if (lost := _lost(argument, weights)) is not None:
        _refuse(argument, weights, lost, "float32 cannot hold that. Divide them by their largest")
    return weights


def check_magnitudes(argument: str, sizes: Any) -> None:
    """Raise for any of these concrete `sizes` that would become 0 or infinite."""
    if (lost := _lost(argument, sizes)) is not None:
        _refuse(argument, sizes, lost)


def is_single_on_host(values: Any) -> bool:
    """Whether these are NumPy's floats, and will be worked on in float32."""
    is_float = isinstance(values, np.ndarray) and values.dtype.kind == "f" and values.size > 0
    return (
        is_float and values.ndim > 0 and jax.dtypes.canonicalize_dtype(values.dtype) == np.float32
    )


def _lost(argument: str, values: Any) -> np.ndarray | None:
    """Where positive values would be flushed to 0, if anywhere. Raises for an overflow."""
    if not is_single_on_host(values):
        return None
    if values.itemsize > 4 and not values.max() <= _SINGLE.max:
        _refuse(argument, values, (values > _SINGLE.max) & (values < np.inf))
    if values.min() >= _SINGLE.tiny:
        return None
    lost = (values < _SINGLE.tiny) & (values > 0)
    return lost if lost.any() else None


def _refuse(
    argument: str, values: np.ndarray, wrong: np.ndarray, advice: str = OUT_OF_REACH
) -> None:
    if wrong.any():
        raise ValueError(f"{argument} holds {values[wrong][0]:.3g}, and {advice}")
