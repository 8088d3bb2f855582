"""Averages over a paired user's alignment y, which is Beta(1, M − 1) cut off at a = α².

With y = a·t, each average is an integral of φ(t) / (1 + vt) over t in [0, 1], for a smooth φ.
Gauss–Legendre takes it, except that the pole at t = −1/v may come arbitrarily close. Its error is
then that of the pole's own term, which is known exactly, and is put right.

These averages are u and u′ in equation (3) of docs/model.md. p and λ come from here too.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.elementary import is_single, logarithm
from jaxsum._backend.tiling import is_small_job
from jaxsum._exact.common.polynomials import gauss_legendre, repeated_trials
from jaxsum._model.arguments import for_each_user


class Profile(NamedTuple):
    """The distribution of t = y / a, at some values of t."""

    y: Array
    density: Array
    below: Array
    """The distribution function."""


class Alignment(NamedTuple):
    """The range of y and, past two antennas, its distribution at the Gauss nodes."""

    bound: Array
    """a = α², the largest alignment that passes."""
    slack: Array
    """1 − a, formed without cancellation."""
    at_nodes: Profile | None = None
    normaliser: Array | None = None
    """a / p, which makes the density of the alignments that pass integrate to 1."""

    def for_each_user(self) -> "Alignment":
        """The same, with an axis to broadcast against users, after that of the Gauss nodes."""
        at_nodes = jax.tree.map(lambda x: x[:, None], self.at_nodes)
        return for_each_user(self._replace(at_nodes=None))._replace(at_nodes=at_nodes)


class _GaussRule(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray
    reach: float
    """y has no mass to speak of above this."""
    near: float
    """A pole this close to [0, 1] needs the correction. Farther off, its residue is too large."""


@functools.cache
def _gauss_rule(antennas: int, single: bool) -> _GaussRule:
    decay, residue_digits, digits = (17.0, 1.7, 18.0) if single else (29.0, 7.0, 38.0)
    near = min(1.0, residue_digits / min(antennas - 1, decay))
    convergence = math.acosh(1 + 2 * near)  # The logarithm of the Bernstein ellipse's size.
    nodes, weights = gauss_legendre(math.ceil(digits / (2 * convergence)) + 1)
    reach = -math.expm1(-decay / (antennas - 1)) if antennas > decay else math.inf
    return _GaussRule(nodes, weights, reach, near)


def make_alignment(bound: Array, slack: Array, antennas: int) -> Alignment:
    """The alignment of a user who passed the test y ≤ `bound`."""
    if antennas == 2:
        return Alignment(bound, slack)
    rule = _gauss_rule(antennas, is_single(bound))
    within = bound < rule.reach
    if rule.reach < 1:
        bound, slack = (
            jnp.where(within, bound, rule.reach),
            jnp.where(within, slack, 1 - rule.reach),
        )
    normaliser = 1 / repeated_trials(bound, slack, antennas - 1, antennas - 1)[1]
    nodes = jnp.asarray(rule.nodes, bound.dtype).reshape(-1, *[1] * bound.ndim)
    at_nodes = _profile(nodes, bound[None], normaliser[None], antennas)
    return Alignment(bound, slack, at_nodes, normaliser)


def _profile(t: Array, bound: Array, normaliser: Array, antennas: int) -> Profile:
    y = bound * t
    power, series = repeated_trials(y, 1 - y, antennas - 2, antennas - 2)
    return Profile(y, (antennas - 1) * normaliser * power, normaliser * t * (series + power))


def mean_over(smooth: Callable[[Array], Array], alignment: Alignment, antennas: int) -> Array:
    """The mean of smooth(y)."""
    assert alignment.at_nodes is not None
    y, density, _ = alignment.at_nodes
    weights = _gauss_rule(antennas, is_single(y)).weights.tolist()
    return functools.reduce(jnp.add, (x * density[j] * smooth(y[j]) for j, x in enumerate(weights)))


def pole_integral(
    smooth: Callable[[Profile], Array],
    v: Array,
    one_plus_v: Array,
    alignment: Alignment,
    antennas: int,
) -> Array:
    """The integral of smooth(t) / (1 + vt) over t in [0, 1], for any v > −1."""
    assert alignment.at_nodes is not None
    assert alignment.normaliser is not None
    rule = _gauss_rule(antennas, is_single(v))

    def at_node(node: Any, weight: Any, profile: Profile) -> tuple[Array, Array]:
        kernel = weight / (1 - node + node * one_plus_v)
        return kernel * smooth(profile), kernel

    if is_small_job():
        nodes, weights = (x.astype(v.dtype) for x in rule[:2])
        terms = jax.vmap(at_node)(nodes, weights, alignment.at_nodes)
        integral, pole_alone = (x.sum(0) for x in terms)
    else:  # Written out, the sum fuses with the kernel around it.
        integral = pole_alone = jnp.zeros_like(v)
        for j, node in enumerate(zip(rule.nodes.tolist(), rule.weights.tolist(), strict=True)):
            whole, alone = at_node(*node, Profile(*(x[j] for x in alignment.at_nodes)))
            integral, pole_alone = integral + whole, pole_alone + alone
    near = (v * rule.near > 1) | (v * (1 + rule.near) < -1)
    pole = -1 / jnp.where(near, v, 1 / rule.near)
    residue = smooth(_profile(pole, alignment.bound, alignment.normaliser, antennas))
    missed = -pole * logarithm(one_plus_v) - pole_alone
    return integral + jnp.where(near, residue * missed, 0)


class Parts(NamedTuple):
    """A rate, or a term of its integral, split by how the user is served."""

    single: Array
    """R_S, the part of a user who is served alone."""
    first: Array
    """R_M1, the part of the first user of a pair."""
    second: Array
    """R_M2·(1 − λ) / p."""


class Threshold(NamedTuple):
    """Everything that depends on α but not on the fading."""

    alignment: Alignment
    passing: Array
    """p, the chance that one user passes the test."""
    failing: Array
    """1 − p, the chance that one candidate fails the test."""
    alone: Array
    """λ, the chance that nobody does."""
    tested: Array
    """(1 − λ) / p, the mean number of users tested. Unlike 1 − λ, it does not vanish at α = 0."""

    def combine(self, parts: Parts) -> Array:
        """The sum rate, λ·R_S + (1 − λ)·(R_M1 + R_M2): equation (1) of docs/model.md."""
        return self.alone * parts.single + self.in_pair(parts.first, parts.second)

    def in_pair(self, first: Array, second: Array) -> Array:
        """What both users of a pair add, where the `second`'s part is divided by p."""
        return self.passing * (self.tested * first + second)


def make_threshold(alpha: Array, present: Array, most_users: int, antennas: int) -> Threshold:
    """The threshold α in cells of `present` users."""
    bound, slack = alpha * alpha, (1 - alpha) * (1 + alpha)
    failing, series = repeated_trials(bound, slack, antennas - 1, antennas - 1)
    passing = bound * series
    others = jnp.maximum(present.astype(jnp.int32) - 1, 0)
    alone, tested = repeated_trials(passing, failing, others, most_users - 1)
    return Threshold(make_alignment(bound, slack, antennas), passing, failing, alone, tested)
