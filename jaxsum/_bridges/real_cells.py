"""The environment's cells on 3GPP's channels."""

import functools
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxsum._propagation.antennas import Panel, parse_panel
from jaxsum._propagation.layouts import drop, hex_layout
from jaxsum._propagation.motion import MovingChannels, moving_channels

_OF_THE_CHANNELS = ("user_antennas", "layers", "speed_kmh", "slot_s", "carrier_ghz", "walls")


class RealCells(NamedTuple):
    """Single sectors of a scenario."""

    scenario: str
    panel: Panel
    keywords: tuple[tuple[str, Any], ...]
    """The keywords to pass to `moving_channels`."""

    def draw(self, seed: int, cells: int, users: int) -> MovingChannels:
        """Draw so many cells, each with new users."""
        found: MovingChannels = _draw(jax.random.split(jax.random.key(seed), cells), self, users)
        return found


@functools.partial(jax.jit, static_argnums=(1, 2))
def _draw(keys: Array, cells: RealCells, users: int) -> MovingChannels:
    site = hex_layout(cells.scenario, rings=0)

    def one(key: Array) -> MovingChannels:
        return moving_channels(site, drop(key, site, users), cells.panel, **dict(cells.keywords))

    return jax.vmap(one)(keys)


def with_real_cells(settings: dict[str, Any]) -> dict[str, Any]:
    """An environment's settings, with those of a scenario gathered as `real_cells`."""
    rest = {**settings}
    if (scenario := rest.pop("scenario", None)) is None:
        for name in rest.keys() & {"array", "ports", *_OF_THE_CHANNELS}:
            raise ValueError(f"{name} needs a scenario, such as scenario='uma'")
        return rest
    panel = parse_panel(rest.pop("array", "8x8x2"), rest.pop("ports", None))
    own = tuple((name, rest.pop(name)) for name in _OF_THE_CHANNELS if name in rest)
    cells = RealCells(scenario, panel, own)
    jax.eval_shape(lambda: cells.draw(0, 1, 1))  # A mistake should show now, and not at a reset.
    return rest | {"real_cells": cells}
