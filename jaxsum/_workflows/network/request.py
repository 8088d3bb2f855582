"""The keywords of `network`, parsed once. Nothing after this module sees them."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxsum._backend.keywords import declared, refuse_given
from jaxsum._model.checks import check_values
from jaxsum._model.interference import warn_of_no_load
from jaxsum._network.tuning.problem import Goal
from jaxsum._reading.options import read_options
from jaxsum._reading.places import LAYOUT_KEYWORDS
from jaxsum._reading.sites.options import SheetOptions
from jaxsum._runner.runner import Running
from jaxsum._workflows import older
from jaxsum._workflows.areas import Area, SitesRequest, grid_area
from jaxsum._workflows.axes import MOST_DEPLOYMENTS, as_texts, parse_names, parse_numbers, seed_of
from jaxsum._workflows.keywords import FileKeywords
from jaxsum._workflows.link_budget import LinkBudget
from jaxsum._workflows.network.area_drops import AreaDrops
from jaxsum._workflows.network.gain_drops import GainDrops, GainsRequest
from jaxsum._workflows.network.job import FullBuffers
from jaxsum._workflows.network.maps import Files
from jaxsum._workflows.network.service import Service
from jaxsum._workflows.network.source import NetworkSource
from jaxsum._workflows.network.traffic.request import FileTraffic
from jaxsum._workflows.network.uplink.request import Uplink
from jaxsum._workflows.network.variants import Labels
from jaxsum._workflows.network_keywords import SheetKeywords
from jaxsum._workflows.outputs import check_outputs
from jaxsum._workflows.planning import PlanRequest
from jaxsum._workflows.scenario_request import (
    ScenarioRequest,
    asks_for_a_scenario,
    each_deployment,
    handset_of,
)

_DRAWS_OF_A_POLICY = 128
_OF_GAINS = ("values", "path_loss_exponent", *LAYOUT_KEYWORDS, "cell_columns")


class Variant(NamedTuple):
    """One deployment of one carrier, and what it is to carry."""

    labels: Labels
    source: NetworkSource
    service: Service
    loads: tuple[float, ...]
    """One for each cell."""


_Deployments: TypeAlias = list[tuple[Labels, Sequence[NetworkSource]]]
"""The drops of each carrier, under each combination of the scenario's flags."""


