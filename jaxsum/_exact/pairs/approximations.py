"""Cheaper forms of the tails and the slopes, as exact as a sum rate in float32 can show.

They stand for U and u′ in equations (2) and (3) of docs/model.md, in `ladders.py`.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsum._backend.elementary import (
    at_most,
    exponential,
    octaves_between,
    polynomial,
    quick_decay,
    reciprocal,
)
from jaxsum._exact.common.fading import highest_fading, survival, survival_from_decay, tails_on_host
from jaxsum._exact.common.threshold import Alignment, mean_over
from jaxsum._exact.pairs.beamformers import PAIRINGS
from jaxsum._model.choices import Model

_MOST_MOMENTS = 16
_MOST_POISSON_TERMS = 24
_HIGHEST_ODDS = 21.0


def survival_on_rungs(z: Array, antennas: int, rungs: int) -> list[Array]:
    """P(fading > z) at z, 2z, 4z and so on, from one exponential. For a few antennas."""
    z = at_most(z, 85.0) if antennas > 2 else z  # Or its powers would overflow.
    decay, found = quick_decay(z), []
    for _ in range(rungs):
        found.append(survival_from_decay(z, decay, antennas))
        z, decay = z + z, decay * decay
    return found


def quick_survival(z: Array, antennas: int) -> Array:
    """P(fading > z). For a large array, its log-odds take fewer terms than it has itself."""
    if antennas <= _MOST_POISSON_TERMS:
        return survival(at_most(z, highest_fading(z, antennas)), antennas)
    low, high, series = _log_odds(antennas)
    scaled = (jnp.clip(z, low, high) - antennas) * (1 / math.sqrt(antennas))
    return (z < high).astype(z.dtype) / (1 + exponential(polynomial(series, scaled), 1.0))


@functools.cache
def _log_odds(antennas: int) -> tuple[float, float, tuple[float, ...]]:
    """Between two z, a polynomial in standard deviations from the mean."""
    z = np.linspace(0.05, 3.5, 2000) * antennas
    above, below = tails_on_host(z, antennas)
    odds = np.log(below / above)
    kept = (odds > -17) & (odds < _HIGHEST_ODDS)
    # Thousands of users may add up their upper tails.
    weight = (below * np.maximum(above, np.minimum(100 * above, 0.03)))[kept] + 1e-6
    scaled = (z[kept] - antennas) / math.sqrt(antennas)
    for degree in range(8, 30):
        fit = np.polynomial.Chebyshev.fit(scaled, odds[kept], degree, w=weight)
        if abs(weight * (fit(scaled) - odds[kept])).max() < 1e-6:
            break
    series = fit.convert(kind=np.polynomial.Polynomial).coef
    return float(z[kept][0]), float(z[kept][-1]), tuple(map(float, series))


def paired_log_slope(alignment: Alignment, model: Model) -> Callable[[Array], Array]:
    """S·u′(S) as a function of S. It is a tree of the arrays that α decides."""
    antennas, is_zf = model.antennas, model.beamformer == "zf"
    if is_zf and antennas == 2:
        return Partial(_zf_at_two_antennas, alignment)
    enough = (j for j in range(_MOST_MOMENTS) if math.comb(antennas - 1 + j, j) > 1e7)
    if is_zf and (count := next(enough, 0)):
        kept = (functools.partial(_kept, power) for power in range(count))
        moments = [mean_over(x, alignment, antennas) for x in kept]
        return Partial(_zf_by_moments, moments)
    return Partial(_by_slope(model), alignment)


@functools.cache
def _by_slope(model: Model) -> Callable[[Alignment, Array], Array]:
    return lambda alignment, snr: (
        snr * PAIRINGS[model.beamformer].slope(snr, alignment, model.antennas)
    )


def _zf_at_two_antennas(alignment: Alignment, snr: Array) -> Array:
    """1 − log((1 + S) / (1 + (1 − a)·S)) / (a·S), with one division."""
    top, bottom = 1 + snr, 1 + alignment.slack * snr
    octaves, raised = octaves_between(top, bottom)
    total, is_near = top + raised, octaves == 0
    gap = jnp.where(is_near, 1, alignment.bound * snr)
    inverse = reciprocal(total * gap)
    w = (top - raised) * gap * inverse
    excess = w * w * polynomial([2 / 3, 0.39992, 0.297], w * w)
    near = snr + alignment.slack * snr - excess
    far = total * (gap - octaves * math.log(2)) - (top - raised) * (2 + excess)
    return inverse * jnp.where(is_near, near, far)


def _kept(power: int, y: Array) -> Array:
    return (1 - y) * y**power


def _zf_by_moments(moments: list[Array], snr: Array) -> Array:
    """With σ = S / (1 + S), the mean of σ·(1 − y) / (1 − σ·y). A large array has only small y."""
    share = snr / (1 + snr)
    return share * polynomial(moments, share)
