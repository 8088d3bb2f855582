"""What the model of one cell leaves out, measured by simulation."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxsum
from benchmarks import workloads

import neighbours

Rows = Iterator[list[Any]]
_SNR_DB, _KEY = 135.0, jax.random.key(0)
_ALPHAS = np.linspace(0.1, 1, 19)


def _uma(cells: int, users: int) -> np.ndarray:
    """The first drops, joined into larger cells where need be."""
    return workloads.uma(1000)[0].reshape(-1, users)[:cells]


def _simulated(gains: np.ndarray, alpha: Any, draws: int, key: Any = _KEY, **model: Any) -> Any:
    return np.asarray(jaxsum.simulate(key, gains, alpha, _SNR_DB, draws=draws, **model).rate)


def _tuned(gains: np.ndarray, draws: int, **model: Any) -> np.ndarray:
    """Each cell's best α in a pilot on other channels."""
    pilot = _simulated(gains[:, None], _ALPHAS, draws, jax.random.key(1), **model)
    return _ALPHAS[pilot.argmax(1)].astype(np.float32)


def admission() -> Rows:
    """Mean sum rates of 100 cells of 20 users."""
    gains = _uma(100, 20)
    yield [
        "antennas, most served",
        "two users",
        "span",
        "pairwise",
        "`sus`",
        "`greedy`",
        "exhaustive",
    ]
    for antennas, served in ((4, 4), (8, 6), (16, 12)):
        size = {"antennas": antennas, "max_users": served}
        pairs = jaxsum.optimal_alpha(gains, _SNR_DB, antennas=antennas).rate
        span = jaxsum.optimal_alpha(gains, _SNR_DB, admit="span", **size).rate
        rates = [pairs, span]
        for model in (size, size | {"scheme": "sus"}):
            rates.append(_simulated(gains, _tuned(gains, 100, **model), 200, **model))
        searches = ["greedy", "exhaustive"] if antennas == 4 else ["greedy"]
        rates += [_simulated(gains, 1.0, 200, scheme=x, **size) for x in searches]
        yield [
            f"{antennas}, {served}",
            *(f"{x.mean():.1f}" for x in rates),
            *[""] * (6 - len(rates)),
        ]


def estimation() -> Rows:
    """Mean sum rates of 100 cells of 10 users, at the bound's best α."""
    gains = _uma(100, 10)
    yield ["error", "mean α*", "bound", "informed receivers", "bound, NR table"]
    for error_db in (-np.inf, -30, -20, -15, -10):
        error = {"csi_error": 10 ** (error_db / 10)}
        best = jaxsum.optimal_alpha(gains, _SNR_DB, **error)
        informed = _simulated(gains, best.alpha, 2000, receiver="informed", **error)
        stepped = jaxsum.optimal_alpha(gains, _SNR_DB, link=jaxsum.nr_cqi_table(), **error).rate
        means = (f"{x.mean():.1f}" for x in (best.rate, informed, stepped))
        yield [f"{error_db:g} dB", f"{best.alpha.mean():.2f}", *means]


def interference() -> Rows:
    """Seven fully loaded hexagonal cells, 500 m apart, with 70 users."""
    random = np.random.default_rng(0)
    sites = np.append(0, 0.5 * np.exp(2j * np.pi * np.arange(6) / 6))
    places = 0.7 * np.sqrt(random.random(70)) * np.exp(2j * np.pi * random.random(70))
    distances = np.maximum(abs(sites[:, None] - places), 0.035)
    gains, snr_db = 10**-12.81 * distances**-3.76, np.full(7, _SNR_DB)
    own = jaxsum.cell_gains(gains, snr_db)
    yield ["antennas, most served", "bound", "with drawn neighbours", "bound's share"]
    for antennas, served in ((2, 1), (2, 2), (4, 4), (8, 6)):
        model = {"antennas": antennas, "max_users": served, "admit": "span"}
        alpha, bound = jaxsum.optimal_alpha(own, snr_db, **model)
        drawn = neighbours.cell_rates(_KEY, gains, snr_db, alpha, 4000, **model)[0].mean()
        share = f"{bound.mean() / drawn:.1%}"
        yield [f"{antennas}, {served}", f"{bound.mean():.2f}", f"{drawn:.2f}", share]


def fading() -> Rows:
    """20 cells of 10 users on other channels than Rayleigh's."""
    gains = _uma(20, 10)
    fadings = {
        "Rician, factor 1": jaxsum.rician_fading(1),
        "Rician, factor 10": jaxsum.rician_fading(10),
        "scattering, 30°": jaxsum.local_scattering(30),
        "scattering, 5°": jaxsum.local_scattering(5),
    }
    yield ["antennas, most served", "fading", "exact rate is off by", "exact α loses", "at worst"]
    for antennas, served in ((2, 2), (8, 6)):
        model = {"antennas": antennas, "max_users": served, "admit": "span"}
        exact = jaxsum.optimal_alpha(gains, _SNR_DB, **model)
        for name, draw in fadings.items():
            alphas = np.column_stack([exact.alpha, _tuned(gains, 2000, fading=draw, **model)])
            own, best = _simulated(gains[:, None], alphas, 4000, fading=draw, **model).T
            loss = 1 - own / best
            shares = (
                f"{np.mean(exact.rate / own - 1):+.1%}",
                f"{loss.mean():.1%}",
                f"{loss.max():.1%}",
            )
            yield [f"{antennas}, {served}", name, *shares]
