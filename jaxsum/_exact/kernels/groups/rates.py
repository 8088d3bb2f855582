"""The rates of one chunk of scenarios that serve groups, batch axis last."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._exact.formulas.loss_table import make_loss_table
from jaxsum._exact.formulas.quadrature import Node
from jaxsum._exact.kernels.groups import ranks
from jaxsum._exact.kernels.groups.mixture import make_mixture
from jaxsum._exact.kernels.integration import integrate_blocks
from jaxsum._exact.kernels.rates import UserRates, in_bits
from jaxsum._machine.folds import sum_over
from jaxsum._machine.fusion import stored
from jaxsum._machine.products import lanewise_product
from jaxsum._machine.series import sum_over_table
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios
from jaxsum._model.screening import poison, screen, screen_alpha, screened
from jaxsum._model.units import BITS_PER_NAT


class GroupCurve:
    """The sum rate in nats as a function of α. The integral is taken once, for all thresholds."""

    def __init__(self, scenarios: Scenarios, model: Model) -> None:
        self.users = len(scenarios.gains)
        table = make_loss_table(model.antennas, model.max_users, scenarios.gains.dtype)
        self._mixture = functools.partial(make_mixture, ranks=self.users, table=table, model=model)
        by_rank, self._present = ranks.rates_by_rank(scenarios, table.levels, model)
        self._by_rank, self.levels = stored(by_rank), table.levels

    def at(self, alpha: Array) -> Array:
        """`[B]`, at each scenario's own α, `[B]`."""
        return stored(sum_over(jnp.multiply, 1, self.weights_at(alpha), self._by_rank)).sum(0)

    def weights_at(self, alpha: Array) -> Array:
        """ω, `[K, J, B]`."""
        return stored(self._mixture(alpha, self._present.number).weights)

    def with_slope_at(self, alpha: Array) -> tuple[Array, Array]:
        """`at`, and its derivative in α."""
        both: tuple[Array, Array] = jax.jvp(self.at, (alpha,), (jnp.ones_like(alpha),))
        return both

    def across(self, alpha: Array) -> Array:
        """`[A, B]`, at shared thresholds `[A]`: a matrix product for each size of cell there is."""
        sizes = jnp.arange(self.users + 1, dtype=alpha.dtype)
        seen = (sizes[:, None] == self._present.number[None]).any(1).astype(alpha.dtype).cumsum()

        def of_one_size(turn: Array, inputs: Any) -> Array:
            alpha, by_rank, present, seen = inputs
            size = (seen <= turn[0]).astype(alpha.dtype).sum()
            weights = self._mixture(alpha, jnp.full_like(alpha, size)).weights
            rates = jnp.einsum("rja,rjb->ab", weights, by_rank, precision="highest")
            return jnp.where((present == size)[None], rates, 0)

        turns = np.arange(self.users + 1, dtype=alpha.dtype)[:, None]
        inputs = alpha, self._by_rank, self._present.number, seen
        count = seen[-1].astype(jnp.int32)
        return sum_over_table(
            of_one_size, turns, count, inputs, per_trip=1, width=self._by_rank.size
        )

    def in_bits(self, rate: Array) -> Array:
        """`[B]`, a rate as callers get it."""
        return in_bits(rate, self._present)


def sum_rate(scenarios: Scenarios, model: Model) -> Array:
    """`[B]`."""
    curve = GroupCurve(scenarios, model)
    return curve.in_bits(curve.at(scenarios.alpha))


def sum_rate_and_slopes(
    scenarios: Scenarios, model: Model, wanted: tuple[str, ...]
) -> tuple[Array, dict[str, Array]]:
    """The sum rate and its derivative in each `wanted` argument."""
    if model.scheme == "mus":
        clean, valid = screen(scenarios)
        rate, slopes = _pooled_slopes(clean, model)
        return poison(rate, valid), {
            name: jnp.where(jnp.broadcast_to(valid, slopes[name].shape), slopes[name], 0)
            for name in wanted
        }

    def rate_at(moved: dict[str, Array]) -> Array:
        return screened(functools.partial(sum_rate, model=model), scenarios._replace(**moved))

    rate, pullback = jax.vjp(rate_at, {name: getattr(scenarios, name) for name in wanted})
    return rate, pullback(jnp.ones_like(rate))[0]


def _pooled_slopes(scenarios: Scenarios, model: Model) -> tuple[Array, dict[str, Array]]:
    """Written out, they take half the time of reverse mode. XLA drops those that go unused."""
    curve, present = GroupCurve(scenarios, model), scenarios.gains > 0
    rate, in_alpha = curve.with_slope_at(scenarios.alpha)
    weights = curve.weights_at(scenarios.alpha)
    in_logs = ranks.slopes_over_snr(scenarios, weights, curve.levels, model)
    in_logs = jnp.where(present, BITS_PER_NAT * in_logs, 0)
    return curve.in_bits(rate), {
        "gains": in_logs / jnp.where(present, scenarios.gains, 1),
        "alpha": curve.in_bits(in_alpha),
        "snr_db": in_logs.sum(0) * (math.log(10) / 10),
    }


def user_rates(scenarios: Scenarios, model: Model, rough: bool = False) -> UserRates:
    """Twice `[K, B]`. `rough` rates have the accuracy of float32, which steers a search."""
    accuracy = np.dtype("float32") if rough else scenarios.gains.dtype
    table = make_loss_table(model.antennas, model.max_users, accuracy)
    cell, quadrature = ranks.make_cell(scenarios, model, rough)
    mixture = make_mixture(scenarios.alpha, cell.present.number, len(cell.snr), table, model)

    def terms(nodes: Node, inputs: Any) -> tuple[Array, Array]:
        cell, by_rank = inputs
        rivals, mass, rates = ranks.standing(nodes, cell, table.levels, model)
        each = rivals.swapaxes(1, 2).reshape(-1, len(by_rank), mass.shape[-1])
        mixed = lanewise_product(each, by_rank).reshape(
            len(rivals), len(nodes.level), -1, mass.shape[-1]
        )
        rate = (mixed[:, :, 1:].swapaxes(1, 2) * rates).sum(1)
        return (mass * rate).sum(1), (mass * mixed[:, :, 0]).sum(1)

    by_rank = jnp.concatenate([mixture.served[:, None], mixture.weights], 1)
    found = integrate_blocks(terms, (cell, by_rank), quadrature, ranks.NODES_A_BLOCK)
    rate, share = (jnp.where(scenarios.gains > 0, x, 0) for x in found)
    return UserRates(BITS_PER_NAT * rate, share)


def grid(chunk: tuple[Array, Array, Array, Array | None], model: Model) -> Array:
    """`[S, A, B]`, from gains `[K, B]`, α `[A, B or 1]`, SNRs `[S, B or 1]` and weights."""
    gains, alpha, snr_db, weights = chunk
    alpha, good_alpha = screen_alpha(alpha)

    def at_one_snr(snr_db: Array) -> Array:
        snr_db = jnp.broadcast_to(snr_db, gains.shape[1:])
        clean, valid = screen(Scenarios(gains, jnp.zeros_like(snr_db), snr_db, weights))
        curve = GroupCurve(clean, model)
        is_shared = alpha.shape[1] == 1
        rates = curve.across(alpha[:, 0]) if is_shared else lax.map(jax.checkpoint(curve.at), alpha)
        return poison(jax.vmap(curve.in_bits)(rates), valid[None] & good_alpha)

    found: Array = lax.map(jax.checkpoint(at_one_snr), snr_db)
    return found
