"""What is tuned: a network's drops, its model, the settings at the start, and their bounds."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.keywords import warn
from jaxsum._network.attachment import attach, padded_size
from jaxsum._network.city import cells_in_range, drawn_links, is_city
from jaxsum._network.downlink import CellModel, Downlink, Padding, serve
from jaxsum._network.links import AnyLinks, Links, Propagation, Transmitters
from jaxsum._network.objective import BORDER_DB, generalised_mean
from jaxsum._network.uplink.control import PowerControl
from jaxsum._propagation.layouts import Layout

Controls: TypeAlias = dict[str, Array]
"""Arrays `[C]`: "alpha", "snr_db", "bias_db", and on a layout "tilt_deg"."""

TUNABLE = ("tilt", "power", "bias")
MOST_BACKOFF_DB, MOST_BIAS_DB, TILT_RANGE_DEG = 20.0, 6.0, (0.0, 20.0)
_MOST_TUNED_CELLS = 1000
_SURROUNDINGS = 2
"""In spacings, how far around a district the users count too."""


class Goal(NamedTuple):
    """What a tuning may change, and what it maximises. These are arguments of `tune_network`."""

    tune: Sequence[str]
    fairness: float = 1.0
    only: Any = None
    tilt_range_deg: tuple[float, float] = TILT_RANGE_DEG
    most_backoff_db: float = MOST_BACKOFF_DB
    most_bias_db: float = MOST_BIAS_DB

    def bounds(self, cells: Transmitters) -> dict[str, Any]:
        """The lowest and the highest power and bias, if those are tuned."""
        power = cells.snr_db - self.most_backoff_db, cells.snr_db
        bias = cells.bias_db - self.most_bias_db, cells.bias_db + self.most_bias_db
        limits = {"power": {"snr_db": power}, "bias": {"bias_db": bias}}
        return {name: ends for kind in self.tune for name, ends in limits.get(kind, {}).items()}


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """Random drops of a network, whose rates are those of `cellular.downlink`."""

    draw: Callable[[Array, Controls], AnyLinks]
    """One drop's links, from a key and the settings."""
    order: float
    """The order of the generalised mean: 1 − fairness."""
    model: CellModel
    cells: Transmitters
    """Their loads count, and their powers and biases are those of the controls."""
    drops_a_step: int = 8

    def sending(self, controls: Controls) -> Transmitters:
        """The cells under these settings."""
        return self.cells._replace(snr_db=controls["snr_db"], bias_db=controls["bias_db"])

    def power_control(self, controls: Controls) -> PowerControl | None:
        """The handsets' under these settings, if they are the ones who send."""
        return None

    def _serve(self, links: AnyLinks, controls: Controls, padding: Padding) -> Downlink:
        return serve(links, controls["alpha"], self.sending(controls), self.model, padding)

    def mean_rate(self, key: Array, controls: Controls, padding: Padding) -> Array:
        """`cellular.mean_rate` of one drop. NaN if it does not fit the `padding`."""
        links = self.draw(key, controls)
        found, sizes = self._serve(links, controls, padding), (links.user_antennas, padding.users)
        cells = self.sending(controls)
        return generalised_mean(found, cells, self.model, *sizes, self.order, BORDER_DB)

    def rates(self, keys: Array, controls: Controls, padding: Padding) -> np.ndarray:
        """The users' rates `[drops, U]`, in cells of any size."""
        while np.isnan(rates := np.asarray(self._rates(keys, controls, padding))).any():
            most = min(rates.shape[1], self.model.most_users)
            if padding.users >= most and padding.cells == len(self.cells.load):
                raise ValueError(
                    f"the network's rates are not finite. Exact rates take up to "
                    f"{self.model.most_users:,} users in a cell: draw fewer, or check the settings"
                )
            padding = Padding(
                min(2 * padding.cells, len(self.cells.load)), min(2 * padding.users, most)
            )
        return rates

    def rates_of_drop(self, key: Array, controls: Controls, padding: Padding) -> Array:
        """The users' rates in one drop. NaN if it does not fit the `padding`."""
        return self._serve(self.draw(key, controls), controls, padding).rate

    @functools.partial(jax.jit, static_argnums=(0, 3))
    def _rates(self, keys: Array, controls: Controls, padding: Padding) -> Array:
        of_one = functools.partial(self.rates_of_drop, controls=controls, padding=padding)
        found: Array = lax.map(of_one, keys, batch_size=self.drops_a_step)
        return found

    def usual_padding(self, keys: Array, controls: Controls, spare: float) -> Padding:
        """Room for the cells and their users in these drops, times `spare`."""
        cells, count = self.sending(controls), len(self.cells.load)

        def most(key: Array) -> Array:
            links = self.draw(key, controls)
            crowds = jnp.bincount(attach(links, links.loudest(cells), cells).cell, length=count)
            return jnp.stack([(crowds > 0).sum(), crowds.max()])

        busy, crowd = spare * np.asarray(jax.jit(lambda x: lax.map(most, x))(keys)).max(0)
        users = min(padded_size(int(crowd)), self.model.most_users)
        return Padding(int(busy) + 8 if 2 * busy < count - 16 else count, users)


