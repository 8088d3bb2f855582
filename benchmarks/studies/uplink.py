"""The uplink's simulator against a separate one, and its exact model against the simulator."""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsum
from benchmarks.studies.traffic import PANELS, walls_of
from jaxsum import cellular, tr38901

Rows = Iterator[list[str]]
_REFERENCE = Path(__file__).parents[2] / "tests" / "data" / "uplink.jsonl"
_KEY, _SEEDS = jax.random.key(7), (31, 32)
_CONTROLS = cellular.PowerControl(-80.0, 0.8), cellular.PowerControl(-106.0, 1.0)


def _figures(rates: Any) -> np.ndarray:
    """The mean cell of 10 users, the median user and the 5% user."""
    return np.array([10 * np.mean(rates), *np.quantile(rates, (0.5, 0.05))])


def _errors(found: Any, truth: Any) -> list[str]:
    return [f"{x:+.1%}" for x in _figures(found) / _figures(truth) - 1]


def _both(scenario: str, seed: int, alpha: float, control: Any, model: Any, slots: int) -> Any:
    """Each user's exact rate in one drop of 21 cells, and the simulation of that drop."""
    layout, ports = tr38901.hex_layout(scenario, rings=1), model["antennas"]
    users = tr38901.drop(jax.random.key(seed), layout, 210)
    panel, walls = tr38901.Panel(8, PANELS[ports][0], 2, ports), walls_of(scenario)
    links, model = (
        cellular.links(layout, users, panel=panel, walls=walls),
        {"users_per_cell": 32} | model,
    )
    own = {
        "direction": "uplink",
        "control": control,
        "alpha": alpha,
        "slots": slots,
        "walls": walls,
    }
    simulated = cellular.simulate(_KEY, layout, users, panel, "cus", **own, **model)
    return cellular.uplink(links, alpha, control, **model).rate, simulated


def uplink_reference() -> Rows:
    """The simulator, and then the exact model, against a separate simulator on the same drops."""
    yield ["network", "P0", "cell", "median", "5% user", "exact: cell", "median", "5% user"]
    for own in map(json.loads, _REFERENCE.read_text().splitlines()):
        model = {name: own[name] for name in ("dimensions", "max_users")}
        model |= {"antennas": own["ports"], "admit": "span"}
        control = cellular.PowerControl(own["p0_dbm"], own["compensation"])
        exact, simulated = _both(own["scenario"], own["seed"], own["alpha"], control, model, 256)
        errors = *_errors(simulated.rate, own["rates"]), *_errors(exact, own["rates"])
        yield [f"{own['scenario']} {own['ports']}", f"{own['p0_dbm']}", *errors]


def uplink_against_simulated() -> Rows:
    """The exact model on two drops of 21 cells: its errors, and its rates with the NR table.

    Those stand before the simulated ones, as weak users get too little for a relative error.
    """
    yield ["network", "P0", "cell", "median", "5% user", "NR: cell", "median", "5% user"]
    for scenario, (ports, (columns, most, alpha)) in itertools.product(
        ("uma", "umi", "rma"), PANELS.items()
    ):
        layout, panel = tr38901.hex_layout(scenario, rings=1), tr38901.Panel(8, columns, 2, ports)
        model = cellular.fitted_model(_KEY, layout, panel, walls=walls_of(scenario))
        for control in _CONTROLS:
            pooled = []
            for link in (None, jaxsum.nr_cqi_table()):
                own = model | {"max_users": most, "link": link}
                drops = [_both(scenario, seed, alpha, control, own, 128) for seed in _SEEDS]
                pooled.append(np.hstack([(exact, simulated.rate) for exact, simulated in drops]))
            tabled = (f"{x:.3g}, {y:.3g}" for x, y in zip(*map(_figures, pooled[1]), strict=True))
            yield [f"{scenario} {ports}", f"{control.p0_dbm:g}", *_errors(*pooled[0]), *tabled]
        jax.clear_caches()
