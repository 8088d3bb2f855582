"""The checks of channel matrices, and of the arguments that go with them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._model.checks import (
    check_gains,
    check_values,
    check_weights,
    concrete,
    is_out_of_range,
    reject,
)
from jaxsum._model.intake import as_numbers, check_magnitudes
from jaxsum._model.suspicion import any_of, has_bad_weights, is_cleared, looks_wrong


def as_channels(channels: Any) -> Any:
    """`[..., K, M]`, ready for `jit`."""
    if isinstance(channels, np.ma.MaskedArray) and channels.ndim:
        mask = np.ma.getmaskarray(channels)
        if (mask.any(-1) == mask.all(-1)).all():  # Whole rows, which are absent users.
            channels = channels.filled(0)
    channels = as_numbers("channels", channels, "fiuc")
    shape = np.shape(channels)
    if len(shape) < 2 or 0 in shape[-2:]:
        raise ValueError(f"channels must be [..., users, antennas], got shape {shape}")
    if isinstance(channels, np.ndarray) and channels.real.dtype == np.float64:
        check_magnitudes("channels", abs(channels).max(-1))
    return channels


def check_channels(
    channels: Any, gains: Any, alpha: Any, snr_db: Any, weights: Any, csi_error: Any
) -> None:
    """Raise for shapes that do not fit, and for concrete values that make no sense."""
    given = {"alpha": alpha, "snr_db": snr_db, "gains": gains, "weights": weights}
    given["csi_error"] = csi_error
    shapes = {name: np.shape(x) for name, x in given.items() if x is not None}
    by_user = [(*x, 1) if name in ("alpha", "snr_db") else x for name, x in shapes.items()]
    try:
        fits = np.broadcast_shapes(channels.shape[:-1], *by_user)[-1] == channels.shape[-2]
    except ValueError:
        fits = False
    if not fits:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"shapes do not broadcast: channels {channels.shape}, {listed}. Channels are "
            "[..., K, M], gains and weights [..., K], alpha and snr_db [...]"
        )
    check_values(None, None, None, None, csi_error)
    if is_cleared(_channels_look_wrong, channels, alpha, snr_db, gains, weights):
        return None
    known, gains, weights = (concrete(x) for x in (channels, gains, weights))
    if gains is not None:
        check_gains(gains)
    if known is None:
        return check_values(None, alpha, snr_db)
    reject("channels", known, ~np.isfinite(known), "Use a row of zeros for an absent user")
    if gains is not None and weights is not None:
        check_weights(weights, (gains > 0) & known.any(-1))
    # Without mean gains, the channels' own power shows a mistake in units.
    return check_values(np.square(abs(known), dtype=float).mean(-1), alpha, snr_db)


@jax.jit
def _channels_look_wrong(channels: Any, alpha: Any, snr_db: Any, gains: Any, weights: Any) -> Array:
    """Whether `check_channels` may have something to say of the values."""
    faults = [looks_wrong(None, alpha, snr_db, None)]
    if gains is not None:
        faults.append(looks_wrong(jnp.atleast_1d(gains), None, None, None))
    if channels is not None:
        size = abs(channels.astype(jnp.result_type(channels, jnp.float32)))
        peak = size.max((-2, -1), keepdims=True)
        mean = jnp.square(size / jnp.where(peak > 0, peak, 1)).mean(-1).max(-1)
        faults.append(~jnp.isfinite(size))
        if snr_db is not None:
            strongest_db = 20 * jnp.log10(peak[..., 0, 0]) + 10 * jnp.log10(mean)
            faults.append(is_out_of_range(jnp.add(*jnp.broadcast_arrays(strongest_db, snr_db))))
        if gains is not None and weights is not None:
            present = jnp.logical_and(*jnp.broadcast_arrays(gains > 0, size.max(-1) > 0))
            faults.append(has_bad_weights(weights, present))
    return any_of(faults)