class Problem(NamedTuple):
    """A network to tune, and one with the same cells on whose drops the result is judged."""

    training: Network
    test: Network
    start: Controls
    """All settings but α."""
    bounds: Mapping[str, Any]
    """The lowest and highest value of each setting that moves."""
    layout: Layout | None = None
    is_tuned: Any = True
    """For each cell, whether its settings move."""

    def with_networks(self, changed: Callable[[Network], Network]) -> "Problem":
        """With both networks changed. One that serves as both stays one, and compiles once."""
        training = changed(self.training)
        test = training if self.test is self.training else changed(self.test)
        return self._replace(training=training, test=test)


def layout_problem(
    layout: Layout,
    users: int,
    propagation: Propagation,
    cells: Transmitters,
    model: CellModel,
    goal: Goal,
) -> Problem:
    """The tuning of a layout, on drops from TR 38.901."""
    count, panel = len(layout.site), propagation.panel
    is_tuned = np.ones(count, bool) if goal.only is None else np.asarray(goal.only)
    district, users = _district(layout, is_tuned, users)
    near = cells_in_range(district, users)
    layout, district, cells = _on_device((layout, district, cells))

    def draw(key: Array, controls: Controls) -> AnyLinks:
        tilted = district._replace(tilt_deg=controls["tilt_deg"])
        return drawn_links(key, tilted, users, propagation, near)

    start = _start(cells) | {"tilt_deg": jnp.broadcast_to(layout.tilt_deg, count)}
    bounds = goal.bounds(cells)
    if "tilt" in goal.tune:
        has_patterns = layout.antennas is not None and len(layout.antennas.gain_dbi) > 0
        if has_patterns or (panel.rows_per_port if panel else propagation.rows) > 1:
            bounds["tilt_deg"] = goal.tilt_range_deg
        else:
            warn("one element has no electrical tilt, so the tilts stay: pass rows, such as 8")
    network = Network(draw, 1 - goal.fairness, model, cells, 8 if near is None else 2)
    return Problem(network, network, start, bounds, layout, is_tuned)


def gains_problem(
    halves: Sequence[np.ndarray],
    users: int,
    user_antennas: int,
    cells: Transmitters,
    model: CellModel,
    goal: Goal,
) -> Problem:
    """The tuning of given gains `[places, C]`. It trains on one half, and judges on the other."""
    cells = _on_device(cells)

    def drawing_from(places: np.ndarray) -> Network:
        def draw(key: Array, _: Controls) -> Links:
            gains = jax.random.choice(key, jnp.asarray(places), (users,)).T
            return Links(gains, None, None, len(gains), user_antennas)

        return Network(draw, 1 - goal.fairness, model, cells)

    training, test = map(drawing_from, halves)
    return Problem(training, test, _start(cells), goal.bounds(cells))


def _start(cells: Transmitters) -> Controls:
    return {"snr_db": cells.snr_db, "bias_db": cells.bias_db}


def _on_device(tree: Any) -> Any:
    """JAX's arrays, with the floats in its present precision."""
    return jax.tree.map(
        lambda x: jnp.asarray(x, float if np.asarray(x).dtype.kind == "f" else None), tree
    )


def _district(layout: Layout, is_tuned: np.ndarray, users: int) -> tuple[Layout, int]:
    """In a city, the layout with only the users in and around the tuned cells, and their number."""
    if is_tuned.dtype != bool or is_tuned.shape != (len(layout.site),) or not is_tuned.any():
        raise ValueError(f"only must be {len(layout.site)} booleans, one a cell, and not all false")
    if is_tuned.sum() > _MOST_TUNED_CELLS:
        raise ValueError(
            f"up to {_MOST_TUNED_CELLS:,} cells are tuned at once, not {is_tuned.sum():,}: choose "
            "a district with --tune-only COLUMN=VALUE, or in Python with `only`"
        )
    if not is_city(layout):
        return layout, users
    places = np.asarray(layout.sites_m)[np.array(layout.site)[is_tuned]]
    regions, share = jax.tree.map(np.asarray, layout.regions).near(
        places, _SURROUNDINGS * layout.spacing_m
    )
    return layout._replace(regions=regions), max(1, round(share * users))
