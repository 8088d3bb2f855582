"""The matrix A = I + Σ p_k·h_kᴴh_k, by its square root. Formed outright, it would lose the I."""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.folds import scaled
from jaxsum._backend.fusion import stored
from jaxsum._backend.planar import Planar
from jaxsum._simulation.channels import UserLinks

_STAGES = 2


class Whitened(NamedTuple):
    """The channels after a transform T for which TᴴAT = I."""

    rows: Planar
    """`[K, M, D]`, each h·T."""
    transform: Planar
    """`[M, M, D]`, T."""
    log_det: Array
    """`[D]`, that of A."""


class _Columns(NamedTuple):
    upper: Planar
    """`[columns, K, D]`, from H."""
    lower: Planar
    """`[columns, rows so far, D]`, from I."""
    excess: Array
    """`[columns, D]`, a finished one's squared norm less 1, which would swallow a low SNR."""


def over_the_noise(links: UserLinks) -> Planar:
    """`[K, M, D]`, the channels at a power and a noise of 1."""
    is_heard = links.snr > 0
    size = jnp.where(is_heard, jnp.sqrt(jnp.where(is_heard, links.snr, 1)), 0)
    return Planar.of(scaled(links.direction, size[:, None]))


def whiten(rows: Planar, powers: Array) -> Whitened:
    """Gram and Schmidt's method on the columns of [H; I], whose rows weigh `powers` and 1."""
    _, antennas, draws = rows.shape
    above = Planar.of(jnp.zeros((antennas, 0, draws), powers.dtype))
    columns = _Columns(rows.swapped(), above, jnp.zeros((antennas, draws), powers.dtype))
    stages = []
    # In stages, so that little time goes to finished columns and to the zeros of a triangle.
    for places in np.array_split(np.arange(antennas), min(antennas, _STAGES)):
        columns = _take_the_first(columns, powers, len(places))
        finished = jax.tree.map(itemgetter(slice(len(places))), columns)
        stages.append(finished._replace(lower=_widened(finished.lower, antennas)))
        columns = jax.tree.map(itemgetter(slice(len(places), None)), columns)
    upper, lower, excess = jax.tree.map(lambda *x: jnp.concatenate(x), *stages)
    size = stored(lax.rsqrt(1 + excess))[:, None]
    upper, lower = ((x * size).swapped().each(stored) for x in (upper, lower))
    return Whitened(upper, lower, jnp.log1p(excess).sum(0))


def _widened(lower: Planar, rows: int) -> Planar:
    return lower.each(lambda x: jnp.pad(x, ((0, 0), (0, rows - x.shape[1]), (0, 0))))


def _take_the_first(columns: _Columns, powers: Array, count: int) -> _Columns:
    """Remove from every column its parts along the first `count`."""
    before = columns.lower.shape[1]
    places, lines = jnp.arange(len(columns.excess))[:, None], jnp.arange(before + count)[:, None]
    lower = _widened(columns.lower, before + count)
    lower = Planar(
        lower.real + (lines[None] == before + places[..., None]).astype(powers.dtype), lower.imag
    )

    def take(m: Array, columns: _Columns) -> _Columns:
        upper, lower, excess = columns
        own_upper, own_lower = upper[m].each(stored), lower[m].each(stored)
        weighed = (own_upper * powers).each(stored)
        own = stored(
            own_upper.inner(weighed).real + (own_lower * (lines != before + m)).squared_norm()
        )
        along = upper.inner(weighed[None]).each(jnp.add, lower.inner(own_lower[None]))
        along = (along * ((places > m).astype(own.dtype) / (1 + own)[None])).each(stored)[:, None]
        return _Columns(
            upper - along * own_upper[None], lower - along * own_lower[None], excess.at[m].set(own)
        )

    taken: _Columns = lax.fori_loop(0, count, take, columns._replace(lower=lower))
    return taken
