"""The keywords of `network`, parsed once. Nothing after this module sees them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsum._backend.keywords import declared, refuse_given
from jaxsum._model.checks import check_values
from jaxsum._model.interference import warn_of_no_load
from jaxsum._network.tuning.problem import TUNABLE, Goal
from jaxsum._propagation.layouts import hex_layout
from jaxsum._reading.options import read_options
from jaxsum._reading.places import LAYOUT_KEYWORDS
from jaxsum._reading.sites.options import SheetOptions
from jaxsum._runner.runner import Running
from jaxsum._workflows import older
from jaxsum._workflows.areas import Area, SitesRequest
from jaxsum._workflows.axes import as_texts, parse_names, parse_numbers, seed_of
from jaxsum._workflows.keywords import FileKeywords, SheetKeywords
from jaxsum._workflows.link_budget import LinkBudget
from jaxsum._workflows.network.area_drops import AreaDrops
from jaxsum._workflows.network.gain_drops import GainDrops, GainsRequest
from jaxsum._workflows.network.job import FullBuffers
from jaxsum._workflows.network.maps import Files
from jaxsum._workflows.network.service import Service
from jaxsum._workflows.network.source import NetworkSource
from jaxsum._workflows.network.traffic.request import FileTraffic
from jaxsum._workflows.outputs import check_outputs
from jaxsum._workflows.planning import PlanRequest
from jaxsum._workflows.scenario_request import ScenarioRequest, asks_for_a_scenario, handset_of

_DRAWS_OF_A_POLICY = 128
_OF_GAINS = ("values", "path_loss_exponent", *LAYOUT_KEYWORDS, "cell_columns")


@dataclasses.dataclass(frozen=True)
class NetworkRequest:
    """All that a caller asks for."""

    open: Callable[[], Sequence[NetworkSource]]
    """Reads the input, and gives the drops of each carrier."""
    service: Service
    settings: PlanRequest
    loads: tuple[float, ...]
    """One for all, or one for each cell of all carriers."""
    goal: Goal | None
    seed: int
    files: Files
    running: Running

    @classmethod
    def parse(cls, source: Any, keywords: Mapping[str, Any]) -> "NetworkRequest":
        """Check all that needs no input read."""
        check_outputs(source, keywords)
        if callable(policy := keywords["simulate"]):
            beside = "cus" if keywords["scheme"] is None else keywords["scheme"]
            keywords = {**keywords, "scheme": [policy, beside], "simulate": _DRAWS_OF_A_POLICY}
        running, goal, load = Running.checked(keywords), _goal(keywords), keywords["load"]
        # A scenario has its own default of the scheme.
        service = FileTraffic.parse(keywords) or FullBuffers()
        usual = {
            "beamformer": ("zf",),
            "scheme": (service.usual_scheme if goal is None else "cus",),
        }
        settings = PlanRequest.parse(keywords).with_defaults(**usual)
        loads = parse_numbers("--load", load if isinstance(load, str) else np.ravel(load), 0, 1)
        opener = _opener(source, keywords, settings.budget, running.folder)
        older.warn_of_a_miscompiled_fit(running.folder)
        warn_of_no_load(loads)
        seed, files = seed_of(keywords), Files.parse(keywords)
        return cls(opener, service, settings, loads, goal, seed, files, running)

    def loads_of(self, source: NetworkSource, cells: int) -> tuple[float, ...]:
        """The loads of one carrier's cells, out of so many `cells` in all."""
        if len(self.loads) not in (1, cells):
            raise ValueError(
                f"--load has {len(self.loads)} values: give one, or one for each of {cells} cells"
            )
        return tuple(self.loads[k % len(self.loads)] for k in source.columns["index"])


def _goal(keywords: Mapping[str, Any]) -> Goal | None:
    if keywords["tune"] is None:
        refuse_given(keywords, ["fairness", "tuned_out", "tune_only"], "without --tune")
        return None
    refuse_given(keywords, ["weight_exponent"], "with --tune")
    check_values(
        fairness=(fairness := 1.0 if keywords["fairness"] is None else keywords["fairness"])
    )
    return Goal(parse_names("--tune", keywords["tune"], TUNABLE), float(fairness))


def _opener(
    source: Any, keywords: Mapping[str, Any], budget: LinkBudget, folder: Path | None
) -> Callable[[], Sequence[NetworkSource]]:
    """How to get the drops: from a sheet of sites, from a grid, or from gains."""
    if keywords["sites"] is not None:
        asks_for_a_scenario(source, keywords, _OF_GAINS)
        refuse_given(keywords, ["rings"], "to --sites")
        options, places = SheetOptions.of_sites(keywords), SheetOptions.of_places(keywords)
        is_named, scenario = keywords["scenario"] is not None, ScenarioRequest.parse(keywords)
        sites = SitesRequest(keywords["sites"], options, keywords["placement"], places, is_named)
        areas = functools.partial(older.sites_request(sites, folder).areas, scenario)
        return lambda: [AreaDrops.of(scenario, budget, area) for area in areas()]
    switches = {name: keywords[name] or None for name in ("skip_bad_rows", "omni")}
    refuse_given({**keywords, **switches}, declared(SheetKeywords), "without --sites")
    if asks_for_a_scenario(source, keywords, (*declared(FileKeywords), *_OF_GAINS)):
        scenario, rings = ScenarioRequest.parse(keywords), keywords["rings"]
        grid = Area(
            hex_layout(scenario.scenario, 2 if rings is None else rings, scenario.spacing_m)
        )
        return lambda: [AreaDrops.of(scenario, budget, grid)]
    if source is None:
        raise ValueError("give a file of gains, --sites FILE, or --scenario uma")
    refuse_given(keywords, ["layers"], "without --array, but see --layer-gains")
    gains = GainsRequest(
        source,
        read_options({**keywords, "user_columns": keywords["cell_columns"]}),
        {name: as_texts(keywords[name]) for name in LAYOUT_KEYWORDS if keywords[name] is not None},
        keywords["users"],
        keywords["drops"],
        seed_of(keywords),
        handset_of(keywords, has_panel=False),
    )
    return lambda: [GainDrops.of(gains)]
