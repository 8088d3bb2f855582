"""Bad values under tracing: a harmless stand-in goes through the kernel, and NaN comes out."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._machine.folds import holds_for_all, reduce_over
from jaxsum._machine.lines import by_lines
from jaxsum._model.checks import weight_span
from jaxsum._model.scenarios import Scenarios

T = TypeVar("T")


def screened(kernel: Callable[[Scenarios], T], scenarios: Scenarios) -> T:
    """Run a batch-last `kernel` on harmless stand-ins for bad scenarios, and give those NaN."""
    clean, valid = screen(scenarios)
    return jax.tree.map(lambda x: poison(x, valid), kernel(clean))


def poison(result: Array, valid: Array) -> Array:
    """NaN where a scenario is not `valid`."""
    return jnp.where(jnp.broadcast_to(valid, result.shape), result, jnp.nan)


def screen(scenarios: Scenarios) -> tuple[Scenarios, Array]:
    """Batch-last scenarios with every bad value replaced, and which of them had none."""
    gains, good_gains = screen_gains(scenarios.gains)
    alpha, good_alpha = screen_alpha(scenarios.alpha)
    snr_db, good_snr = screen_snr(scenarios.snr_db)
    valid = good_gains & good_alpha & good_snr
    weights = scenarios.weights
    if weights is not None:
        weights, good_weights = screen_weights(weights, gains > 0)
        valid &= good_weights
    csi_error, good_errors = screen_csi_error(scenarios.csi_error)
    *table, good_table = screen_table(scenarios.sinr_db, scenarios.link_rates)
    clean = Scenarios(gains, alpha, snr_db, weights, csi_error, *table)
    return clean, valid & good_errors & good_table


def screen_csi_error(csi_error: Array | None) -> tuple[Array | None, Array | bool]:
    """`[K or 1, B]` with bad errors made 0, and `[B]`."""
    if csi_error is None:
        return None, True
    good = (csi_error >= 0) & (csi_error < 1)
    return jnp.where(good, csi_error, 0), reduce_over(jnp.minimum, good)


def screen_table(
    sinr_db: Array | None, rates: Array | None
) -> tuple[Array | None, Array | None, Array | bool]:
    """Both `[T, B]` with bad entries made 0, and `[B]`. Without rates, any order will do."""
    if sinr_db is None:
        return None, None, True
    good = ~jnp.isnan(sinr_db)
    if rates is not None:
        # Thresholds that rounding has merged are harmless.
        good &= jnp.isfinite(sinr_db) & (jnp.diff(sinr_db, axis=0, prepend=-jnp.inf) >= 0)
        good &= jnp.isfinite(rates) & (jnp.diff(rates, axis=0, prepend=0) >= 0)
        rates = jnp.where(good, rates, 0)
    return jnp.where(good, sinr_db, 0), rates, good.all(0)


def screen_gains(gains: Array) -> tuple[Array, Array]:
    """`[K, B]` with bad gains made absent, and `[B]`."""
    good = holds_for_all(lambda gain: (gain >= 0) & (gain < jnp.inf), gains)
    return by_lines(lambda gain: jnp.where((gain > 0) & (gain < jnp.inf), gain, 0), gains), good


def screen_alpha(alpha: Array) -> tuple[Array, Array]:
    """α with bad values made 0, and which were good."""
    good = (alpha >= 0) & (alpha <= 1)
    return jnp.where(good, alpha, 0), good


def screen_snr(snr_db: Array) -> tuple[Array, Array]:
    """SNRs with bad values made 0 dB, and which were good."""
    good = jnp.isfinite(snr_db)
    return jnp.where(good, snr_db, 0), good


def screen_weights(weights: Array, present: Array) -> tuple[Array, Array]:
    """`[K, B]` with bad and absent users' weights made the largest, and `[B]`."""
    good = present & (weights > 0) & (weights < jnp.inf)
    largest = reduce_over(jnp.maximum, jnp.where(good, jax.lax.stop_gradient(weights), 0))[None]
    good &= weights >= largest / weight_span(weights.dtype)
    stand_in = jnp.where(largest > 0, largest, 1)
    return jnp.where(good, weights, stand_in), reduce_over(jnp.minimum, good | ~present)
