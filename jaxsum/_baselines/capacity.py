"""The sum capacity, max log det(I + Σ p_k·h_kᴴh_k) over shares p, by exchanges between two users.

With d the slope in p, max d − p·d bounds the shortfall. Arrays end in an axis of draws.

It is equation (21) of docs/simulation.md.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.elementary import is_single
from jaxsum._backend.fusion import stored
from jaxsum._backend.planar import Planar
from jaxsum._baselines.whitening import over_the_noise, whiten
from jaxsum._model.units import BITS_PER_NAT
from jaxsum._simulation.channels import UserLinks
from jaxsum._simulation.precoding import equal_shares

_MOST_ROUNDS = 2000


def capacity(links: UserLinks) -> Array:
    """`[D]`, in bit/s/Hz: the value reached plus its duality gap, so never too low."""
    rows = over_the_noise(links)
    shares, gap = _best_shares(lax.stop_gradient(rows))
    return BITS_PER_NAT * (whiten(rows, shares).log_det + gap)


def _best_shares(rows: Planar) -> tuple[Array, Array]:
    """The gap is NaN where it has not closed."""
    tolerance = 3e-5 if is_single(rows.real) else 1e-9

    def survey(shares: Array) -> tuple[Planar, Array, Array]:
        """Whitened anew, as the exchanges gather rounding."""
        white, _, value = whiten(rows, shares)
        slopes = white.squared_norm()
        gap = (shares * (slopes.max(0, keepdims=True) - slopes)).sum(0)
        return white, gap, gap > tolerance * value

    def one_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, shares, white, _, is_open = state
        moved = lax.fori_loop(0, max(len(shares), 16), lambda _, x: _exchange(*x), (white, shares))[
            1
        ]
        moved /= jnp.maximum(moved.sum(0, keepdims=True), 0.5)
        shares = jnp.where(is_open[None], moved, shares)
        return count + 1, shares, *survey(shares)

    start = equal_shares(rows.squared_norm() > 0, rows.real.dtype)
    _, shares, _, gap, is_open = lax.while_loop(
        lambda x: x[-1].any() & (x[0] < _MOST_ROUNDS),
        one_round,
        (jnp.int32(0), start, *survey(start)),
    )
    return shares, jnp.where(is_open, jnp.nan, gap)


def _exchange(white: Planar, shares: Array) -> tuple[Planar, Array]:
    """Move power to the user with the steepest slope, from the one for whom that gains most.

    Moving t from j to i multiplies the determinant by 1 + t·(d_i − d_j) − t²·(d_i·d_j − |d_ij|²).
    """
    slopes, everyone = white.squared_norm(), jnp.arange(len(shares))[:, None]
    steepest, taker = slopes.max(0, keepdims=True), slopes.argmax(0, keepdims=True)
    overlaps = white.inner(_row(white, taker))
    rise, curvature = steepest - slopes, jnp.maximum(steepest * slopes - overlaps.power(), 1e-37)
    amounts = jnp.minimum(rise / (2 * curvature), shares)
    giver = (amounts * (rise - amounts * curvature)).argmax(0, keepdims=True)
    amount = jnp.take_along_axis(amounts, giver, 0)
    white = _with_more_power(_with_more_power(white, taker, amount), giver, -amount)
    return white, shares + jnp.where(everyone == taker, amount, 0) - jnp.where(
        everyone == giver, amount, 0
    )


def _row(white: Planar, user: Array) -> Planar:
    return white.each(lambda x: stored(jnp.take_along_axis(x, user[None], 0)))


def _with_more_power(white: Planar, user: Array, amount: Array) -> Planar:
    """The rows times (I + amount·uᴴu)^(−1/2), where u is that user's."""
    own = _row(white, user)
    root = jnp.sqrt(jnp.maximum(1 + amount * own.squared_norm(), 1e-6))
    return white - (white.inner(own) * (amount / (root * (1 + root))))[:, None] * own
