"""The exact model of traffic against files simulated slot by slot, and against TR 38.864."""

import functools
import itertools
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxsum
from jaxsum import cellular, tr38901

Rows = Iterator[list[str]]
_REFERENCE = Path(__file__).parents[2] / "tests" / "data" / "traffic.jsonl"
_NR, _KEY = jaxsum.nr_cqi_table(), jax.random.key(7)
PANELS = {4: (2, 4, 0.6), 16: (8, 8, 0.7), 32: (8, 12, 0.7)}
"""By their ports: the columns, the most layers, and α."""
_SCENARIOS = os.environ.get("SCENARIOS", "uma,umi,rma").split(",")
_SLOTS = int(os.environ.get("SLOTS", 4096))


class _Network(NamedTuple):
    """One drop of 21 cells. Traffic is that of a cell, in bit/s/Hz."""

    exact: Callable[..., cellular.Traffic]
    simulated: Callable[..., cellular.SimulatedTraffic]

    @classmethod
    def of(
        cls,
        scenario: str,
        panel: tr38901.Panel,
        users: Any,
        alpha: float,
        snr_db: float,
        radio: Any,
        model: Any,
    ) -> "_Network":
        layout, model = tr38901.hex_layout(scenario, rings=1), model | {"link": _NR}
        links, share = cellular.links(layout, users, panel=panel, **radio), 21 / len(users.height_m)
        simulate = functools.partial(cellular.simulate, _KEY, layout, users, panel, "cus", snr_db)
        return cls(
            lambda level, less_db=0: cellular.traffic(
                links, level * share, alpha, snr_db - less_db, **model
            ),
            lambda level, **more: simulate(
                offered=level * share, alpha=alpha, **radio, **model, **more
            ),
        )

    def level_where(self, figure: Callable[[Any], Any], value: float) -> float:
        """The traffic at which a figure of the exact model has this value."""
        return float(
            scipy.optimize.brentq(
                lambda x: float(figure(self.exact(x))) - value, 0.01, 60, rtol=3e-3
            )
        )


def _figures(found: Any) -> np.ndarray:
    """The load, the mean throughput, and the median and the 5% place."""
    places = np.asarray(found.throughput)[np.asarray(found.covered) > 0]
    return np.array(
        [found.load.mean(), found.mean_throughput, *np.nanquantile(places, (0.5, 0.05))]
    )


def _errors(found: np.ndarray, truth: Any) -> list[str]:
    return [f"{x:+.0%}" for x in found / np.asarray(truth) - 1]


def traffic_reference() -> Rows:
    """The simulator against an independent one, on the same drops with other draws."""
    yield [
        "network",
        "load",
        "is off by",
        "mean ± stderr",
        "median place",
        "5% place",
        "mean file",
        "5% file",
    ]
    for own in map(json.loads, _REFERENCE.read_text().splitlines()):
        layout = tr38901.hex_layout(own["scenario"], rings=1)
        users = tr38901.drop(jax.random.key(own["seed"]), layout, own["users"])
        panel = tr38901.Panel(8, PANELS[own["ports"]][0], 2, own["ports"])
        model = {name: own[name] for name in ("dimensions", "layer_gains", "max_users")}
        model |= {"antennas": own["ports"], "admit": "span"}
        radio = {"user_antennas": own["user_antennas"], "walls": "legacy"}
        network = _Network.of(
            own["scenario"], panel, users, own["alpha"], own["snr_db"], radio, model
        )
        slots = int(max(_SLOTS, _SLOTS * 200 / (21 * own["offered_a_cell"])))  # As many files.
        found = network.simulated(own["offered_a_cell"], slots=slots)
        truth = [
            own[x] for x in ("load", "throughput", "median_place", "place_5", "file_mean", "file_5")
        ]
        errors = _errors(
            np.append(_figures(found), [found.file_mean, found.file_quantiles[5]]), truth
        )
        errors[1] += f" ± {found.stderr.mean_throughput / found.mean_throughput:.0%}"
        yield [
            f"{own['scenario']} {own['ports']} × {own['user_antennas']}",
            f"{own['load']:.0%}",
            *errors,
        ]


def walls_of(scenario: str) -> str:
    """Those of the reference tables. RMa has only one kind."""
    return "mixed" if scenario == "rma" else "legacy"


