"""What `compare` compiles. Each program gives the sum rates `[draws, thresholds]` of a method."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxsum._backend.batching import map_rows
from jaxsum._backend.planar import Planar
from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._baselines.api import ITERATIONS, Precoding, capacity_batch, wmmse_batch
from jaxsum._model.choices import Model
from jaxsum._simulation.channels import as_links
from jaxsum._simulation.gram import by_draw, draw_memory, equal_power_sinrs, zf_gains
from jaxsum._simulation.precoding import rate_of, transmit
from jaxsum._simulation.scheduling import held_per_channel, spare_values
from jaxsum._simulation.selection import select_users

_LEAST_GAIN = 1e3  # In units of the precision. Above it, a ZF gain has three digits.


class Draws(NamedTuple):
    """What every program takes, with a row for each draw."""

    channels: Array
    """`[draws, K, M]`."""
    alphas: Array
    """`[draws, thresholds]`. Only `scanned` takes more than one."""
    snr_db: Array
    """`[draws]`."""
    weights: Array
    """`[draws, K]`. Users are ranked by this times their channel's power."""
    scheduler: Array
    """`[draws]`, all alike: which of its models `scheduled` runs."""


def capacity(draws: Draws) -> Array:
    """The sum capacity."""
    return jnp.expand_dims(capacity_batch(draws.channels, draws.snr_db), 1)


def wmmse(draws: Draws) -> Array:
    """WMMSE, with equal priorities."""
    found: Precoding = wmmse_batch(draws.channels, draws.snr_db, jnp.ones(1), ITERATIONS)
    return found.rates.sum(-1, keepdims=True)


def scheduled(draws: Draws, *models: Model) -> Array:
    """One of several schedulers that differ only in whom they select, and so share their beams."""

    def kernel(chunk: Draws) -> Array:
        (links, norm), shannon = as_links(chunk.channels, chunk.snr_db), rate_of(None, None)
        rank = jnp.where(norm > 0, norm * jnp.sqrt(chunk.weights), -1)
        spare = spare_values(norm.dtype) // len(chunk.snr_db)
        selections = [
            functools.partial(select_users, links, rank, chunk.alphas[0], model, shannon, spare)
            for model in models
        ]
        users = lax.switch(chunk.scheduler[0], selections)
        return transmit(links.of(users), users >= 0, models[0], shannon).rates.sum(0, keepdims=True)

    held = max(held_per_channel(draws.weights.shape[1], model) for model in models)
    result = ShapeDtypeStruct((1,), draws.alphas.dtype)
    return map_rows(kernel, draws, (2, 1, 0, 1, 0), result, MemoryEstimate(held, held))


def scanned(draws: Draws, model: Model) -> Array:
    """A scheduler at many thresholds, with no beam built. It gives NaN where that is imprecise."""
    memory = draw_memory(draws.weights.shape[1], draws.alphas.shape[1], model)
    result = ShapeDtypeStruct(draws.alphas.shape[1:], draws.alphas.dtype)
    kernel = functools.partial(_scan, model=model)
    return map_rows(kernel, draws[:4], (2, 1, 0, 1), result, memory)


def _scan(chunk: tuple[Array, ...], model: Model) -> Array:
    channels, alphas, snr_db, weights = chunk
    links, norm = as_links(channels, snr_db)
    score = jnp.where(
        norm > 0, links.snr if model.scheme == "sus" else norm * jnp.sqrt(weights), -1
    )
    direction, snr = Planar.of(links.direction).each(by_draw).joined(), by_draw(links.snr)
    gains = zf_gains(direction, jnp.ones_like(snr), by_draw(score, -1), alphas.T, model)
    rates = rate_of(None, None)(equal_power_sinrs(snr, gains))
    is_rough = (gains > 0) & (gains < _LEAST_GAIN * jnp.finfo(gains.dtype).eps)
    return jnp.where(is_rough, jnp.nan, rates).sum(-1).T
