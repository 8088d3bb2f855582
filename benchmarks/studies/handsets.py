"""The exact model of real handsets, against whole networks simulated on 3GPP's channels."""

import itertools
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxsum

Rows = Iterator[list[str]]

_PANELS = {4: ("8x2x2", 4, 0.6), 16: ("8x8x2", 8, 0.7), 32: ("8x8x2", 12, 0.7)}
"""By their ports: the array, and the most layers and the α of the reference."""
_SIONNA = {
    ("uma", 4): [(3.1, 1, 9.2), (3.8, 1.63, 12.8), (3.8, 2.98, 17.5)],
    ("uma", 16): [(10.8, 1, 24.2), (14.2, 1.53, 32.9), (14.2, 2.70, 40.8)],
    ("uma", 32): [(15.4, 1, 29.6), (20.8, 1.49, 42.8), (20.0, 2.60, 53.1)],
    ("umi", 4): [(2.9, 1, 7.1), (3.8, 1.56, 10.0), (3.7, 2.85, 14.1)],
    ("umi", 16): [(9.1, 1, 18.0), (13.2, 1.39, 25.0), (12.8, 2.37, 31.9)],
    ("umi", 32): [(13.4, 1, 23.4), (18.8, 1.38, 33.1), (18.2, 2.35, 42.3)],
}
"""D, G_1 and the cell rate for 1, 2 and 4 antennas, on the channels of Sionna 2.2."""
_HANDSETS = (1, 2, 4)
_DROPS = int(os.environ.get("DROPS", 8))


def _network(scenario: str, ports: int, antennas: int, **more: Any) -> jaxsum.NetworkResult:
    """21 cells at 141 dB, with 64 draws a drop."""
    flags = {"scenario": scenario, "array": _PANELS[ports][0], "ports": ports, "rings": 1}
    flags |= {"user_antennas": antennas, "snr_db": 141, "simulate": 64, "drops": _DROPS, "seed": 7}
    return jaxsum.network(walls="mixed" if scenario == "rma" else "legacy", **flags | more)


def reference() -> Rows:
    """The fit and the simulated cell rate, against the same network on Sionna's channels."""
    yield ["scenario", "ports × antennas", "D", "off by", "G_1", "off by", "cell rate", "off by"]
    for (scenario, ports), rows in _SIONNA.items():
        for antennas, (dimensions, gain, rate) in zip(_HANDSETS, rows, strict=True):
            _, layers, alpha = _PANELS[ports]
            found = _network(scenario, ports, antennas, max_users=layers, alpha=alpha)
            cell, fitted, first = (
                found.overview.to_pylist()[0],
                found.fit.dimensions,
                found.fit.layer_gains[0],
            )
            yield [
                scenario,
                f"{ports} × {antennas}",
                *(f"{fitted:.1f}", f"{fitted / dimensions - 1:+.0%}"),
                *(f"{first:.2f}", f"{first - gain:+.2f}"),
                f"{cell['simulated_rate']:.1f} ± {cell['simulated_stderr']:.1f}",
                f"{cell['simulated_rate'] / rate - 1:+.1%}",
            ]
            jax.clear_caches()


def exact_against_simulated() -> Rows:
    """The exact figures' errors with each default of `--array`, and the rate lost at the exact α.

    The loss is against the best single α of a scan in the simulation, on the first two drops.
    """
    yield ["scenario", "ports × antennas", "link", "cell", "median user", "5% user", "α loses"]
    scenarios = os.environ.get("SCENARIOS", "uma,umi,rma").split(",")
    for scenario, ports, antennas in itertools.product(scenarios, _PANELS, _HANDSETS):
        for link in (None, "nr"):
            found = _network(scenario, ports, antennas, link=link, keep_rows=True)
            cell, edge, median, _ = (f"{x:+.1%}" for x in found.overview["difference"].to_pylist())
            alphas = np.nanmean(found.summary["cell_alpha"]).round(2) + np.array(
                [-0.1, 0, 0.1, 0.2]
            )
            scan = _network(scenario, ports, antennas, link=link, alpha=alphas.clip(0, 1), drops=2)
            own = found.rows["simulated_rate"].to_numpy()[: 2 * found.users].sum() / (
                2 * found.cells
            )
            loss = 1 - own / scan.overview["simulated_rate"].to_numpy()[::4].max()
            yield [
                scenario,
                f"{ports} × {antennas}",
                link or "Shannon",
                cell,
                median,
                edge,
                f"{loss:.1%}",
            ]
        jax.clear_caches()


def partial_load() -> Rows:
    """UMa with 32 ports, where each neighbour sends in a share of the draws: the exact errors."""
    yield ["antennas", "load", "cell", "median user", "5% user"]
    for antennas, load in itertools.product((1, 4), (1, 0.5, 0.2, 0.05)):
        errors = (
            _network("uma", 32, antennas, load=load, drops=4).overview["difference"].to_pylist()
        )
        yield [str(antennas), f"{load:g}", *(f"{errors[i]:+.1%}" for i in (0, 2, 1))]


_REPORTED = {
    "Dense Urban A": (("uma", 200, 4, 41, "8x8x2", 32, 4), 11.04, 0.37),
    "Rural A": (("rma", 1732, 0.7, 46, "8x4x2", 8, 2), 5.92, 0.16),
    "Rural B": (("rma", 1732, 4, 46, "8x8x2", 32, 4), 12.50, 0.44),
}
"""TR 37.910's means for FDD, as the public simulator HelloSYQ/NR_DL_SLS quotes them."""
_FLAGS = ("scenario", "spacing_m", "carrier_ghz", "tx_dbm", "array", "ports", "user_antennas")
_OVERHEAD = 0.34


def self_evaluation() -> Rows:
    """The cell and the 5% user in bit/s/Hz, with the NR table and an overhead of 0.34."""
    yield [
        "case",
        "reported",
        "perfect knowledge",
        "`--csi-error-db` that fits the cell",
        "with it",
    ]
    errors_db = np.array([-60.0, *range(-14, -3)])
    for name, (case, cell, edge) in _REPORTED.items():
        flags: dict[str, Any] = dict(zip(_FLAGS, case, strict=True))
        flags |= {"walls": "legacy" if case[0] == "uma" else "mixed", "element_spacing": (0.5, 0.8)}
        flags |= {"bandwidth_mhz": 10, "noise_figure_db": 7, "overhead": _OVERHEAD, "link": "nr"}
        overview = jaxsum.network(csi_error_db=errors_db, drops=10, **flags).overview
        cells, edges = overview["rate_mbps"].to_numpy().reshape(-1, 4).T[:2] / 10
        fitted = scipy.optimize.brentq(
            lambda x, y=cells, z=cell: np.interp(x, errors_db, y) - z, -14, -4
        )
        yield [
            name,
            f"{cell:.2f}; {edge:.2f}",
            f"{cells[0]:.1f}; {edges[0]:.2f}",
            f"{fitted:.1f}",
            f"{cell:.2f}; {np.interp(fitted, errors_db, edges):.2f}",
        ]
