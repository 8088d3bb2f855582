"""The rates of one chunk of scenarios that serve groups, batch axis last."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._exact.formulas.loss_table import make_loss_table
from jaxsum._exact.formulas.quadrature import Node
from jaxsum._exact.kernels.groups import ranks
from jaxsum._exact.kernels.groups.curve import GroupCurve
from jaxsum._exact.kernels.groups.mixture import make_mixture
from jaxsum._exact.kernels.integration import integrate_blocks
from jaxsum._exact.kernels.rates import UserRates
from jaxsum._machine.products import lanewise_product
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios
from jaxsum._model.screening import poison, screen
from jaxsum._model.units import BITS_PER_NAT


def curve(scenarios: Scenarios, model: Model) -> GroupCurve:
    """In nats."""
    table = make_loss_table(model.antennas, model.max_users, scenarios.gains.dtype)
    by_rank, present = ranks.rates_by_rank(scenarios, table.levels, model)
    return GroupCurve(by_rank, present, table.series, table.warp, model, BITS_PER_NAT)


def pooled_slopes(scenarios: Scenarios, model: Model) -> tuple[Array, dict[str, Array]]:
    """The sum rate under mus and all its derivatives, in half the time of reverse mode."""
    clean, valid = screen(scenarios)
    whole, present = curve(clean, model), clean.gains > 0
    rate, in_alpha = whole.with_slope_at(clean.alpha)
    levels = make_loss_table(model.antennas, model.max_users, clean.gains.dtype).levels
    in_logs = ranks.slopes_over_snr(clean, whole.weights_at(clean.alpha), levels, model)
    in_logs = jnp.where(present & valid[None], BITS_PER_NAT * in_logs, 0)
    return poison(whole.in_bits(rate), valid), {
        "gains": in_logs / jnp.where(present, clean.gains, 1),
        "alpha": jnp.where(valid & present.any(0), BITS_PER_NAT * in_alpha, 0),
        "snr_db": in_logs.sum(0) * (math.log(10) / 10),
    }


def user_rates(scenarios: Scenarios, model: Model, rough: bool = False) -> UserRates:
    """Twice `[K, B]`. `rough` rates have the accuracy of float32, which steers a search."""
    accuracy = np.dtype("float32") if rough else scenarios.gains.dtype
    table = make_loss_table(model.antennas, model.max_users, accuracy)
    cell, quadrature = ranks.make_cell(scenarios, model, rough)
    present, users = cell.present.number, len(cell.snr)
    mixture = make_mixture(scenarios.alpha, present, users, table.series, table.warp, model)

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
