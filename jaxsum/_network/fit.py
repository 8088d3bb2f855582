"""The exact model that stands for a panel and its handsets, measured on 3GPP's channels."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._model.choices import MAX_ANTENNAS, MOST_LAYERS, check_count
from jaxsum._network.links import Propagation
from jaxsum._propagation.antennas import Panel
from jaxsum._propagation.channels import sample
from jaxsum._propagation.gains import line_gain
from jaxsum._propagation.layouts import Layout, drop
from jaxsum._propagation.seeds import Seed
from jaxsum._simulation.dimensions import ChannelFit, measure_fit

MOST_LAYERS_A_CELL = 12
FIT_LINKS = 512
_USUAL_LAYERS, _FIT_DRAWS = 2, 4
_FIT_STREAM = (1 << 32) - 1


class Fit(NamedTuple):
    """The exact model of a deployment's channels, rounded as a folder stores it."""

    dimensions: float
    layer_gains: list[float]

    @classmethod
    def rounded(cls, found: ChannelFit) -> "Fit":
        """From `measure_channels`."""
        gains = [round(float(gain), 3) for gain in found.layer_gains]
        return cls(round(float(found.dimensions), 1), gains)

    def __str__(self) -> str:
        gains = ", ".join(f"{gain:g}" for gain in self.layer_gains)
        return f"{self.dimensions:.1f} dimensions, and layers with the gains {gains}"

    def keywords(self, panel: Panel) -> dict[str, Any]:
        """The model's keywords: this fit, and the settings of a real scheduler."""
        return {
            "antennas": panel.ports,
            "dimensions": min(max(round(self.dimensions), 2), panel.ports, MAX_ANTENNAS),
            "layer_gains": tuple(self.layer_gains),
            "max_users": min(MOST_LAYERS_A_CELL, panel.ports),
            "admit": "span",
            "beamformer": "zf",
        }


def check_layers(name: str, layers: Any, panel: Panel, user_antennas: int) -> int:
    """The most layers of one user: 2 by default, or as many as it has antennas if that is fewer."""
    most = min(user_antennas, panel.ports)
    if layers is None:
        return min(_USUAL_LAYERS, most)
    if (count := check_count(name, layers, 1, MOST_LAYERS)) > most:
        antennas = "--user-antennas" if name.startswith("--") else "user_antennas"
        raise ValueError(
            f"{count} layers need as many antennas on both sides: pass {antennas}, or fewer"
        )
    return count


def measure_channels(
    key: Array, layout: Layout, snr_db: Array, propagation: Propagation, layers: int
) -> ChannelFit:
    """The fit to some users of its own, each in the cell that is loudest at `snr_db`, `[C]`."""
    for_users, for_fading = jax.random.split(jax.random.fold_in(key, jnp.uint32(_FIT_STREAM)))
    users, radio = drop(for_users, layout, FIT_LINKS), propagation.radio(layout)
    links = propagation.paths(layout, users, Seed.of_key(for_fading))
    # The straight line picks nearly the same cells, and is far quicker to compile.
    heard = line_gain(*links[:3], radio.panel.rows_per_port) * 10 ** (snr_db[:, None] / 10)
    own = links.of_cells(heard.argmax(0))
    return measure_fit(sample(own, radio, jnp.arange(_FIT_DRAWS)), layers)
