"""Order statistics: who ranks first, and who is the next to pass the test.

Each user is above some level with its own chance U, and passes the test with the chance p. Taking
the users one at a time, equation (2) of docs/model.md gives the cell's *tails*: F, that the first
user is above the level, and p·T, that there is a second and it is too. The same recurrence over all
users but one gives that user's *rivals*: P, that none of them is above, and D, that one is and has
no partner yet.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsum._backend.folds import reduce_over
from jaxsum._backend.fusion import stored
from jaxsum._exact.common.polynomials import binary_digit
from jaxsum._exact.common.threshold import Threshold
from jaxsum._model.choices import Model


class Tails(NamedTuple):
    """Chances that served users are above a level."""

    first: Array
    """F, the chance that the first user is above the level."""
    second: Array
    """T, the chance that a second user is served and above it, over p. So it stays at α = 0."""


class Rivals(NamedTuple):
    """What the other users leave for a user at some level."""

    none_above: Array
    """P, the chance that the user ranks first."""
    unpaired_above: Array
    """D, the chance that somebody above has no partner yet. The user is second if it passes."""


class Headcount(NamedTuple):
    """How many users are present."""

    number: Array
    share: Array
    """1 / `number`, and 1 in an empty cell."""
    digits: tuple[Array, ...]
    """The binary digits of `number`, the highest first."""


def headcount(number: Array, most: int) -> Headcount:
    """The count of `number` users present, in cells of at most `most`."""
    bits = reversed(range(most.bit_length()))
    digits = tuple(binary_digit(number.astype(jnp.int32), bit, number) for bit in bits)
    return Headcount(number, 1 / jnp.maximum(number, 1), digits)


def add_user(tails: Tails, above: Array, passing: Array) -> Tails:
    """The tails with one more user: the recurrence (2) of docs/model.md."""
    unpaired = tails.first - passing * tails.second
    return Tails(tails.first + (1 - tails.first) * above, tails.second + unpaired * above)


def add_user_fused(seen: Rivals, above: Array, passing: Array) -> Rivals:
    """`add_user` in three operations, for a sum that needs no small chance precisely."""
    none, unpaired = seen
    return Rivals(none - none * above, unpaired + (none - passing * unpaired) * above)


def add_group(tails: Tails, group: Tails, passing: Array) -> Tails:
    """The tails with a whole group of further users, given that group's own tails."""
    joined = add_user(tails, group.first, passing)
    unpaired = tails.first - passing * tails.second
    more = ((1 - tails.first) + (1 - passing) * unpaired) * group.second
    return Tails(joined.first, joined.second + more)


def _twice(tails: Tails, passing: Array) -> Tails:
    """`add_group` of a group to itself, multiplied out."""
    first, second = tails
    unpaired, candidate = first - passing * second, first + (1 - passing) * second
    return Tails(first * (2 - first), second * (2 - first) + unpaired * candidate)


def _by_chance(above: Array, _present: Headcount, threshold: Threshold) -> Tails:
    return Tails(above, threshold.tested * above)


def _by_fading(above: Array, present: Headcount, threshold: Threshold) -> Tails:
    """`add_user` for each one present, with the same U, by doubling."""
    top, *digits = present.digits
    tails = Tails(top * above, jnp.zeros_like(above))
    for step, digit in enumerate(digits):
        first = tails.first
        two = Tails(first * (2 - first), first * first)
        doubled = _twice(tails, threshold.passing) if step else two
        tails = add_user(doubled, digit * above, threshold.passing)
    return tails


OWN_TAILS: dict[str, Callable[[Array, Headcount, Threshold], Tails]] = {
    "rus": _by_chance,
    "cus": _by_fading,
}
"""For the schemes that serve everybody equally often: the tails if all users had this one's U.

The cell's tails are the mean of these over its users.
"""


def add_rival(seen: Rivals, above: Array, below: Array, threshold: Threshold) -> Rivals:
    """One more of the other users. All terms are positive, so even rare chances are precise."""
    none, unpaired = seen
    # A product of many factors near 1 would drift by their rounding: subtract instead.
    rare = above < 0.25
    passes = threshold.passing * above
    stays = threshold.failing + threshold.passing * below
    return Rivals(
        jnp.where(rare, none - none * above, none * below),
        jnp.where(rare, unpaired - unpaired * passes, unpaired * stays) + none * above,
    )


class RunningSum(NamedTuple):
    """Σ over some users of their rivals among those users, times what each would earn."""

    rivals: Rivals
    """The rivals that these users are to a further one."""
    as_first: Array
    """Σ P·(its contribution as the first)."""
    as_second: Rivals
    """Σ P and Σ D, times its contribution as the second."""


def add_contribution(
    seen: RunningSum,
    above: Array,
    below: Array,
    contribution: tuple[Array, Array],
    threshold: Threshold,
) -> RunningSum:
    """One more user, with what it earns as the first and as the second: the product rule."""
    stays = threshold.failing + threshold.passing * below

    def passed(rivals: Rivals) -> Rivals:
        none, unpaired = rivals
        return Rivals(none * below, unpaired * stays + none * above)

    second = (
        x + contribution[1] * y for x, y in zip(passed(seen.as_second), seen.rivals, strict=True)
    )
    first = seen.as_first * below + contribution[0] * seen.rivals.none_above
    return RunningSum(passed(seen.rivals), first, Rivals(*second))


def join_rivals(some: Rivals, others: Rivals, failing: Array) -> Rivals:
    """The rivals that two sets of users are together."""
    no_partner = others.none_above + failing * others.unpaired_above
    return Rivals(
        some.none_above * others.none_above,
        some.unpaired_above * no_partner + some.none_above * others.unpaired_above,
    )


def remove_user(tails: Tails, above: Array, passing: Array) -> Rivals:
    """A user's rivals, by undoing its step from the whole cell's tails.

    The rounding error grows like 1 / (1 − U). That is harmless only in a product with the user's
    density, which vanishes as fast.
    """
    floor = jnp.finfo(above.dtype).eps
    none = (1 - tails.first) / jnp.maximum(floor, 1 - above)
    unpaired = (tails.first - passing * tails.second) - none * above
    return Rivals(none, unpaired / jnp.maximum(floor, 1 - passing * above))


def count_users(gains: Array) -> Headcount:
    """How many users are present in each cell, from the gains `[K, ...]`."""
    return headcount(stored(reduce_over(jnp.add, gains, of=jnp.sign)), len(gains))


def rivals_in(users: int, model: Model) -> int:
    """How many users compete by their fading, which sharpens its distribution."""
    return 1 if model.scheme == "rus" else users
