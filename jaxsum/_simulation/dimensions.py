"""How many dimensions a set of channels fills."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxsum._backend.batching import map_rows
from jaxsum._backend.layout import MemoryEstimate
from jaxsum._model.arguments import nan_unless, working_dtype
from jaxsum._model.checks import concrete, reject
from jaxsum._model.keywords import Numbers
from jaxsum._simulation.channels import as_links, power
from jaxsum._simulation.checks import as_channels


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
    found: Array = _dimensions(channels)
    if (known := concrete(found)) is not None and np.isnan(known).any():
        values = np.asarray(channels)
        reject("channels", values, ~np.isfinite(values), "Use a row of zeros for an absent user")
        raise ValueError("channels hold no draw with two users, so no alignment can be measured")
    return found


@jax.jit
def _dimensions(channels: Array) -> Array:
    dtype, (users, antennas) = working_dtype(channels.real), channels.shape[-2:]
    held = 8 * users * antennas + 4 * min(users, antennas) ** 2
    alignments, pairs = map_rows(
        _sums_over_pairs,
        (channels,),
        (2,),
        (ShapeDtypeStruct((), dtype),) * 2,
        MemoryEstimate(held, held),
    )
    return jnp.clip(pairs.sum(-1) / alignments.sum(-1), 2, antennas)


def _sums_over_pairs(chunk: tuple[Array]) -> tuple[Array, Array]:
    """Each draw's sum of squared cosines over its ordered pairs of users, and their number."""
    dtype = working_dtype(chunk[0].real)
    channels = chunk[0].astype(np.result_type(dtype, np.complex64))
    links, norm = as_links(channels, jnp.zeros(channels.shape[-1], dtype))
    unit, present = links.direction, (norm > 0).astype(dtype).sum(0)
    users, antennas, _ = unit.shape
    if users <= antennas:
        gram = jnp.einsum("jmd,kmd->djk", unit, unit.conj(), precision="highest")
        total = jnp.where(jnp.eye(users, dtype=bool)[None], 0, power(gram)).sum((1, 2))
    else:  # The smaller Gram matrix has the same norm, of which each user's own entry is 1.
        gram = jnp.einsum("kmd,knd->dmn", unit, unit.conj(), precision="highest")
        total = jnp.maximum(power(gram).sum((1, 2)) - present, 0)
    total = jnp.where(present > 1, total, 0)
    return nan_unless(total, jnp.isfinite(channels).all((0, 1))), present * (present - 1)
