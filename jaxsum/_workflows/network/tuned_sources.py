"""`network --tune`: a source of drops, with its cells' tilts and powers tuned."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jax import Array

from jaxsum._backend.keywords import declared, refuse_given
from jaxsum._model.links import LinkTable
from jaxsum._network.evaluator import Heard
from jaxsum._network.tuning import Network, Settings
from jaxsum._runner.tables import beside
from jaxsum._workflows.axes import MOST_DB, parse_axis, parse_names
from jaxsum._workflows.network.source import Drops
from jaxsum._workflows.network.stored_tuning import StoredTuning
from jaxsum._workflows.network.summary import NetworkResult
from jaxsum._workflows.network.tuning import (
    MOST_BACKOFF_DB,
    STEPS,
    TUNABLE,
    Estimate,
    Freedom,
    Problem,
    Tuning,
    TuningKeywords,
    by_cell,
    compare_rates,
    layout_problem,
    make_network,
    tuned,
)
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.planning import seed_of
from jaxsum._workflows.scenarios import ScenarioDrops


def tune_source(
    source: Drops | ScenarioDrops, plan: Plan, loads: Sequence[float], keywords: Mapping[str, Any]
) -> tuple[Tuning, tuple[float, ...]]:
    """Tune the source in place. Also gives each cell's α in the rows."""
    tune = parse_names("--tune", keywords["tune"], TUNABLE)
    refuse_given(keywords, ["weight_exponent"], "with --tune")
    if len(plan.settings) > 1 or plan.alpha is not None:
        raise ValueError("--tune takes one value of each setting, and finds each cell's α itself")
    (setting,) = plan.settings
    model: dict[str, Any] = {
        name: getattr(setting, name) for name in declared(TuningKeywords) if name in setting._fields
    }
    model |= {"admit": plan.admit, "link": plan.link and LinkTable(*plan.link)}
    model["layer_gains"], antennas = plan.layer_gains, plan.user_antennas or 1
    model["csi_error"] = 0.0 if setting.csi_error_db is None else 10 ** (setting.csi_error_db / 10)
    fairness = 1.0 if keywords["fairness"] is None else keywords["fairness"]
    seed, full_db = seed_of(keywords), setting.snr_db - (plan.tx_dbm or 0)

    if isinstance(source, Drops):
        if "tilt" in tune:
            raise ValueError("a file of gains has no tilts: pass --tune power, or give --sites")
        load = by_cell("load", loads, source.cells)
        network_of = functools.partial(
            make_network, fairness=fairness, model=model, load=load, user_antennas=antennas
        )
        problem, freedom = _power_problem(source, full_db, network_of, seed), Freedom(tune)
    else:
        own, freedom = source.deployment, Freedom(tune, source.area.columns.get("is_tuned"))
        snr_db = full_db - own.backoff_db
        problem = layout_problem(own.layout, snr_db, own.setup, freedom, fairness, loads, model)
    stored = StoredTuning(source, plan, loads, freedom, fairness, keywords["out"])
    known = stored.settings(full_db, keywords["tuned_out"])
    tuning = tuned(problem, STEPS, seed, keywords["progress"], known)
    backoff_db = full_db - np.asarray(tuning.snr_db, float)
    if isinstance(source, Drops):
        source.attenuate(backoff_db)
    else:
        assert tuning.layout is not None
        layout = own.layout._replace(tilt_deg=np.asarray(tuning.layout.tilt_deg))
        source.deployment = dataclasses.replace(own, layout=layout, backoff_db=backoff_db)
    return tuning, stored.join(tuning, is_known=known is not None)


def settings_of(
    source: Drops | ScenarioDrops, keywords: Mapping[str, Any], tuning: Tuning | None = None
) -> pa.Table:
    """A row for each cell, in the form that `--sites` reads. Without a tuning, α is null."""
    if isinstance(source, Drops):
        names = {"cell_name": list(source.places.cell_names)} if source.places.cell_names else {}
        table, backoff_db = pa.table({"cell": np.arange(source.cells)} | names), source.backoff_db
    else:
        table, backoff_db = source.sheet(), source.deployment.backoff_db
    columns: dict[str, Any] = {"backoff_db": np.maximum(backoff_db, 0).round(3)}
    if keywords["tx_dbm"] is not None:
        full_dbm = parse_axis("--tx-dbm", keywords["tx_dbm"], -MOST_DB, MOST_DB)[0]
        columns = {"power_dbm": full_dbm - columns["backoff_db"]} | columns
    columns["alpha"] = (
        pa.nulls(source.cells, pa.float32()) if tuning is None else np.asarray(tuning.alpha)
    )
    return beside(table, pa.table(columns))


def simulated_gain(before: NetworkResult, after: NetworkResult, fairness: float | None) -> Estimate:
    """What the tuning gains on the channels, from two runs that kept their rows."""
    rates = [
        result.rows["simulated_rate"].to_numpy().reshape(result.drops, -1)
        for result in (before, after)
        if result.rows
    ]
    return compare_rates(rates[0], rates[1], 0 if fairness is None else 1 - fairness)[2]


def _power_problem(
    source: Drops, full_db: float, network_of: Callable[..., Network], seed: int
) -> Problem:
    """Train on drops from a random half of the places, and judge on the other half."""
    pool = source.places.gains[source.places.gains.any(1)]
    if len(pool) < 2 * source.users:
        raise ValueError(
            f"--tune trains on half of the {len(pool):,} places, and judges on the rest: "
            f"pass --users {len(pool) // 2} or fewer"
        )
    pool = np.random.default_rng(seed).permutation(pool)

    def drawing_from(places: np.ndarray) -> Network:
        def draw(key: Array, _: Settings) -> Heard:
            return Heard.all_of(jax.random.choice(key, jnp.asarray(places), (source.users,)).T)

        return network_of(draw)

    start = {"snr_db": by_cell("snr_db", full_db, source.cells)}
    bounds = {"snr_db": (start["snr_db"] - MOST_BACKOFF_DB, start["snr_db"])}
    training, test = map(drawing_from, np.array_split(pool, 2))
    return Problem(training, test, start, bounds)
