"""`--array`: a panel and its handsets, and the exact model that is fitted to their channels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsum._backend.devices import Devices
from jaxsum._backend.keywords import refuse_given
from jaxsum._model.choices import EXACT_SCHEMES, MAX_ANTENNAS, MOST_LAYERS, check_count
from jaxsum._propagation.antennas import Panel, check_handset, parse_panel
from jaxsum._propagation.channels import aimed_links, sample
from jaxsum._propagation.gains import line_gain
from jaxsum._propagation.layouts import Layout, drop
from jaxsum._propagation.seeds import Seed
from jaxsum._simulation.dimensions import ChannelFit, measure_fit
from jaxsum._workflows.axes import as_texts, parse_counts, parse_numbers
from jaxsum._workflows.deployment import Deployment, Setup, as_key

MOST_LAYERS_A_CELL = 12
_USUAL_LAYERS = 2
_FIT_LINKS, _FIT_DRAWS = 512, 4
_FIT_STREAM = (1 << 32) - 1


def panel_of(keywords: Mapping[str, Any]) -> tuple[Panel | None, int]:
    """The panel, if there is one, and each user's antennas."""
    if keywords["array"] is None:
        refuse_given(keywords, ("ports", "element_spacing", "layers"), "without --array")
        return None, handset_without_panel(keywords)
    spacing = keywords["element_spacing"]
    if spacing is not None:
        spacing = parse_numbers("--element-spacing", spacing, 0.01, 4)
    panel = parse_panel(keywords["array"], keywords["ports"], spacing)
    if panel.ports < 2:
        raise ValueError("--array needs at least 2 ports, or there is no beam to form")
    for name, own in (("antennas", panel.ports), ("rows", panel.rows_per_port)):
        if keywords.get(name) is not None and parse_counts(
            f"--{name}", keywords[name], 1, 4096
        ) != (own,):
            raise ValueError(
                f"--{name} contradicts --array {panel}, which has {panel.ports} ports of "
                f"{panel.rows_per_port} rows each: drop it, and see --ports"
            )
    antennas = keywords["user_antennas"]
    return panel, 1 if antennas is None else check_handset("--user-antennas", antennas)


def handset_without_panel(keywords: Mapping[str, Any]) -> int:
    """Each user's antennas, where no channels show what they gain."""
    if keywords["user_antennas"] is None:
        return 1
    antennas = check_handset("--user-antennas", keywords["user_antennas"])
    if antennas > 1 and (keywords.get("layer_gains") is None or "load" not in keywords):
        in_a_network = ", or in a network --layer-gains such as 2.6,1" * ("load" in keywords)
        raise ValueError(f"--user-antennas needs --array{in_a_network}")
    return antennas


def layers_of(keywords: Mapping[str, Any], panel: Panel, user_antennas: int) -> int:
    """The most layers of one user."""
    most, given = min(user_antennas, panel.ports), keywords["layers"]
    if (gains := keywords.get("layer_gains")) is not None:
        if given not in (None, count := len(parse_numbers("--layer-gains", gains, 1e-6, 1e6))):
            raise ValueError(f"--layers {given} contradicts the {count} --layer-gains: drop one")
        given = count
    if given is None:
        return min(_USUAL_LAYERS, most)
    if check_count("--layers", given, 1, MOST_LAYERS) > most:
        raise ValueError(
            f"{given} layers need as many antennas on both sides: pass --user-antennas, or fewer"
        )
    return int(given)


class Fit(NamedTuple):
    """The exact model of a deployment's channels, rounded as a folder stores it."""

    dimensions: float
    layer_gains: list[float]

    def __str__(self) -> str:
        gains = ", ".join(f"{gain:g}" for gain in self.layer_gains)
        return f"{self.dimensions:.1f} dimensions, and layers with the gains {gains}"


def fit_deployment(deployment: Deployment, layers: int) -> Fit:
    """Measure the channels of some users of its own, each from its loudest cell."""
    index = np.array([_FIT_STREAM])
    devices = Devices.in_use().for_all_of(work=_FIT_LINKS)
    found = deployment.run(devices, _fit, (layers,), deployment.backoff_db, index)
    return Fit(round(float(found[0][0]), 1), [round(float(gain), 3) for gain in found[1][0]])


def _fit(
    layout: Layout, seed: Array, index: Array, backoff_db: Array, setup: Setup, layers: int
) -> ChannelFit:
    for_users, for_fading = jax.random.split(jax.random.fold_in(as_key(seed), index))
    users, radio = drop(for_users, layout, _FIT_LINKS), setup.radio(layout)
    links = aimed_links(Seed.of_key(for_fading), layout, users, setup.carrier_ghz, setup.walls)
    # The straight line picks nearly the same cells, and is far quicker to compile.
    heard = line_gain(*links[:3], radio.panel.rows_per_port) * 10 ** (-backoff_db[:, None] / 10)
    own = links.of_cells(heard.argmax(0))
    return measure_fit(sample(own, radio, jax.numpy.arange(_FIT_DRAWS)), layers)


def with_fit(keywords: Mapping[str, Any], panel: Panel, fit: Fit) -> dict[str, Any]:
    """The keywords, with the fit and a real scheduler's settings for those that are not given."""
    schemes = as_texts(keywords["scheme"] or "cus")
    usual = {
        "antennas": panel.ports,
        "dimensions": min(round(fit.dimensions), MAX_ANTENNAS),
        "layer_gains": fit.layer_gains,
        "max_users": min(MOST_LAYERS_A_CELL, panel.ports),
        "admit": "span"
        if {scheme.lower() for scheme in schemes} & {*EXACT_SCHEMES}
        else "pairwise",
        "beamformer": "zf",
    }
    return {**keywords} | {name: value for name, value in usual.items() if keywords[name] is None}
