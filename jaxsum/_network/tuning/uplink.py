"""The tuning of the uplink's power control: each cell's P0, and one compensation for all."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsum._model.fairness import log_mean
from jaxsum._network.downlink import Padding
from jaxsum._network.objective import floored
from jaxsum._network.tuning.problem import Controls, Goal, Network, Problem
from jaxsum._network.uplink.control import PowerControl
from jaxsum._network.uplink.rates import receive

TUNABLE = ("p0", "compensation", "power")
"""The last stands for both."""
_USUAL_LOSS_DB = 110.0
_MOST_CHANGE_DB = 40.0


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Uplink(Network):
    """Drops whose rates are those of `cellular.uplink`. No control here moves a user's cell.

    P0 and the compensation nearly undo each other. So the control "sent_dbm" is what a user with
    the path loss `pivot_db` is asked to send, which the compensation then leaves alone.
    """

    control: PowerControl
    gain_db: float
    """How far the links' gains are above the true ones, as those of received powers are."""
    pivot_db: float
    is_tuned: Any

    def power_control(self, controls: Controls) -> PowerControl:
        own = controls["compensation"]
        compensation = jnp.where(self.is_tuned, jnp.mean(own, where=self.is_tuned), own)
        p0_dbm = controls["sent_dbm"] - compensation * self.pivot_db
        return self.control._replace(p0_dbm=p0_dbm, compensation=compensation)

    def mean_rate(self, key: Array, controls: Controls, padding: Padding) -> Array:
        rates = floored(self.rates_of_drop(key, controls, padding))
        order = jnp.asarray(self.order, rates.dtype)
        mean = jnp.exp(log_mean(rates, jnp.ones(len(rates), bool), order))
        return jnp.where(jnp.isnan(rates).any(), jnp.nan, mean)

    def rates_of_drop(self, key: Array, controls: Controls, padding: Padding) -> Array:
        claim_db = controls["snr_db"] - controls["snr_db"].max() + controls["bias_db"]
        links, control = self.draw(key, controls), self.power_control(controls)
        p0_dbm = control.p0_dbm - (1 - control.compensation) * self.gain_db
        control = control._replace(p0_dbm=p0_dbm, max_dbm=control.max_dbm - self.gain_db)
        return receive(links, controls["alpha"], control, claim_db, self.model, padding).rate


def in_the_uplink(problem: Problem, goal: Goal, control: PowerControl, gain_db: float) -> Problem:
    """The same cells, from this `control` on."""
    like, tune = problem.start["snr_db"], {*goal.tune}
    by_cell = PowerControl._make(jnp.zeros_like(like) + jnp.asarray(x) for x in control)
    moves_p0 = bool(tune - {"compensation"})
    pivot_db = _USUAL_LOSS_DB if moves_p0 else 0.0
    sent_dbm = by_cell.p0_dbm + by_cell.compensation * pivot_db
    bounds: dict[str, Any] = {"compensation": (0.0, 1.0)} if tune - {"p0"} else {}
    bounds |= (
        {"sent_dbm": (sent_dbm - _MOST_CHANGE_DB, sent_dbm + _MOST_CHANGE_DB)} if moves_p0 else {}
    )
    is_tuned = jnp.broadcast_to(jnp.asarray(problem.is_tuned), like.shape)
    own: dict[str, Any] = {
        "control": by_cell._replace(max_dbm=by_cell.max_dbm[0]),
        "pivot_db": pivot_db,
    }
    start = problem.start | {"sent_dbm": sent_dbm, "compensation": by_cell.compensation}
    changed = problem.with_networks(
        lambda x: _Uplink(**vars(x) | own, gain_db=gain_db, is_tuned=is_tuned)
    )
    return changed._replace(start=start, bounds=bounds)
