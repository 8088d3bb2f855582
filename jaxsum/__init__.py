"""Exact ergodic sum rates for semi-orthogonal user selection, in JAX."""

import importlib as _importlib
import typing as _typing

from jaxsum._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from jaxsum import slots
    from jaxsum._baselines.api import Precoding, sum_capacity, wmmse
    from jaxsum._exact.api import coverage, rate_terms, sum_rate, sum_rate_grid, user_rates
    from jaxsum._exact.kernels.rates import RateTerms, UserRates
    from jaxsum._figures.paper import paper_figures
    from jaxsum._figures.sweep_plot import plot_sweep
    from jaxsum._model.cells import gains_from_db, gains_from_distances, paper_cell, random_drops
    from jaxsum._model.fairness import jain_index
    from jaxsum._model.links import LinkTable, nr_cqi_table
    from jaxsum._model.network import cell_gains
    from jaxsum._search.api import fair_weights, optimal_alpha
    from jaxsum._search.fair import FairPolicy
    from jaxsum._search.optimum import Optimum
    from jaxsum._simulation.api import rayleigh_channels, schedule, simulate
    from jaxsum._simulation.arrays import local_scattering, rician_fading
    from jaxsum._simulation.monte_carlo import Simulation
    from jaxsum._simulation.scheduling import Schedule
    from jaxsum._sweep.api import read_gains, sweep
    from jaxsum._sweep.summary import SweepResult

# Names load on first use, so that `jaxsum --help` answers without JAX.
_HOMES = {
    "_baselines.api": ("Precoding", "sum_capacity", "wmmse"),
    "_exact.api": ("coverage", "rate_terms", "sum_rate", "sum_rate_grid", "user_rates"),
    "_exact.kernels.rates": ("RateTerms", "UserRates"),
    "_figures.paper": ("paper_figures",),
    "_figures.sweep_plot": ("plot_sweep",),
    "_model.cells": ("gains_from_db", "gains_from_distances", "paper_cell", "random_drops"),
    "_model.fairness": ("jain_index",),
    "_model.links": ("LinkTable", "nr_cqi_table"),
    "_model.network": ("cell_gains",),
    "_search.api": ("fair_weights", "optimal_alpha"),
    "_search.fair": ("FairPolicy",),
    "_search.optimum": ("Optimum",),
    "_simulation.api": ("rayleigh_channels", "schedule", "simulate"),
    "_simulation.arrays": ("local_scattering", "rician_fading"),
    "_simulation.monte_carlo": ("Simulation",),
    "_simulation.scheduling": ("Schedule",),
    "_sweep.api": ("read_gains", "sweep"),
    "_sweep.summary": ("SweepResult",),
}

__all__ = [
    "FairPolicy",
    "LinkTable",
    "Optimum",
    "Precoding",
    "RateTerms",
    "Schedule",
    "Simulation",
    "SweepResult",
    "UserRates",
    "cell_gains",
    "coverage",
    "fair_weights",
    "gains_from_db",
    "gains_from_distances",
    "jain_index",
    "local_scattering",
    "nr_cqi_table",
    "optimal_alpha",
    "paper_cell",
    "paper_figures",
    "plot_sweep",
    "random_drops",
    "rate_terms",
    "rayleigh_channels",
    "read_gains",
    "rician_fading",
    "schedule",
    "simulate",
    "slots",
    "sum_capacity",
    "sum_rate",
    "sum_rate_grid",
    "sweep",
    "user_rates",
    "wmmse",
]

if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("gym", "slots", "torch"):
            return _importlib.import_module(f"jaxsum.{name}")
        for module, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(_importlib.import_module(f"jaxsum.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'jaxsum' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
