"""What the threshold decides: how each rank's rate is made up of the loss table's levels."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._exact.formulas.chain import make_test, seat_chances
from jaxsum._exact.formulas.loss_table import Warp
from jaxsum._machine.fusion import stored
from jaxsum._machine.products import lanewise_product, table_product
from jaxsum._model.choices import Model


class Mixture(NamedTuple):
    """By rank."""

    weights: Array
    """ω, `[K, J, B]`. At the SNR x, a rank gets Σ ω_j·log(1 + x·b_j), or the like for coverage."""
    served: Array
    """`[K, B]`, its chance to be served."""


def make_mixture(
    alpha: Array, present: Array, ranks: int, series: np.ndarray, warp: Warp, model: Model
) -> Mixture:
    """For thresholds `[B]` in cells of `present` users, from a `series`, `[seats, J, D]`."""
    bound, slack = alpha * alpha, (1 - alpha) * (1 + alpha)
    test = make_test(bound, slack, model.antennas, model.max_users)
    chances = seat_chances(test, present, ranks)
    basis = _chebyshev(stored(warp.position(slack)), series.shape[-1])
    return Mixture(lanewise_product(chances, table_product(series, basis)), chances.sum(1))


def _chebyshev(x: Array, count: int) -> Array:
    """The first polynomials, by T_(m+k) = 2·T_m·T_k − T_(m−k)."""
    known = jnp.stack([jnp.ones_like(x), x])
    while len(known) < count:
        more = 2 * known[-1:] * known[1:] - known[-2::-1]
        known = stored(jnp.concatenate([known, more]))
    return known[:count]