def _pooled(drops: list[Any]) -> np.ndarray:
    """The load, the mean throughput and the 5% place of several drops together."""
    places = np.hstack([np.asarray(x.throughput)[np.asarray(x.covered) > 0] for x in drops])
    mean = sum(x.carried.sum() for x in drops) / sum(x.active.sum() for x in drops)
    return np.array([np.mean([x.load for x in drops]), mean, np.nanquantile(places, 0.05)])


def traffic_against_simulated() -> Rows:
    """The exact model's errors on two drops of 21 cells and 630 places, with the NR table.

    The last column is the error in the traffic that gives the simulated mean throughput.
    """
    yield [
        "network",
        "at 20%: load",
        "mean",
        "5% place",
        "at 50%: load",
        "mean",
        "5% place",
        "at 75%",
    ]
    for scenario, ports, antennas in itertools.product(_SCENARIOS, PANELS, (1, 2, 4)):
        yield [f"{scenario} {ports} × {antennas}", *_against_simulated(scenario, ports, antennas)]
        jax.clear_caches()


def _against_simulated(scenario: str, ports: int, antennas: int) -> Iterator[str]:
    layout, (columns, most, alpha) = tr38901.hex_layout(scenario, rings=1), PANELS[ports]
    radio, snr_db = (
        {"user_antennas": antennas, "walls": walls_of(scenario)},
        {"umi": 136}.get(scenario, 141),
    )
    panel, files = tr38901.Panel(8, columns, 2, ports), {"file_size": 100.0 * min(antennas, 2)}
    model = cellular.fitted_model(_KEY, layout, panel, **radio) | {"max_users": most}
    drops = (tr38901.drop(jax.random.key(seed), layout, 630) for seed in (8, 9))
    networks = [_Network.of(scenario, panel, x, alpha, snr_db, radio, model) for x in drops]

    def exact(level: float) -> np.ndarray:
        return _pooled([network.exact(level) for network in networks])

    unit = _SLOTS * (16 if ports == 4 else 3) // 4  # Larger arrays finish more files a slot.
    for load, slots in ((0.2, 2 * unit), (0.5, unit), (0.75, unit)):
        level = networks[0].level_where(lambda x: x.load.mean(), load)
        found = _pooled(
            [x.simulated(level, slots=slots, users_per_cell=96, **files) for x in networks]
        )
        if load < 0.7:
            yield from _errors(exact(level), found)
    same = scipy.optimize.brentq(lambda x: exact(x)[1] - found[1], 0.1, 40, rtol=3e-3)
    yield f"{same / level - 1:+.0%}"


def energy_saving() -> Rows:
    """UMa at 4 GHz, 100 MHz and 55 dBm, as in TR 38.864, at loads of 15, 30 and 50%.

    Handsets have 4 antennas and up to 4 layers, and a cell sends up to 4 layers at once.
    """
    layout, snr_db = tr38901.hex_layout("uma", rings=1), 55 - (-174 + 80 + 9)
    users, radio = (
        tr38901.drop(_KEY, layout, 630),
        {"user_antennas": 4, "carrier_ghz": 4.0, "walls": "legacy"},
    )

    def network(columns: int) -> _Network:
        panel = tr38901.Panel(12, columns, 2, 8 * columns, (0.5, 0.8))
        model = cellular.fitted_model(_KEY, layout, panel, layers=4, **radio)
        return _Network.of("uma", panel, users, 0.7, snr_db, radio, model | {"max_users": 4})

    whole = network(8)
    levels = [whole.level_where(lambda x: x.load.mean(), load) for load in (0.15, 0.3, 0.5)]
    changes = {
        "64 to 32 transceivers": (network(4), 3, {"antenna_share": 0.5}),
        "6 dB less power": (whole, 6, {"power_share": 10**-0.6}),
    }
    yield ["change", "mean place", "energy saved"]
    for name, (changed, less_db, shares) in changes.items():
        pairs = [(whole.exact(x), changed.exact(x, less_db)) for x in levels]
        lost = (after.throughput.mean() / before.throughput.mean() - 1 for before, after in pairs)
        saved = (
            1
            - cellular.power_draw(after.load, **shares).sum()
            / cellular.power_draw(before.load).sum()
            for before, after in pairs
        )
        yield [name, ", ".join(f"{x:+.0%}" for x in lost), ", ".join(f"{x:.0%}" for x in saved)]
