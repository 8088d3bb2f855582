"""Order statistics: who ranks first, and who is the next to pass the test.

Each user is above some level with its own probability U. A scheme turns those into the chances
that the first and the second user served are above it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.special import binary_digit
from jaxsum._exact.threshold import Threshold
from jaxsum._model.folds import fold
from jaxsum._model.fusion import stored


class Tails(NamedTuple):
    """Chances that served users are above a level."""

    first: Array
    """1 − P: the first user is."""
    second: Array
    """T / p: there is a second user and it is, divided by p to keep its limit at α = 0."""


class Rivals(NamedTuple):
    """What the other users leave for a user at some level."""

    none_above: Array
    """P: it ranks first."""
    unpaired_above: Array
    """D: somebody ranks above it and has no partner yet, so it is second if it passes."""


def add_user(tails: Tails, above: Array, passing: Array) -> Tails:
    """One step of the recurrence that collapses the paper's Lemma 6."""
    unpaired = tails.first - passing * tails.second
    return Tails(tails.first + (1 - tails.first) * above, tails.second + unpaired * above)


def add_group(tails: Tails, group: Tails, passing: Array) -> Tails:
    """The same step for a whole group of users, given its own tails."""
    joined = add_user(tails, group.first, passing)
    unpaired = tails.first - passing * tails.second
    more = ((1 - tails.first) + (1 - passing) * unpaired) * group.second
    return Tails(joined.first, joined.second + more)


def _equal_users(above: Array, users: Array, most: int, passing: Array) -> Tails:
    """`add_user`, repeated `users` times with the same probability, by doubling."""
    top, *digits = (
        stored(binary_digit(users, bit, above)) for bit in range(most.bit_length())[::-1]
    )
    tails = Tails(top * above, jnp.zeros_like(above))
    for step, digit in enumerate(digits):
        # `add_group` with itself, in the fewest steps: JAX 0.12 splits a longer form among kernels.
        first, second = tails
        if step == 0:
            second = first * first
        else:
            unpaired, candidate = first - passing * second, first + (1 - passing) * second
            second = second * (2 - first) + unpaired * candidate
        tails = add_user(Tails(first * (2 - first), second), digit * above, passing)
    return tails


def own_tails(scheme: str, above: Array, present: Array, most: int, threshold: Threshold) -> Tails:
    """One user's part of the tails, under a scheme that serves everybody equally often."""
    if scheme == "rus":
        tails = Tails(above, threshold.tested * above)
    else:
        tails = _equal_users(above, present.astype(jnp.int32), most, threshold.passing)
    share = 1 / jnp.maximum(present, 1)
    return Tails(share * tails.first, share * tails.second)


def served_tails(
    scheme: str, above_of: Callable[[Any], Array], users: Any, present: Array, threshold: Threshold
) -> Tails:
    """The tails of a cell. `above_of` gives U from one user's slice of `users`.

    Taking U a user at a time lets XLA fuse it with the recurrence, and keep it in registers.
    """
    most = len(jax.tree.leaves(users)[0])
    one = jax.eval_shape(above_of, jax.tree.map(lambda x: x[0], users))
    nobody = jnp.zeros(jnp.broadcast_shapes(one.shape, threshold.tested.shape), one.dtype)

    def add(tails: Tails, user: Any) -> Tails:
        above = jnp.broadcast_to(above_of(user), nobody.shape)
        if scheme == "mus":
            return add_user(tails, above, threshold.passing)
        return merge(tails, own_tails(scheme, above, present, most, threshold))

    def merge(tails: Tails, group: Tails) -> Tails:
        if scheme == "mus":
            return add_group(tails, group, threshold.passing)
        return Tails(tails.first + group.first, tails.second + group.second)

    # Past a few users, one cus step is a kernel's worth.
    return fold(add, merge, Tails(nobody, nobody), users, one_by_one=scheme == "cus")


def rivals(above: Array, below: Array, threshold: Threshold) -> Rivals:
    """Every user's rivals in O(K), from the users before it and those after it.

    All terms are positive, so even the chances of a user who is hardly ever served are precise.
    """

    def advance(seen: Rivals, user: tuple[Array, Array]) -> tuple[Rivals, Rivals]:
        (none, unpaired), (above, below) = seen, user
        # A product of many factors near 1 would drift by their rounding: subtract instead.
        rare = above < 0.25
        passes = threshold.passing * above
        stays = threshold.failing + threshold.passing * below
        return Rivals(
            jnp.where(rare, none - none * above, none * below),
            jnp.where(rare, unpaired - unpaired * passes, unpaired * stays) + none * above,
        ), seen

    nobody = Rivals(jnp.ones_like(above[0]), jnp.zeros_like(above[0]))
    before = lax.scan(advance, nobody, (above, below))[1]
    after = lax.scan(advance, nobody, (above, below), reverse=True)[1]
    no_partner_after = after.none_above + threshold.failing[None] * after.unpaired_above
    return Rivals(
        before.none_above * after.none_above,
        before.unpaired_above * no_partner_after + before.none_above * after.unpaired_above,
    )


@jax.custom_jvp
def rivals_by_removal(above: Array, threshold: Threshold, tails: Tails) -> Rivals:
    """`rivals`, by undoing each user's step from the whole cell's `tails`: one fused kernel.

    Its rounding error grows like 1 / (1 − U). That is harmless only in a product with the
    user's density, which vanishes as fast, so derivatives come from `rivals`.
    """
    passing = threshold.passing
    floor = functools.partial(jnp.maximum, jnp.finfo(above.dtype).eps)
    none = (1 - tails.first)[None] / floor(1 - above)
    unpaired = (tails.first - passing * tails.second)[None] - none * above
    return Rivals(none, unpaired / floor(1 - passing[None] * above))


@rivals_by_removal.defjvp
def _rivals_by_removal_jvp(primals: Any, tangents: Any) -> tuple[Rivals, Rivals]:
    return jax.jvp(
        lambda above, threshold: rivals(above, 1 - above, threshold), primals[:2], tangents[:2]
    )
