"""Threshold selection and ZF gains from the channels' Gram matrix, with no beam built.

Each user served adds a row to a Cholesky factor. The power in a candidate's column is its share
inside the span of those served, which is the span test. With 1 added to the pivot's entry, the
column of a user who is served goes on to hold the inverse factor, whose power is 1 / β.

Arrays are `[D, A, K]`, draws by thresholds by users, and all thresholds share the Gram matrix.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.fusion import is_few, stored
from jaxsum._backend.planar import Planar
from jaxsum._backend.tiling import MemoryEstimate, on_cpu
from jaxsum._model.choices import WITHOUT_THRESHOLD, Model
from jaxsum._model.power import SPLIT_EQUALLY, PowerRule

_VECTOR = 8
_MOST_RANKED = 256  # Each round compares all pairs of users.
_HUGE = 1e12  # Keeps the factor of a singular matrix finite.


def has_gram_form(model: Model) -> bool:
    """Whether `zf_gains` serves this model."""
    is_plain = (model.beamformer, model.power) == ("zf", "equal")
    return is_plain and model.scheme not in WITHOUT_THRESHOLD


def in_whole_vectors(users: int) -> int:
    """The number of users, with absent ones added, that a CPU takes fastest."""
    return users + -users % _VECTOR if on_cpu() else users


def by_draw(values: Array, absent: int = 0) -> Array:
    """`[D, ..., K]` from `[K, ..., D]`, with this value for the users `in_whole_vectors` adds."""
    more = [(0, in_whole_vectors(len(values)) - len(values))] + [(0, 0)] * (values.ndim - 1)
    return stored(jnp.pad(values, more, constant_values=absent).T)


def equal_power_sinrs(snr: Array, gains: Array, rule: PowerRule = SPLIT_EQUALLY) -> Array:
    """`[D, A, K]`, from each user's SNR with all the power, `[D, K]`, and the `zf_gains`."""
    served = jnp.maximum(jnp.sign(gains).sum(-1, keepdims=True), 1)
    return snr[:, None] * gains * stored(rule.power_share(served))


