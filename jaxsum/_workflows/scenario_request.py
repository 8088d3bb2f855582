"""The flags that ask for drops from TR 38.901, checked."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

from jaxsum._backend.keywords import refuse_given
from jaxsum._model.choices import check_count, check_name
from jaxsum._network.fit import check_layers
from jaxsum._propagation.antennas import Panel, check_handset, parse_panel
from jaxsum._propagation.large_scale import WALLS
from jaxsum._propagation.layouts import SCENARIOS
from jaxsum._workflows.axes import (
    MOST_DEPLOYMENTS,
    optional,
    parse_axis,
    parse_counts,
    parse_number,
    parse_numbers,
    seed_of,
)
from jaxsum._workflows.link_budget import is_uplink

_KEYWORDS = (
    *("scenario", "sites", "rings", "spacing_m", "carrier_ghz", "rows", "walls"),
    *("array", "ports", "element_spacing", "tilt_deg", "height_m"),
)
SWEPT = ("spacing_m", "carrier_ghz", "tilt_deg", "height_m")
ANY = -math.inf, math.inf
"""Their limits depend on the scenario, so the layout checks them."""


def asks_for_a_scenario(source: Any, keywords: Mapping[str, Any], of_a_file: Iterable[str]) -> bool:
    """Whether drops come from TR 38.901. Raises for the keywords that then have no effect."""
    has_array = source is None and keywords["array"] is not None
    if keywords["scenario"] is None and keywords.get("sites") is None and not has_array:
        refuse_given(keywords, _KEYWORDS, "without --scenario")
        return False
    if source is not None:
        raise ValueError("give a file of gains, or --scenario, but not both")
    refuse_given({**keywords, "ragged": keywords.get("ragged") or None}, of_a_file, "to --scenario")
    return True


@dataclasses.dataclass(frozen=True)
class ScenarioRequest:
    """A scenario, its antennas and its drops. What is None depends on the layout."""

    scenario: str
    spacing_m: float | None
    carrier_ghz: float | None
    tilt_deg: float | None
    height_m: float | None
    walls: str
    rows: int | None
    panel: Panel | None
    user_antennas: int
    layers: int
    users: int | None
    drops: int | None
    seed: int
    is_on_channels: bool
    """Whether the panel's channels are to be simulated."""
    has_traffic: bool

    @classmethod
    def parse(cls, keywords: Mapping[str, Any]) -> "ScenarioRequest":
        """From the keywords of any workflow."""
        name = "uma" if keywords["scenario"] is None else str(keywords["scenario"]).lower()
        panel, layers = _panel(keywords), keywords["layers"]
        antennas = handset_of(keywords, has_panel=panel is not None)
        if gains := optional(keywords, "layer_gains", parse_numbers, 1e-6, 1e6):
            if layers not in (None, len(gains)):
                raise ValueError(
                    f"--layers {layers} contradicts the {len(gains)} --layer-gains: drop one"
                )
            layers = len(gains)
        return cls(
            scenario=check_name("--scenario", name, tuple(SCENARIOS)),
            **{name: optional(keywords, name, parse_number, *ANY) for name in SWEPT},
            walls=optional(keywords, "walls", check_name, WALLS) or "mixed",
            rows=None if panel else optional(keywords, "rows", check_count, 1, 64),
            panel=panel,
            user_antennas=antennas,
            layers=check_layers("--layers", layers, panel, antennas) if panel else 1,
            users=optional(keywords, "users", check_count, 1),
            drops=optional(keywords, "drops", check_count, 1, 1 << 32),
            seed=seed_of(keywords),
            is_on_channels=panel is not None and keywords.get("simulate") is not None,
            has_traffic=any(keywords.get(x) is not None for x in ("traffic_mbps", "target_mbps")),
        )


def each_deployment(keywords: Mapping[str, Any]) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """For each combination of several values: those that vary, and the keywords with one each."""
    axes = {name: optional(keywords, name, parse_axis, *ANY) or (None,) for name in SWEPT}
    array = keywords["array"]
    arrays = array.split(",") if isinstance(array, str) else array
    is_list = isinstance(arrays, list | tuple) and all(isinstance(x, str | Panel) for x in arrays)
    axes = {"array": tuple(dict.fromkeys(arrays)) if is_list and arrays else (array,)} | axes
    if (count := math.prod(map(len, axes.values()))) > MOST_DEPLOYMENTS:
        raise ValueError(
            f"the sweep has {count:,} deployments, past the limit of {MOST_DEPLOYMENTS:,}: take "
            "longer steps"
        )
    found = []
    for values in itertools.product(*axes.values()):
        own = {**keywords, **dict(zip(axes, values, strict=True))}
        labels = {name: own[name] for name in axes if len(axes[name]) > 1}
        if "array" in labels and (panel := _panel(own)):
            labels = {"array": str(panel), "ports": panel.ports} | labels | {"array": str(panel)}
        found.append((labels, own))
    return found


def _panel(keywords: Mapping[str, Any]) -> Panel | None:
    if keywords["array"] is None:
        refuse_given(keywords, ("ports", "element_spacing", "layers"), "without --array")
        return None
    spacing = optional(keywords, "element_spacing", parse_numbers, 0.01, 4)
    panel = parse_panel(keywords["array"], keywords["ports"], spacing)
    if panel.ports < 2:
        raise ValueError("--array needs at least 2 ports, or there is no beam to form")
    for name, own in (("antennas", panel.ports), ("rows", panel.rows_per_port)):
        if optional(keywords, name, parse_counts, 1, 4096) not in (None, (own,)):
            raise ValueError(
                f"--{name} contradicts --array {panel}, which has {panel.ports} ports of "
                f"{panel.rows_per_port} rows each: drop it, and see --ports"
            )
    return panel


def handset_of(keywords: Mapping[str, Any], has_panel: bool) -> int:
    """Each user's antennas. Without a panel, only `--layer-gains` says what they gain."""
    antennas, is_network = (
        optional(keywords, "user_antennas", check_handset) or 1,
        "load" in keywords,
    )
    if antennas > 1 and is_uplink(keywords):
        raise ValueError("in the uplink a handset sends on one antenna: drop --user-antennas")
    if antennas > 1 and not has_panel and not (is_network and keywords["layer_gains"] is not None):
        in_a_network = ", or in a network --layer-gains such as 2.6,1" * is_network
        raise ValueError(f"--user-antennas needs --array{in_a_network}")
    return int(antennas)
