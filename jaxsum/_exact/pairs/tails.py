"""The recurrence (2) of docs/model.md over a cell's users, and its derivatives.

`ranking.py` has one step of it, and explains the tails F and T and the rivals P and D. Both tails
are linear in each user's U, with that user's rivals as the coefficients. So a gradient needs one
more pass over the users, and no record of the first.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsum._backend.folds import all_but_each, fold, is_folded_by_each
from jaxsum._backend.fusion import stored
from jaxsum._backend.tiling import on_cpu
from jaxsum._exact.common.fading import Scales, chance_above
from jaxsum._exact.common.ranking import (
    OWN_TAILS,
    Headcount,
    Rivals,
    Tails,
    add_group,
    add_rival,
    add_user,
    join_rivals,
    remove_user,
)
from jaxsum._exact.common.threshold import Threshold
from jaxsum._model.arguments import for_each_user
from jaxsum._model.choices import Model


def cell_tails(
    model: Model, level: Array, scales: Scales, present: Headcount, threshold: Threshold
) -> Tails:
    """The chances that the first and the second user served are above a level."""
    return _tails_with_rule(model, level, scales, present, threshold)


def shared_tails(
    model: Model, level: Array, scales: Scales, present: Headcount, threshold: Threshold
) -> Tails:
    """The tails at many thresholds. U does not depend on α, so it is kept."""
    everyone = stored(chance_above(level, scales, model.antennas))
    return served(model.scheme, lambda above: above, everyone, present, threshold)


def _tails(
    model: Model, level: Array, scales: Scales, present: Headcount, threshold: Threshold
) -> Tails:
    above_of = functools.partial(chance_above, level, antennas=model.antennas)
    return served(model.scheme, above_of, scales, present, threshold)


def _own_part(scheme: str, above: Array, present: Headcount, threshold: Threshold) -> Tails:
    return Tails(*(present.share * tail for tail in OWN_TAILS[scheme](above, present, threshold)))


def served(
    scheme: str,
    above_of: Callable[[Any], Array],
    users: Any,
    present: Headcount,
    threshold: Threshold,
) -> Tails:
    """The tails of a cell under a scheme.

    `above_of` gives U from one user's slice of `users`, which lets U stay in a register.
    """
    one = jax.eval_shape(above_of, jax.tree.map(lambda x: x[0], users))
    nobody = jnp.zeros(jnp.broadcast_shapes(one.shape, threshold.tested.shape), one.dtype)

    def add(tails: Tails, user: Any) -> Tails:
        above = jnp.broadcast_to(above_of(user), nobody.shape)
        if scheme in OWN_TAILS:
            return merge(tails, _own_part(scheme, above, present, threshold))
        return add_user(tails, above, threshold.passing)

    def merge(tails: Tails, group: Tails) -> Tails:
        if scheme in OWN_TAILS:
            return Tails(tails.first + group.first, tails.second + group.second)
        return add_group(tails, group, threshold.passing)

    # Past a few users, one cus step is a kernel's worth.
    return fold(add, merge, Tails(nobody, nobody), users, one_by_one=scheme == "cus")


_tails_with_rule = jax.custom_jvp(_tails, nondiff_argnums=(0,))


@functools.partial(_tails_with_rule.defjvp, symbolic_zeros=True)
def _tails_jvp(model: Model, primals: Any, tangents: Any) -> tuple[Tails, Tails]:
    """The tails and their change, for all users at once and not step by step."""
    level, scales, present, threshold = primals
    _, d_scales, _, d_threshold = tangents
    everyone, d_everyone = jax.jvp(
        lambda scales: chance_above(level, scales, model.antennas), (scales,), (_filled(d_scales),)
    )
    everyone = stored(everyone)
    if on_cpu():
        at = functools.partial(served, model.scheme, lambda above: above, everyone, present)
    else:  # Working U out twice costs a GPU less than keeping it.
        at = functools.partial(_tails, model, level, scales, present)
    tails, change = jax.jvp(at, (threshold,), (_filled(d_threshold),))
    if isinstance(d_scales.log, SymbolicZero):
        return tails, change
    tails = jax.tree.map(stored, tails)
    if model.scheme in OWN_TAILS:
        shared = for_each_user((present, threshold))
        own_part = lambda x: _own_part(model.scheme, x, *shared)  # noqa: E731
        by_user = jax.jvp(own_part, (everyone,), (d_everyone,))[1]
    else:
        # Both tails are linear in each user's U, and the coefficients are that user's rivals.
        by_user = [rivals * d_everyone for rivals in _rivals_by_removal(everyone, threshold, tails)]
    change = Tails(*(x + y.sum(0) for x, y in zip(change, by_user, strict=True)))
    # In reverse mode, this keeps each user from working out the rates' slopes for itself.
    return tails, jax.jvp(functools.partial(jax.tree.map, stored), (tails,), (change,))[1]


def _filled(tangents: Any) -> Any:
    return jax.tree.map(
        lambda tangent: (
            jnp.zeros(tangent.shape, tangent.dtype)
            if isinstance(tangent, SymbolicZero)
            else tangent
        ),
        tangents,
    )


def rivals(above: Array, below: Array, threshold: Threshold) -> Rivals:
    """For every user, the chances that it ranks first and that it is tested as the second."""
    if is_folded_by_each(len(above)):
        add = functools.partial(_add_rival, threshold)
        return all_but_each(add, _nobody(above), (above, below), blank=(0, 1))
    before, after = (_on_one_side(x, above, below, threshold) for x in (False, True))
    return join_rivals(before, after, threshold.failing[None])


def _nobody(above: Array) -> Rivals:
    return Rivals(jnp.ones_like(above[0]), jnp.zeros_like(above[0]))


def _add_rival(threshold: Threshold, seen: Rivals, user: tuple[Array, Array]) -> Rivals:
    return add_rival(seen, *user, threshold)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _on_one_side(reverse: bool, above: Array, below: Array, threshold: Threshold) -> Rivals:
    def advance(seen: Rivals, user: tuple[Array, Array]) -> tuple[Rivals, Rivals]:
        return _add_rival(threshold, seen, user), seen

    return lax.scan(advance, _nobody(above), (above, below), reverse=reverse)[1]


@_on_one_side.defjvp
def _on_one_side_jvp(reverse: bool, primals: Any, tangents: Any) -> tuple[Rivals, Rivals]:
    """The step is linear in the rivals so far, so a scan need keep nothing else."""
    (above, below, _), seen = primals, _on_one_side(reverse, *primals)

    def staying(_: Array, below: Array, threshold: Threshold) -> Array:
        return threshold.failing[None] + threshold.passing[None] * below

    def running(factors: Array, terms: Array) -> Array:
        def advance(total: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            return total * step[0] + step[1], total

        return lax.scan(advance, jnp.zeros_like(terms[0]), (factors, terms), reverse=reverse)[1]

    stays, d_stays = jax.jvp(staying, primals, tangents)
    d_none = running(below, seen.none_above * tangents[1])
    added = seen.unpaired_above * d_stays + d_none * above + seen.none_above * tangents[0]
    return seen, Rivals(d_none, running(stays, added))


@jax.custom_jvp
def _rivals_by_removal(above: Array, threshold: Threshold, tails: Tails) -> Rivals:
    """`rivals` in one fused kernel. Derivatives would magnify its rounding, so they avoid it."""
    return remove_user(for_each_user(tails), above, threshold.passing[None])


@_rivals_by_removal.defjvp
def _rivals_by_removal_jvp(primals: Any, tangents: Any) -> tuple[Rivals, Rivals]:
    return jax.jvp(
        lambda above, threshold: rivals(above, 1 - above, threshold), primals[:2], tangents[:2]
    )


def rivals_of(
    above: Array, below: Array, present: Headcount, threshold: Threshold, model: Model
) -> Rivals:
    """Each user's rivals, from everybody's chances to be above and below it."""
    if model.scheme == "rus":
        return for_each_user(Rivals(present.share, present.share * threshold.tested))
    return rivals(above, below, threshold)