def draw_memory(users: int, thresholds: int, model: Model) -> MemoryEstimate:
    """The memory estimate of one channel matrix."""
    users += -users % _VECTOR
    shared = 5 * model.antennas + 2 * min(users, 4 * thresholds * model.max_users)
    held = users * (shared + thresholds * (2 * model.max_users + 6))
    return MemoryEstimate(held // 2, held)


def zf_gains(channels: Array, strength: Array, score: Array, alpha: Array, model: Model) -> Array:
    """β, the share of each user's power that zero forcing leaves it, and 0 if it is not served.

    Its relative error is the precision over the smallest β of the group, so it is rough where
    α = 1 lets in a user who lies almost wholly in the others' span.

    Args:
        channels: `[D, M, K]`, complex.
        strength: `[D, K]`, their squared norms.
        score: `[D, K]`, what ranks the users, or under "sus" their SNR. −1 for an absent one.
        alpha: `[D or 1, A]`.
    """
    channels, strength, score, alpha = lax.stop_gradient((channels, strength, score, alpha))
    scale = stored(jnp.where(score >= 0, lax.rsqrt(strength), 0))
    best = in_whole_vectors(model.max_users + 4)
    is_ranked_once = model.scheme != "sus" and alpha.shape[1] == 1
    pays = model.antennas >= 32 and 2 * best <= score.shape[1] <= _MOST_RANKED
    if not (on_cpu() and is_ranked_once and pays):
        return _serve(channels, scale, score, alpha, model)
    draws = jnp.arange(len(score))[:, None]

    def among_the_best(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A large array fills its group early. Where it does not, those who failed make spare."""
        users = _best_of(state[0], best)
        top = stored(_take(state[0], users))
        chosen = _take(channels, users[:, None]), _take(scale, users)
        gains = _serve(*chosen, top, alpha, model)[:, 0]
        left = state[0].at[draws, users].set(jnp.where(gains > 0, top, -1))
        is_done = ((gains > 0).sum(1) == model.max_users) | (top[:, -1] < 0)
        return left, jnp.zeros_like(score).at[draws, users].set(gains), is_done.all()

    start = score, jnp.zeros_like(score), jnp.array(False)
    return lax.while_loop(lambda state: ~state[2], among_the_best, start)[1][:, None]


def _best_of(score: Array, count: int) -> Array:
    """The first users in rank, `[D, count]`. Counting who is ahead is faster than sorting."""
    # As integers, scores keep their order, and adding 1 lets the earlier of two equals win.
    key = lax.bitcast_convert_type(score, jnp.dtype(f"int{8 * score.dtype.itemsize}"))
    is_earlier = np.tri(score.shape[1], k=-1, dtype=key.dtype).T[None]
    is_ahead = (key[..., None] + is_earlier > key[:, None]).astype(score.dtype)
    draws, users = jnp.indices(score.shape, jnp.int32)
    places = is_ahead.sum(1).astype(jnp.int32)
    return jnp.zeros_like(users[:, :count]).at[draws, places].set(users, mode="drop")


def _take(values: Array, users: Array, axis: int = -1) -> Array:
    return jnp.take_along_axis(
        values, users, axis, mode="promise_in_bounds", wrap_negative_indices=False
    )


def _gram_rows(direction: Planar, wanted: int) -> Callable[[Array], Planar]:
    """A function from users `[D, A, 1]` to their rows of the Gram matrix.

    Forming all of that matrix pays only if many are `wanted`.
    """
    antennas, users = direction.shape[1:]

    def products(own: Planar) -> Planar:
        if antennas <= _VECTOR:
            terms = (direction[:, m, None] * own[:, m, :, None].conj() for m in range(antennas))
            return functools.reduce(operator.add, terms)
        product = functools.partial(jnp.einsum, "dma,dmk->dak", precision="highest")
        real = product(own.real, direction.real) + product(own.imag, direction.imag)
        return Planar(real, product(own.real, direction.imag) - product(own.imag, direction.real))

    if users > 3 * wanted:
        return lambda user: products(direction.each(lambda x: stored(_take(x, user.mT))))
    gram = products(direction).each(stored)
    return lambda user: gram.each(lambda x: _take(x, user, 1))


class _Scan(NamedTuple):
    """Where the selection stands."""

    score: Array
    """Negative for all but the candidates."""
    power: Array
    """The power in each column of the Cholesky factor."""
    is_served: Array


def _serve(channels: Array, scale: Array, score: Array, alpha: Array, model: Model) -> Array:
    """`zf_gains`, where `scale` brings each channel to unit norm."""
    count, dtype = score.shape[1], score.dtype
    direction = (Planar(channels.real, channels.imag) * stored(scale)[:, None]).each(stored)
    row_of = _gram_rows(direction, 1 + alpha.shape[1] * (model.max_users - 1))
    users, bound = stored(jnp.arange(count, dtype=dtype))[None, None], (alpha * alpha)[..., None]

    def serve_next(scan: _Scan, known: Callable[[Array], list[Planar]]) -> tuple[_Scan, Planar]:
        top = scan.score.max(-1, keepdims=True)
        first = jnp.where(scan.score == top, users, count).min(-1, keepdims=True)
        user, is_new = first.astype(jnp.int32), users == stored(jnp.where(top >= 0, first, -1))
        pivot = jnp.maximum(1 - _take(scan.power, user), jnp.finfo(dtype).eps)
        row = row_of(user)
        row = functools.reduce(
            operator.sub, known(user), Planar(row.real + is_new.astype(dtype), row.imag)
        )
        row *= stored(jnp.where(top >= 0, lax.rsqrt(pivot), 0))
        row = row.each(lambda x: stored(jnp.where(abs(x) < _HUGE, x, _HUGE)))
        power, worth = stored(scan.power + row.power()), scan.score
        if model.scheme == "sus":
            alignment, worth = row.power(), score[:, None] * jnp.maximum(1 - power, 0)
        else:
            alignment = power if model.admit == "span" else row_of(user).power()
        stays = (scan.score >= 0) & ~is_new & ((alignment <= bound) | (bound == 1))
        return _Scan(stored(jnp.where(stays, worth, -1)), power, scan.is_served | is_new), row

    nothing = jnp.zeros_like(score[:, None])
    scan = _in_turn(
        serve_next, _Scan(score[:, None], nothing, nothing > 0), model.max_users, alpha.shape[1]
    )
    # The added 1 leaves 1 + 2 in the power, beside that of the inverse factor.
    gains = jnp.where(scan.is_served, 1 / jnp.maximum(scan.power - 3, 1), 0)
    return stored(jnp.broadcast_to(gains, scan.score.shape))


def _in_turn(
    serve_next: Callable[..., tuple[_Scan, Planar]], scan: _Scan, slots: int, thresholds: int
) -> _Scan:
    """Fill the slots. Each is told what the earlier rows explain of a user's row."""

    def explained(row: Planar, user: Array) -> Planar:
        return row * row.each(lambda x: _take(x, user)).conj()

    if is_few(slots):
        rows: list[Planar] = []
        for _ in range(slots):
            scan, row = serve_next(scan, lambda user: [explained(x, user) for x in rows])
            rows.append(row)
        return scan

    def fill(slot: Array, state: tuple[_Scan, Planar, Planar]) -> tuple[_Scan, Planar, Planar]:
        scan, newest, factor = state
        factor = factor.each(lambda x, y: x.at[slot].set(y), newest)  # First, to be in place.

        def known(user: Array) -> list[Planar]:
            return [jax.vmap(explained, (0, None))(factor, user).each(lambda x: x.sum(0))]

        return *serve_next(scan, known), factor

    scan = jax.tree.map(lambda x: x.repeat(thresholds, 1), scan)
    blank = Planar(scan.power, scan.power)
    start = scan, blank, blank.each(lambda x: jnp.stack([x] * slots))
    filled: _Scan = lax.fori_loop(0, slots, fill, start)[0]
    return filled
