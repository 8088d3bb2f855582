"""The rates of one chunk of scenarios, batch axis last, in bit/s/Hz."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._exact import per_user, pooled
from jaxsum._exact.quadrature import Nodes, Quadrature, integrate
from jaxsum._exact.threshold import Parts, Threshold, make_threshold
from jaxsum._model.batching import Scenarios, for_each_user
from jaxsum._model.choices import Model
from jaxsum._model.layout import current_layout
from jaxsum._model.screening import poison, screen
from jaxsum._model.units import BITS_PER_NAT


class RateTerms(NamedTuple):
    """The sum rate's parts: `p_single * single + (1 - p_single) * (first + second)`."""

    single: Array
    """R_S, the rate of a user served alone, in bit/s/Hz."""
    first: Array
    """R_M1, the rate of the first user of a pair, in bit/s/Hz."""
    second: Array
    """R_M2, the rate of the second user of a pair, in bit/s/Hz. 0 in a cell of one user."""
    p_single: Array
    """λ, the probability that nobody passes the test."""


class UserRates(NamedTuple):
    """What each user gets. Both are `[..., K]`, and 0 for an absent user."""

    rate: Array
    """The ergodic rate in bit/s/Hz, counting the time that the user is not served."""
    share: Array
    """The probability of being served."""


_Inputs = tuple[Any, Threshold]


def chunk_size(users: int, *, by_user: bool) -> int:
    """Scenarios a chunk, for the pooled integral or the one by user."""
    return current_layout().chunk(per_user.held_per_node(users) if by_user else 16 * users)


def sum_rate(scenarios: Scenarios, model: Model) -> Array:
    """`[B]`."""
    return integrate_sum_rate(*_prepare(scenarios, model), model)


def integrate_sum_rate(inputs: _Inputs, quadrature: Quadrature, model: Model) -> Array:
    """`[B]`, for cells and thresholds that are already laid out."""
    terms = integrate(functools.partial(sum_rate_terms, model=model), inputs, quadrature)
    return in_bits(terms, inputs[0].present)


def sum_rate_and_slopes(scenarios: Scenarios, model: Model) -> tuple[Array, Scenarios]:
    """The sum rate and its derivative in every argument, from one pass over the nodes."""

    def prepare(scenarios: Scenarios) -> Any:
        clean, valid = screen(scenarios)
        inputs, quadrature = _prepare(clean, model)
        return inputs, (quadrature, valid)

    def terms_and_slopes(nodes: Nodes, inputs: _Inputs) -> tuple[Array, _Inputs]:
        terms, pullback = jax.vjp(lambda inputs: sum_rate_terms(nodes, inputs, model), inputs)
        return terms, pullback(jnp.full_like(terms, BITS_PER_NAT))[0]

    inputs, pullback, (quadrature, valid) = jax.vjp(prepare, scenarios, has_aux=True)
    terms, slopes = integrate(terms_and_slopes, inputs, quadrature)
    return poison(in_bits(terms, inputs[0].present), valid), pullback(slopes)[0]


def rate_terms(scenarios: Scenarios, model: Model) -> RateTerms:
    """Four times `[B]`."""
    inputs, quadrature = _prepare(scenarios, model)
    parts = integrate(functools.partial(_cell_integrands, model=model), inputs, quadrature)
    single, first, second = (in_bits(part, inputs[0].present) for part in parts)
    tested, alone = inputs[1].tested[0], inputs[1].alone[0]
    paired = tested > 0
    return RateTerms(
        single, first, jnp.where(paired, second / jnp.where(paired, tested, 1), 0), alone
    )


def user_rates(scenarios: Scenarios, model: Model, rough: bool = False) -> UserRates:
    """Twice `[K, B]`. `rough` rates are good to about 1e-6 and smooth, which steers a search."""

    def terms(nodes: Nodes, inputs: _Inputs) -> list[Array]:
        combine = for_each_user(inputs[1]).combine
        return [combine(parts) for parts in per_user.integrands(nodes, *inputs, model)]

    cell, quadrature = per_user.make_cell(scenarios, model, rough)
    inputs = cell, _threshold(scenarios, cell.present, model)
    rate, share = (
        jnp.where(scenarios.gains > 0, x.sum(1), 0) for x in integrate(terms, inputs, quadrature)
    )
    return UserRates(BITS_PER_NAT * rate, share)


def make_cell(scenarios: Scenarios, model: Model) -> tuple[Any, Quadrature]:
    """Lay the nodes for the sum rate. Under general weights, no pooled integral exists."""
    make = per_user.make_cell if model.scheme == "weighted" else pooled.make_cell
    return make(scenarios, model)


def _prepare(scenarios: Scenarios, model: Model) -> tuple[_Inputs, Quadrature]:
    cell, quadrature = make_cell(scenarios, model)
    return (cell, _threshold(scenarios, cell.present, model)), quadrature


def _threshold(scenarios: Scenarios, present: Array, model: Model) -> Threshold:
    return make_threshold(scenarios.alpha[None], present, len(scenarios.gains), model.antennas)


def _cell_integrands(nodes: Nodes, inputs: _Inputs, model: Model) -> Parts:
    if model.scheme == "weighted":
        return Parts(*(x.sum(0) for x in per_user.integrands(nodes, *inputs, model)[0]))
    return pooled.integrands(nodes, *inputs, model)


def sum_rate_terms(nodes: Nodes, inputs: _Inputs, model: Model) -> Array:
    """What each of these nodes adds to the sum rate, in nats."""
    return inputs[1].combine(_cell_integrands(nodes, inputs, model))


def in_bits(terms: Array, present: Array) -> Array:
    """Add up the nodes of a trip. An empty cell gets exactly 0."""
    return jnp.where(present[..., 0, :] > 0, BITS_PER_NAT * terms.sum(-2), 0)
