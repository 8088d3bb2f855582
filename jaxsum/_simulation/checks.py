"""The checks of channel matrices, and of the arguments that go with them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.threads import check_not_forked
from jaxsum._model.arguments import PER_USER, working_dtype
from jaxsum._model.checks import (
    any_of,
    check_argument,
    check_present_weights,
    check_values,
    concrete,
    has_bad_weights,
    is_invalid,
    is_out_of_range,
    passes_on_device,
    reject,
)
from jaxsum._model.choices import MOST_LAYERS, MOST_USER_ANTENNAS, check_count
from jaxsum._model.conversion import as_numbers, as_weights, check_magnitudes


def as_channels(channels: Any) -> Any:
    """`[..., K, M]`, ready for `jit`."""
    check_not_forked()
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


def as_priorities(priorities: Any) -> Any:
    """`[..., K]`, checked."""
    priorities = as_weights(priorities, "priorities")
    check_argument("priorities", priorities)
    return priorities


def count_layers(layers: Any, shape: tuple[int, ...]) -> int:
    """How many layers each user can have, in channels `[..., K, N, M]` of this shape."""
    if len(shape) < 3 or not shape[-3] or shape[-2] > MOST_USER_ANTENNAS:
        raise ValueError(
            "with layers, channels must be [..., users, user antennas, antennas], with up to "
            f"{MOST_USER_ANTENNAS} antennas a user, got shape {shape}"
        )
    return min(check_count("layers", layers, 1, MOST_LAYERS), *shape[-2:])


def check_channels(channels: Any, **given: Any) -> None:
    """Raise for shapes that do not fit, and for concrete values that make no sense."""
    shapes = {name: np.shape(value) for name, value in given.items() if value is not None}
    by_user = [shape if name in PER_USER else (*shape, 1) for name, shape in shapes.items()]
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
    if passes_on_device(_are_invalid, channels=channels, **given):
        return

    known, gains, weights = map(concrete, (channels, given.get("gains"), given.get("weights")))
    check_values(gains=gains)
    power = None
    if known is not None:
        reject("channels", known, ~np.isfinite(known), "Use a row of zeros for an absent user")
        if gains is not None and weights is not None:
            check_present_weights(weights, (gains > 0) & known.any(-1))
        power = np.square(abs(known), dtype=float).mean(-1)
    # The channels' own power shows a mistake in units, with or without mean gains.
    check_values(**given | {"gains": power, "weights": None})


@jax.jit
def _are_invalid(channels: Any, gains: Any = None, weights: Any = None, **others: Any) -> Array:
    """The device's flag: whether `check_channels` may object to the values."""
    snr_db = others["snr_db"]
    faults = [is_invalid(**others)]
    if gains is not None:
        faults.append(is_invalid(gains=jnp.atleast_1d(gains)))
    if channels is not None:
        size = abs(jnp.asarray(channels)).astype(working_dtype(channels.real))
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
