"""The tests that a user must pass to join those who are served."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsum._machine.folds import pick, scaled
from jaxsum._machine.fusion import kept_apart
from jaxsum._simulation.channels import Links, inner, is_more_than_rounding, normalise, power


class Admission(NamedTuple):
    """A test, which may remember something of those already served."""

    start: Callable[[Links], Any]
    """Its memory while nobody is served."""
    alignment: Callable[[Links, Array, Any], tuple[Array, Any]]
    """Once this user is served too: what each candidate must keep within α², and the memory."""


def passes(alignment: Array, served: Array, alpha: Array) -> Array:
    """Who, other than the user just `served`, has an alignment of at most α²."""
    others = jnp.arange(len(alignment), dtype=served.dtype)[:, None] != served[None]
    return others & (jnp.minimum(alignment, 1) <= (alpha * alpha)[None])


def outside_of(vectors: Array, axis: Array) -> Array:
    """Each of the vectors, less its part along the unit vector `axis`."""
    return vectors - inner(vectors, axis)[:, None] * axis


def _with_the_newest(links: Links, user: Array, _: None) -> tuple[Array, None]:
    axis = pick(links.direction, user[None, None])
    axis = kept_apart(lambda: axis, user[0] > -2)  # Or each rival would pick it anew.
    return power(inner(links.direction, axis)), None


def _with_the_span(_links: Links, user: Array, memory: tuple[Array, Array]) -> tuple[Array, Any]:
    """The memory is each direction's power inside the span, and its part outside."""
    inside, outside = memory
    axis, left = normalise(pick(outside, user[None, None]))
    axis = kept_apart(lambda: scaled(axis, is_more_than_rounding(left)), user[0] > -2)
    inside += power(inner(outside, axis))
    return inside, (inside, outside_of(outside, axis))


TESTS = {
    "pairwise": Admission(lambda _: None, _with_the_newest),
    "span": Admission(lambda links: (jnp.zeros_like(links.snr), links.direction), _with_the_span),
}
