"""The tuning of a network under traffic, which raises the places' mean throughput."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._model.fairness import log_mean
from jaxsum._network.attachment import attach
from jaxsum._network.downlink import Padding
from jaxsum._network.objective import BORDER_DB, floored
from jaxsum._network.traffic.places import Places
from jaxsum._network.traffic.queues import serve_files
from jaxsum._network.traffic.rates import RateTable
from jaxsum._network.tuning.problem import Controls, Network, Problem

_DROPS_A_STEP = 2


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _UnderTraffic(Network):
    """Drops whose rates are the throughputs of `cellular.traffic`, times the share admitted."""

    table: RateTable
    offered: float
    """At each place, where all are alike."""
    by_cell: Any
    """Or `[C]`, what the places of each cell offer together, under the settings at the `start`."""
    start: Controls

    def mean_rate(self, key: Array, controls: Controls, padding: Padding) -> Array:
        rates = floored(self._throughputs(key, controls, BORDER_DB))
        return jnp.exp(
            log_mean(rates, jnp.ones(len(rates), bool), jnp.asarray(self.order, rates.dtype))
        )

    def rates_of_drop(self, key: Array, controls: Controls, padding: Padding) -> Array:
        return self._throughputs(key, controls, 0.0)

    def _throughputs(self, key: Array, controls: Controls, border_db: float) -> Array:
        links, alpha = self.draw(key, controls), controls["alpha"]
        layer_gains = self.model.layer_gains_alone(alpha.dtype)
        places = Places.of(links, self.sending(controls), border_db, layer_gains)
        offered = (
            jnp.full(places.share.shape[1], self.offered)
            if self.by_cell is None
            else self._uneven(key)
        )
        found = serve_files(
            places, self.table.at_thresholds(alpha), alpha, offered, links.user_antennas
        )
        admitted = found.throughput * (1 - found.blocked[found.cell])  # Or blocking would pay.
        # A place stands here as often as its traffic warrants, so that a plain mean is over files.
        up_to, turns = offered.cumsum(), (jnp.arange(len(offered)) + 0.5) / len(offered)
        return admitted.take(jnp.searchsorted(up_to, turns * up_to[-1]), mode="clip")

    def _uneven(self, key: Array) -> Array:
        links, cells = self.draw(key, self.start), self.sending(self.start)
        home = attach(links, links.loudest(cells), cells).cell
        crowds = jnp.bincount(home, length=len(self.by_cell) + 1)
        return jnp.append(self.by_cell, 0)[home] / crowds[home]


def under_traffic(
    problem: Problem, each: float, shares: Any, level: float, most_active: int, on_a_panel: bool
) -> Problem:
    """The same cells, where `each` place offers so much, or each cell its share of the `level`."""
    dtype, tabulate = (
        problem.start["snr_db"].dtype,
        jax.jit(RateTable.for_cells, static_argnums=(2, 3, 4)),
    )
    own: dict[str, Any] = {
        "offered": each,
        "by_cell": None if shares is None else level * shares,
        "start": problem.start,
    }
    own["drops_a_step"] = _DROPS_A_STEP
    own["table"] = tabulate(problem.training.model, None, most_active, on_a_panel, dtype)
    return problem.with_networks(lambda network: _UnderTraffic(**vars(network) | own))
