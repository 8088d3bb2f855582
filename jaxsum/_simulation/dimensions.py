"""What the exact model needs to know of real channels: their dimensions and their layers.

Independent channels in D dimensions have a mean squared cosine of 1 / D, so measuring that gives D:
equation (16) of docs/real-arrays.md. The layers' gains G_l are means of squared singular values:
equation (17) of docs/handsets.md.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxsum._backend.batching import map_rows
from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._model.arguments import nan_unless, working_dtype
from jaxsum._model.checks import concrete, reject
from jaxsum._model.keywords import Numbers
from jaxsum._model.layers import over_layers
from jaxsum._simulation.channels import as_links, power
from jaxsum._simulation.checks import as_channels, count_layers
from jaxsum._simulation.layers import strongest_layers


def effective_dimensions(channels: Numbers) -> Array:
    """The number of independent antennas on which users would be as nearly orthogonal as here.

        D = 1 / mean of |h_jᴴh_k|² / (‖h_j‖²·‖h_k‖²)     over the draws and the pairs j ≠ k

    Round it, and pass it as `dimensions`, which takes up to 64. That model is an approximation.

    Args:
        channels: `[..., draws, K, M]`, complex, at any magnitude. A row of zeros is an absent user.

    Returns:
        `[...]`, from 2 to M.

    Raises:
        ValueError: If no draw has two users. Under tracing, that gives NaN.

    Example:
        >>> import jax, jaxsum
        >>> h = jaxsum.rayleigh_channels(jax.random.key(0), [1.0] * 8, antennas=4, draws=500)
        >>> round(float(jaxsum.effective_dimensions(h.repeat(2, -1))))  # Antennas in equal pairs.
        4
    """
    channels = as_channels(channels)
    if channels.ndim < 3 or channels.shape[-1] < 2:
        raise ValueError(
            f"channels must be [..., draws, users, antennas] with at least 2 antennas, got shape "
            f"{channels.shape}. For one draw, pass channels[None]"
        )
    found: Array = _dimensions(channels[..., None, :])
    _check_measured(found, channels)
    return found


class ChannelFit(NamedTuple):
    """The keywords of the same names, as some channels show them."""

    dimensions: Array
    """`[...]`, from 2 to M. Round it."""
    layer_gains: Array
    """`[..., L]`, the strongest first."""


def fit_channels(channels: Numbers, layers: int = 2) -> ChannelFit:
    """The dimensions and the layers' gains of users with several antennas.

        G_l = mean over the users of (mean of σ_l²) / (M · the user's mean gain of one antenna pair)

    σ_l are a channel's singular values. D is `effective_dimensions`, on the layers of different
    users. The exact model with these two is an approximation.

    Args:
        channels: `[..., draws, K, N, M]`, complex. A user keeps its mean gain over the draws, and
            one with a matrix of zeros is absent.
        layers: L, at most 4, N and M.

    Example:
        >>> import jax, jaxsum
        >>> h = jaxsum.rayleigh_channels(jax.random.key(0), [[1.0] * 2] * 6, antennas=8, draws=500)
        >>> fit = jaxsum.fit_channels(h)
        >>> round(float(fit.dimensions)), [round(x, 1) for x in fit.layer_gains.tolist()]
        (8, [1.4, 0.6])
    """
    channels = as_channels(channels)
    if channels.ndim < 4 or channels.shape[-1] < 2:
        raise ValueError(
            "channels must be [..., draws, users, user antennas, antennas] with at least 2 "
            f"antennas, got shape {channels.shape}. For one antenna a user, pass "
            "channels[..., None, :]"
        )
    found: ChannelFit = measure_fit(channels, count_layers(layers, channels.shape))
    _check_measured(found.dimensions, channels)
    return found


@functools.partial(jax.jit, static_argnums=1)
def measure_fit(channels: Array, layers: int) -> ChannelFit:
    """`fit_channels`, for arguments that are checked."""
    peak = abs(channels).max((-4, -2, -1), keepdims=True)
    channels = channels / jnp.where(peak > 0, peak, 1)  # Or real powers would underflow.
    rows = strongest_layers(channels, layers)
    by_layer, whole = power(rows).sum((-4, -1)), power(channels).sum((-4, -2, -1))[..., None]
    shares = by_layer / jnp.where(whole > 0, whole, 1)
    return ChannelFit(_dimensions(rows), channels.shape[-2] * shares.sum(-2) / (whole > 0).sum(-2))


def _check_measured(dimensions: Array, channels: Array) -> None:
    if (known := concrete(dimensions)) is not None and np.isnan(known).any():
        values = np.asarray(channels)
        reject("channels", values, ~np.isfinite(values), "Use a row of zeros for an absent user")
        raise ValueError("channels hold no draw with two users, so no alignment can be measured")


@jax.jit
def _dimensions(channels: Array) -> Array:
    """The dimensions D of layers `[..., draws, K, L, M]`."""
    dtype, antennas = working_dtype(channels.real), channels.shape[-1]
    users = channels.shape[-3] * channels.shape[-2]
    held = 8 * users * antennas + 4 * min(users, antennas) ** 2
    alignments, pairs = map_rows(
        _sums_over_pairs,
        (channels,),
        (3,),
        (ShapeDtypeStruct((), dtype),) * 2,
        MemoryEstimate(held, held),
    )
    return jnp.clip(pairs.sum(-1) / alignments.sum(-1), 2, antennas)


def _sums_over_pairs(chunk: tuple[Array]) -> tuple[Array, Array]:
    """Each draw's sum of squared cosines over pairs of two users' layers, and their number."""
    dtype = working_dtype(chunk[0].real)
    channels = chunk[0].astype(np.result_type(dtype, np.complex64)).reshape(-1, *chunk[0].shape[2:])
    links, norm = as_links(channels, jnp.zeros(channels.shape[-1], dtype))
    unit, present = links.direction, (norm > 0).astype(dtype).sum(0)
    users, antennas, _ = unit.shape
    if users <= antennas:
        gram = jnp.einsum("jmd,kmd->djk", unit, unit.conj(), precision="highest")
        total = jnp.where(jnp.eye(users, dtype=bool)[None], 0, power(gram)).sum((1, 2))
    else:  # The smaller Gram matrix has the same norm, of which each user's own entry is 1.
        gram = jnp.einsum("kmd,knd->dmn", unit, unit.conj(), precision="highest")
        total = jnp.maximum(power(gram).sum((1, 2)) - present, 0)
    # A user's own layers are orthogonal, so they add nothing to the total.
    own = over_layers((norm > 0).astype(dtype), chunk[0].shape[1])
    pairs = present**2 - (own**2).sum(0)
    return nan_unless(jnp.where(pairs > 0, total, 0), jnp.isfinite(channels).all((0, 1))), pairs
