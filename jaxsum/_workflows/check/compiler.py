"""The public calls at an odd, large size, compiled with and without XLA's library fusions.

On a CPU, JAX 0.10.2 gets some large sums of products wrong, which `_backend/safe_sums.py` steers
clear of. Which sums it fails on may depend on the processor, so each machine must be asked.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsum._baselines.api import sum_capacity, wmmse
from jaxsum._baselines.policies import threshold
from jaxsum._exact.api import coverage, sum_rate, user_rates
from jaxsum._model.fairness import jain_index
from jaxsum._model.interference import cell_gains
from jaxsum._network.api import downlink, links_from_gains
from jaxsum._network.uplink.api import uplink
from jaxsum._propagation.antennas import Panel
from jaxsum._propagation.gains import gains
from jaxsum._propagation.layouts import drop, hex_layout
from jaxsum._search.api import optimal_alpha
from jaxsum._simulation.api import schedule, simulate
from jaxsum._simulation.beams import beam_rates
from jaxsum._simulation.dimensions import effective_dimensions, fit_channels
from jaxsum._workflows.check.accuracy import Finding, best_seconds, ordinary

ROWS = (1 << 15) + 1
_WITHOUT_FUSIONS: dict[str, str | bool] = {"xla_cpu_experimental_ynn_fusion_type": ""}
_DISTINCT, _USERS, _ANTENNAS = 127, 4, 3
_GROUP: dict[str, Any] = {"max_users": 3, "admit": "span"}


class Rows(NamedTuple):
    """The arguments of a call. Few rows are distinct, so that no rounding flips a selection."""

    gains: Array
    alpha: Array
    snr_db: Array
    channels: Array


class Call(NamedTuple):
    """A public function on `Rows`."""

    name: str
    function: Callable[[Rows], Array]
    limit: float = 1e-4
    """The most that rounding explains, relative to the result's largest value."""


def _simulated(rows: Rows) -> Array:
    cell = rows.gains[0], 0.6, rows.snr_db[0]
    return simulate(jax.random.key(0), *cell, draws=ROWS, antennas=_ANTENNAS, **_GROUP).user_rates


def _gradient(rows: Rows) -> Array:
    def total(gains: Array) -> Array:
        return user_rates(gains, *rows[1:3], antennas=_ANTENNAS, **_GROUP).rate[:, 0].sum()

    slopes: Array = jax.grad(total)(rows.gains)
    return slopes * rows.gains


def _gains_db(rows: Rows) -> Array:
    layout = hex_layout(rings=0)._replace(tilt_deg=rows.snr_db[:3])
    users = drop(jax.random.key(0), layout, ROWS)
    return jax.numpy.log10(gains(layout, users, panel=Panel(2, 2, 2, 4)))


def _policy(rows: Rows) -> Array:
    return beam_rates(rows.channels, threshold(0.6)(rows.channels, rows.gains), rows.snr_db)


def _network(rows: Rows) -> Array:
    links = links_from_gains(rows.gains.reshape(-1, 2, 2), user_antennas=2)
    return downlink(links, rows.alpha[:, None], rows.snr_db[:, None]).rate


def _uplink(rows: Rows) -> Array:
    return uplink(links_from_gains(1e-11 * rows.gains.reshape(-1, 2, 2)), rows.alpha[:, None]).rate


CALLS = (
    Call("sum_rate", lambda x: sum_rate(*x[:3], antennas=_ANTENNAS, **_GROUP)),
    Call("user_rates", lambda x: user_rates(*x[:3], scheme="cus", antennas=4, **_GROUP).rate),
    Call("coverage", lambda x: coverage(*x[:3], [0.0, 5.0, 10.0])),
    Call("optimal_alpha", lambda x: optimal_alpha(x.gains, x.snr_db).rate),
    Call("cell_gains", lambda x: cell_gains(x.gains.reshape(-1, 2, 2), 0.0, user_antennas=2)),
    Call("jain_index", lambda x: jain_index(x.gains)),
    Call("schedule", lambda x: schedule(x.channels, x.alpha, x.snr_db, **_GROUP).rates),
    Call("beam_rates", _policy),
    Call("simulate", _simulated, 1e-3),
    Call("sum_capacity", lambda x: sum_capacity(x.channels, x.snr_db)),
    Call("wmmse", lambda x: wmmse(x.channels, x.snr_db).rates.sum(-1), 1e-3),
    Call("effective_dimensions", lambda x: effective_dimensions(x.channels[:, None])),
    Call("fit_channels", lambda x: fit_channels(x.channels.reshape(9, -1, 4, 3)).layer_gains),
    Call("gradient", _gradient),
    Call("tr38901.gains", _gains_db),
    Call("cellular.downlink", _network),
    Call("cellular.uplink", _uplink),
)


def findings(device: Any) -> Iterator[Finding]:
    """How far each call's results differ between the two ways to compile it. For a CPU alone."""
    for call in CALLS if device.platform == "cpu" else ():
        yield compared(call, device)


def compared(call: Call, device: Any) -> Finding:
    """One call, compiled both ways. A program that has no such fusion is the same in both."""
    rows = jax.device_put(_rows(), device)
    lowered = jax.jit(call.function).lower(rows)
    usual = lowered.compile()
    plain = lowered.compile(_WITHOUT_FUSIONS) if "__ynn" in (usual.as_text() or "__ynn") else usual
    found, truth = np.asarray(usual(rows)), np.asarray(plain(rows))
    error = float(abs(found - truth).max() / abs(truth).max())
    case = f"{ROWS:,} rows, " + ("has no fusion" if plain is usual else "without fusions")
    speed = ROWS / best_seconds(functools.partial(usual, rows), runs=1)
    return Finding(call.name, case, "float32", error, call.limit, "relative", speed)


def _rows() -> Rows:
    parts = np.random.default_rng(0).normal(size=(_DISTINCT, _USERS, _ANTENNAS, 2))
    distinct = *ordinary(_DISTINCT, _USERS), parts.astype("float32").view("complex64")[..., 0]
    return Rows._make(np.resize(array, (ROWS, *array.shape[1:])) for array in distinct)
