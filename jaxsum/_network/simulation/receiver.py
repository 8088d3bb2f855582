"""MMSE receivers. Against the covariance R of all else, a signal y has SINR = yᴴR⁻¹y.

R is held as a triangular factor, which a strong interferer cannot make singular. A handset's few
antennas are unrolled, with vectors as `[N, ...]`, and a base station's many are looped over.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.fusion import stored
from jaxsum._backend.planar import Planar


def mmse_sinrs(interference: Planar, beams: Planar, is_own: Array) -> Array:
    """`[L, ...]`, the SINR of each of a user's layers, and 0 for one that is not served.

    Args:
        interference: `[N, N, ...]`, the covariance of the other cells' beams, over the noise.
        beams: `[n, N, ...]`, what the user receives of each beam of its own cell.
        is_own: `[n, L, ...]`, 1 where a beam carries that layer, and else 0.
    """
    layers = is_own.shape[1]
    factor = [
        column.each(lambda x: jnp.repeat(x[:, None], layers, 1)) for column in _factor(interference)
    ]

    def add_beam(factor: list[Planar], beam: tuple[Planar, Array]) -> tuple[list[Planar], None]:
        return _with_vector(factor, beam[0][:, None] * (1 - beam[1])[None])[0], None

    factor = lax.scan(add_beam, factor, (beams, is_own))[0]
    wanted = (beams[:, :, None] * is_own[:, None]).each(lambda x: x.sum(0))
    return _with_vector(factor, wanted)[1]


def _factor(interference: Planar) -> list[Planar]:
    """The columns of the Cholesky factor of I + `interference`, each from the diagonal down."""
    columns: list[Planar] = []
    rest = interference
    while rest.shape[0]:
        # Rounding must not take a pivot below the noise, nor below its own error.
        floor = 4 * jnp.finfo(rest.real.dtype).eps * interference.real[len(columns), len(columns)]
        pivot = stored(jnp.sqrt(1 + jnp.maximum(rest.real[:1, 0], floor[None])))
        below = (rest[1:, 0] * (1 / pivot)).each(stored)
        top = Planar(pivot, jnp.zeros_like(pivot))
        columns.append(top.each(lambda x, y: jnp.concatenate([x, y]), below))
        rest = rest[1:, 1:] - below[:, None] * below[None].conj()
    return columns


def _with_vector(factor: list[Planar], vector: Planar) -> tuple[list[Planar], Array]:
    """The factor of R + y·yᴴ by Givens rotations, and yᴴR⁻¹y, from the rise of its determinant."""
    columns, sinr = [], jnp.zeros_like(vector.real[0])
    for column in factor:
        pivot, entry = column.real[:1], vector[:1]
        rise = stored(entry.power() / pivot**2)
        cosine = stored(lax.rsqrt(1 + rise))
        sine = (entry * (cosine / pivot)).each(stored)
        columns.append(column * cosine + vector * sine.conj())
        vector = (vector[1:] * cosine - column[1:] * sine).each(stored)
        sinr += rise[0] * (1 + sinr)
    return columns, sinr


def sinrs_at_an_array(wanted: Planar, unwanted: Planar) -> Array:
    """`[draws, n]`, for signals `[draws, n, M]` among others `[draws, J, M]`, over the noise.

    With W the signals after whitening, 1 / (1 + SINR) is the diagonal of (I + W·Wᴴ)⁻¹.
    """
    whitened = _whitened(wanted, unwanted)
    identity = (
        jnp.zeros_like(wanted.real[..., :1])
        + jnp.eye(wanted.shape[1], dtype=wanted.real.dtype)[None]
    )
    inverse_root = _whitened(
        Planar(identity, 0 * identity), whitened.each(lambda x: x.swapaxes(1, 2)).conj()
    )
    return jnp.maximum(1 / inverse_root.power().sum(2) - 1, 0)


def _whitened(rows: Planar, others: Planar) -> Planar:
    """`rows`·T⁻¹, where TᴴT = I + `others`ᴴ·`others`, by Gram–Schmidt on the columns of both.

    The covariance itself would square the spread of the powers, and float32 would lose the noise.
    """
    draws, count, size = rows.shape
    noise = jnp.broadcast_to(jnp.eye(size, dtype=rows.real.dtype), (draws, size, size))
    stacked = rows.each(lambda *x: jnp.concatenate(x, 1), Planar(noise, 0 * noise), others)
    counts = (jnp.arange(stacked.shape[1]) >= count)[None, None]

    def orthogonalise(place: Array, columns: Planar) -> Planar:
        own = columns.each(lambda x: lax.dynamic_slice_in_dim(x, place, 1, 1))
        own = (own * lax.rsqrt((own.power() * counts).sum(2, keepdims=True))).each(stored)
        along = _inner(columns, own * counts)
        order = jnp.arange(size)[None, :, None]
        return own.where(order == place, columns - own * (along * (order > place)).each(stored))

    columns = lax.fori_loop(0, size, orthogonalise, stacked.each(lambda x: x.swapaxes(1, 2)))
    whitened: Planar = columns.each(lambda x: x[..., :count].swapaxes(1, 2))
    return whitened


def _inner(columns: Planar, own: Planar) -> Planar:
    """`[draws, M, 1]`, Σ columns·conj(own) over the last axis, as matrix products."""
    parts = jnp.concatenate([own.real, own.imag], 1)
    both = columns.each(lambda x: jnp.einsum("dmj,dpj->dmp", x, parts, precision="highest"))
    return Planar(both.real[..., :1] + both.imag[..., 1:], both.imag[..., :1] - both.real[..., 1:])