@dataclasses.dataclass(frozen=True)
class NetworkRequest:
    """All that a caller asks for."""

    read: Callable[[], _Deployments]
    services: list[tuple[dict[str, Any], Service]]
    settings: PlanRequest
    loads: tuple[float, ...]
    """One for all, one for each cell of all carriers, or else values to sweep."""
    goal: Goal | None
    seed: int
    files: Files
    running: Running
    is_searched: bool
    """Whether a tuning or a target needs one deployment."""

    @classmethod
    def parse(cls, source: Any, keywords: Mapping[str, Any]) -> "NetworkRequest":
        """Check all that needs no input read."""
        check_outputs(source, keywords)
        if callable(policy := keywords["simulate"]):
            beside = "cus" if keywords["scheme"] is None else keywords["scheme"]
            keywords = {**keywords, "scheme": [policy, beside], "simulate": _DRAWS_OF_A_POLICY}
        services = Uplink.each(keywords) or [({}, FileTraffic.parse(keywords) or FullBuffers())]
        service, load = services[0][1], keywords["load"]
        running, goal = Running.checked(keywords), _goal(keywords, service)
        # A scenario has its own default of the scheme.
        usual = {"beamformer": ("zf",), "scheme": ("cus" if goal else service.usual_scheme,)}
        settings = PlanRequest.parse(keywords).with_defaults(**usual)
        loads = parse_numbers("--load", load if isinstance(load, str) else np.ravel(load), 0, 1)
        reader = _reader(source, keywords, settings.budget, running.folder)
        settings = dataclasses.replace(settings, budget=service.budget(settings.budget))
        older.warn_of_a_miscompiled_fit(running.folder)
        older.warn_of_equal_lone_layers(running.folder)
        warn_of_no_load(loads)
        seed, files = seed_of(keywords), Files.parse(keywords)
        is_searched = goal is not None or keywords["target_mbps"] is not None
        return cls(reader, services, settings, loads, goal, seed, files, running, is_searched)

    def open(self) -> list[list[Variant]]:
        """Read the input, and give the variants of each carrier."""
        deployments = self.read()
        loads = self._each_load(sum(source.cells for source in deployments[0][1]))
        count = len(deployments) * len(loads) * len(self.services)
        if count > 1 and self.is_searched:
            raise ValueError("--tune and --target-mbps take one value of each setting")
        if count > MOST_DEPLOYMENTS:
            raise ValueError(
                f"the sweep has {count:,} deployments, past the limit of {MOST_DEPLOYMENTS:,}: "
                "take longer steps"
            )
        carriers: list[list[Variant]] = [[] for _ in deployments[0][1]]
        for (labels, sources), (of_load, load), (of_service, service) in itertools.product(
            deployments, loads, self.services
        ):
            for variants, source in zip(carriers, sources, strict=True):
                own = tuple(load[k % len(load)] for k in source.columns["index"])
                named = {**labels, **of_load, **of_service}
                variants.append(Variant(named, source, service.for_cells(source), own))
        return carriers

    def _each_load(self, cells: int) -> list[tuple[Labels, tuple[float, ...]]]:
        """A value for each cell is one setting, as it has always been."""
        if len(self.loads) in (1, cells):
            return [({}, self.loads)]
        if len({*self.loads}) < len(self.loads):
            raise ValueError(
                f"--load has {len(self.loads)} values: give one, one for each of {cells} cells, or "
                "different ones to sweep"
            )
        return [({"load": load}, (load,)) for load in self.loads]


def _goal(keywords: Mapping[str, Any], service: Service) -> Goal | None:
    if keywords["tune"] is None:
        refuse_given(keywords, ["fairness", "tuned_out", "tune_only"], "without --tune")
        return None
    refuse_given(keywords, ["weight_exponent"], "with --tune")
    check_values(
        fairness=(fairness := 1.0 if keywords["fairness"] is None else keywords["fairness"])
    )
    return Goal(parse_names("--tune", keywords["tune"], service.tunable), float(fairness))


def _reader(
    source: Any, keywords: Mapping[str, Any], budget: LinkBudget, folder: Path | None
) -> Callable[[], _Deployments]:
    """How to get the drops: from a sheet of sites, from a grid, or from gains."""
    labels, each = zip(*each_deployment(keywords), strict=True)

    def drops_in(areas_of: Callable[[Any], list[list[Area]]]) -> Callable[[], _Deployments]:
        requests = [ScenarioRequest.parse(own) for own in each]
        return lambda: [
            (named, [AreaDrops.of(request, budget, area) for area in areas])
            for named, request, areas in zip(labels, requests, areas_of(requests), strict=True)
        ]

    if keywords["sites"] is not None:
        asks_for_a_scenario(source, keywords, _OF_GAINS)
        refuse_given(keywords, ["rings"], "to --sites")
        if "spacing_m" in labels[0]:
            raise ValueError("--spacing-m cannot move the --sites, so it takes one value there")
        options, places = SheetOptions.of_sites(each[0]), SheetOptions.of_places(keywords)
        is_named = keywords["scenario"] is not None
        sites = SitesRequest(keywords["sites"], options, keywords["placement"], places, is_named)
        return drops_in(older.sites_request(sites, folder).areas)
    switches = {name: keywords[name] or None for name in ("skip_bad_rows", "omni")}
    refuse_given({**keywords, **switches}, declared(SheetKeywords), "without --sites")
    if asks_for_a_scenario(source, keywords, (*declared(FileKeywords), *_OF_GAINS)):
        rings = 2 if keywords["rings"] is None else keywords["rings"]
        return drops_in(lambda requests: [[grid_area(own, rings)] for own in requests])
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
    return lambda: [({}, [GainDrops.of(gains)])]
