"""The rates of one chunk of scenarios, batch axis last, in bit/s/Hz."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._exact.formulas.quadrature import Node
from jaxsum._exact.formulas.ranking import Headcount
from jaxsum._exact.formulas.threshold import Parts, Threshold, make_threshold
from jaxsum._exact.kernels import per_user, pooled
from jaxsum._exact.kernels.integration import Quadrature, integrate
from jaxsum._machine.folds import reduce_over
from jaxsum._machine.fusion import is_few, recomputed
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios, for_each_user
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


def in_nats(inputs: _Inputs, quadrature: Quadrature, model: Model) -> Array:
    """The sum rates `[B]` of cells and thresholds that are already laid out."""
    return integrate(functools.partial(sum_rate_terms, model=model), inputs, quadrature)


def sum_rate_and_slopes(
    scenarios: Scenarios, model: Model, wanted: tuple[str, ...]
) -> tuple[Array, dict[str, Array]]:
    """The sum rate and its derivative in each `wanted` argument, from one pass over the nodes."""

    def prepare(moved: dict[str, Array]) -> Any:
        clean, valid = screen(scenarios._replace(**moved))
        inputs, quadrature = _prepare(clean, model)
        return inputs, (quadrature, valid)

    def terms_and_slopes(node: Node, inputs: _Inputs) -> tuple[Array, _Inputs]:
        terms, pullback = jax.vjp(lambda inputs: sum_rate_terms(node, inputs, model), inputs)
        # The logarithm of a scale carries its derivative, so the other sum would be of zeros.
        return terms, _with_inverse(pullback(jnp.full_like(terms, BITS_PER_NAT))[0], None)

    point = {name: getattr(scenarios, name) for name in wanted}
    inputs, pullback, (quadrature, valid) = jax.vjp(recomputed(prepare), point, has_aux=True)
    terms, slopes = integrate(terms_and_slopes, inputs, quadrature)
    slopes = _with_inverse(slopes, jnp.zeros_like(scenarios.gains))
    return poison(in_bits(terms, inputs[0].present), valid), pullback(slopes)[0]


def _with_inverse(inputs: _Inputs, inverse: Array | None) -> _Inputs:
    cell, threshold = inputs
    return cell._replace(scales=cell.scales._replace(inverse=inverse)), threshold


def rate_terms(scenarios: Scenarios, model: Model) -> RateTerms:
    """Four times `[B]`."""
    inputs, quadrature = _prepare(scenarios, model)
    parts = integrate(functools.partial(_cell_integrands, model=model), inputs, quadrature)
    return as_terms(Parts(*(in_bits(part, inputs[0].present) for part in parts)), inputs[1])


def as_terms(parts: Parts, threshold: Threshold) -> RateTerms:
    """The second user's part, given that there is one."""
    paired = threshold.tested > 0
    second = jnp.where(paired, parts.second / jnp.where(paired, threshold.tested, 1), 0)
    return RateTerms(parts.single, parts.first, second, threshold.alone)


def user_rates(scenarios: Scenarios, model: Model, rough: bool = False) -> UserRates:
    """Twice `[K, B]`. `rough` rates are good to about 1e-6 and smooth, which steers a search."""

    def terms(node: Node, inputs: _Inputs) -> list[Array]:
        combine = for_each_user(inputs[1]).combine
        return [combine(parts) for parts in per_user.integrands(node, *inputs, model)]

    cell, quadrature = per_user.make_cell(scenarios, model, rough)
    inputs = cell, _threshold(scenarios, cell.present, model)
    rate, share = (
        jnp.where(scenarios.gains > 0, x, 0) for x in integrate(terms, inputs, quadrature)
    )
    return UserRates(BITS_PER_NAT * rate, share)


def make_cell(scenarios: Scenarios, model: Model) -> tuple[Any, Quadrature]:
    """Lay the nodes for the sum rate. Under general weights, no pooled integral exists."""
    make = per_user.make_cell if model.has_weights else pooled.make_cell
    return make(scenarios, model)


def _prepare(scenarios: Scenarios, model: Model) -> tuple[_Inputs, Quadrature]:
    cell, quadrature = make_cell(scenarios, model)
    return (cell, _threshold(scenarios, cell.present, model)), quadrature


def _threshold(scenarios: Scenarios, present: Headcount, model: Model) -> Threshold:
    return make_threshold(scenarios.alpha, present.number, len(scenarios.gains), model.antennas)


def _cell_integrands(node: Node, inputs: _Inputs, model: Model) -> Parts:
    if model.has_weights:
        by_user = per_user.integrands(node, *inputs, model)[0]
        return Parts(*(reduce_over(jnp.add, x) for x in by_user))
    return pooled.integrands(node, *inputs, model)


def sum_rate_terms(node: Node, inputs: _Inputs, model: Model) -> Array:
    """What this node adds to the sum rate, in nats."""
    if model.has_weights and is_few(len(inputs[0].snr)):
        return _earned_by_all(model, node, inputs)
    return _summed_by_user(model, node, inputs)


def _summed_by_user(model: Model, node: Node, inputs: _Inputs) -> Array:
    return inputs[1].combine(_cell_integrands(node, inputs, model))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _earned_by_all(model: Model, node: Node, inputs: _Inputs) -> Array:
    return per_user.earned_by_all(node, *inputs, model)


@_earned_by_all.defjvp
def _earned_by_all_jvp(model: Model, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """One long kernel has one result, so each derivative would repeat all of it."""
    return jax.jvp(functools.partial(_summed_by_user, model), primals, tangents)


def in_bits(nats: Array, present: Headcount) -> Array:
    """An empty cell gets exactly 0."""
    return jnp.where(present.number > 0, BITS_PER_NAT * nats, 0)
