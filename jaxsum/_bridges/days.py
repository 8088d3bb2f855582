"""Days of traffic in many networks at once, with NumPy arrays in and out."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.keywords import declared
from jaxsum._backend.threads import check_not_forked
from jaxsum._bridges.episodes import Slot
from jaxsum._model.checks import check_argument, reject
from jaxsum._model.choices import MOST_ACTIVE, check_count, check_name
from jaxsum._network.api import fitted_model
from jaxsum._network.arguments import FairKeywords
from jaxsum._network.energy import FULL, IDLE, power_draw
from jaxsum._network.links import Links, Propagation, Transmitters, all_links, as_propagation
from jaxsum._network.objective import BORDER_DB
from jaxsum._network.traffic.api import checked_model
from jaxsum._network.traffic.places import Places
from jaxsum._network.traffic.queues import serve_files
from jaxsum._network.traffic.rates import RateTable
from jaxsum._network.tuning.problem import MOST_BACKOFF_DB, MOST_BIAS_DB
from jaxsum._propagation.antennas import parse_panel
from jaxsum._propagation.layouts import SCENARIOS, Layout, drop, hex_layout

_NIGHT_SHARE, _WEST_PEAK_H, _EAST_PEAK_H = 0.1, 13, 20
_LEAST_THROUGHPUT, _MOST_TRAFFIC = 0.01, 1e6


class _Rules(NamedTuple):
    """What all networks share."""

    table: RateTable
    layer_gains_alone: Any
    alpha: Any
    snr_db: Any
    peak_traffic: Any
    energy_price: Any
    idle_share: Any


class _Network(NamedTuple):
    """One drop of places."""

    links: Links
    peak_hour: Array
    """`[U]`."""

    def offered(self, hour: Array, rules: _Rules) -> Array:
        """`[U]`, each place's traffic in bit/s/Hz."""
        wave = (1 + jnp.cos(2 * jnp.pi * (hour - self.peak_hour) / 24)) / 2
        peak = rules.peak_traffic * self.links.cells / len(wave)
        return jnp.asarray(peak * (_NIGHT_SHARE + (1 - _NIGHT_SHARE) * wave))

    def observation(self, hour: Array, load: Array, asleep: Array, rules: _Rules) -> Array:
        home, turn = self.links.gains.argmax(0), 2 * jnp.pi * hour / 24
        traffic = jax.ops.segment_sum(self.offered(hour, rules), home, self.links.cells)
        return jnp.hstack([traffic, load, asleep, jnp.sin(turn), jnp.cos(turn)]).astype(jnp.float32)

    def outcome(self, hour: Array, action: Array, rules: _Rules) -> tuple[Array, dict[str, Array]]:
        """The reward, and what it follows from."""
        power, bias, sleep = action.reshape(3, -1)
        backoff_db, asleep = MOST_BACKOFF_DB * (1 - power), sleep > 0.5
        snr_db = jnp.where(asleep, -jnp.inf, rules.snr_db - backoff_db)
        cells = Transmitters(snr_db, jnp.ones_like(snr_db), MOST_BIAS_DB * (2 * bias - 1))
        places = Places.of(self.links, cells, BORDER_DB, rules.layer_gains_alone)
        offered = self.offered(hour, rules)
        found = serve_files(places, rules.table, rules.alpha, offered, self.links.user_antennas)
        # A file that is turned away, or has no coverage, gets nothing.
        throughput = found.throughput * found.covered * (1 - found.blocked[found.cell])
        utility = jnp.average(jnp.log2(throughput + _LEAST_THROUGHPUT), weights=offered)
        shares = {
            "power_share": 10 ** (-backoff_db / 10),
            "asleep": asleep,
            "idle": rules.idle_share,
        }
        draw = power_draw(found.load, full=1.0, **shares)
        info = {"throughput": throughput, "offered": offered, "load": found.load, "draw": draw}
        info |= {"blocked": found.blocked, "carried": found.carried, "asleep": asleep}
        return utility - rules.energy_price * draw.mean(), info


@dataclasses.dataclass(frozen=True, eq=False)
class _Area:
    """The static choices of a drop."""

    layout: Layout
    places: int
    propagation: Propagation

    @functools.partial(jax.jit, static_argnums=0)
    def networks(self, keys: Array) -> _Network:
        def one(key: Array) -> _Network:
            users = drop(key, self.layout, self.places)
            east = jax.nn.sigmoid(4 * users.place_m[:, 0] / self.layout.spacing_m)
            peak_hour = _WEST_PEAK_H + (_EAST_PEAK_H - _WEST_PEAK_H) * east
            return _Network(all_links(self.layout, users, self.propagation), peak_hour)

        networks: _Network = jax.lax.map(one, keys)
        return networks


class Days:
    """All networks start and end together. `NetworkEnv` explains the settings."""

    def __init__(
        self,
        copies: int,
        *,
        scenario: str = "uma",
        rings: int = 1,
        places: int | None = None,
        array: Any = None,
        ports: int | None = None,
        user_antennas: int = 1,
        snr_db: float | None = None,
        alpha: float = 0.6,
        peak_traffic: float = 2.0,
        steps: int = 24,
        energy_price: float = 5.0,
        idle_share: float = IDLE / FULL,
        **model: Any,
    ) -> None:
        usual = {name: own.default for name, (_, own) in declared(FairKeywords).items()}
        for name in model.keys() - usual.keys():
            raise TypeError(f"the environment got an unexpected keyword argument {name!r}")
        if array is None and ports is not None:
            raise ValueError("ports needs an array, such as array='8x8x2'")
        layout = hex_layout(check_name("scenario", scenario, tuple(SCENARIOS)), rings)
        panel, self.cells = array and parse_panel(array, ports), len(layout.site)
        propagation = as_propagation(layout, 3.5, 1 if panel else 8, panel, user_antennas, "mixed")
        self._area = _Area(
            layout,
            check_count("places", 10 * self.cells if places is None else places, 1),
            propagation,
        )
        snr_db = SCENARIOS[scenario].snr_db if snr_db is None else snr_db
        for name, value in (("alpha", alpha), ("snr_db", snr_db)):
            check_argument(name, value)
        if not (0 < peak_traffic < 1e3 and 0 <= energy_price < np.inf and 0 <= idle_share <= 1):
            raise ValueError(
                "peak_traffic is a cell's in bit/s/Hz, above 0. energy_price is at least 0, and "
                "idle_share lies in [0, 1]"
            )
        if panel:
            usual |= fitted_model(jax.random.key(0), layout, panel, user_antennas=user_antennas)
        if panel and model.get("antennas", panel.ports) != panel.ports:
            raise ValueError("antennas contradicts the array's ports: drop it")
        own = checked_model(usual | model)
        table = _table(own, np.array([alpha], "f4"), MOST_ACTIVE, bool(panel))
        numbers = map(np.float32, (alpha, snr_db, peak_traffic, energy_price, idle_share))
        self._rules = _Rules(table, own.layer_gains_alone(np.float32), *numbers)
        self._copies = copies
        self.length = self._steps = check_count("steps", steps, 1)
        self._networks: Any = None
        self._passed = 0

    @property
    def actions(self) -> int:
        """The length of an action."""
        return 3 * self.cells

    @property
    def bounds(self) -> np.ndarray:
        """`[2, n]`, the least and the most of each entry of an observation."""
        parts = [(0, _MOST_TRAFFIC), (0, 1), (-1, 1)]
        return np.repeat(parts, [self.cells, 2 * self.cells, 2], 0).T.astype(np.float32)

    @property
    def is_over(self) -> bool:
        """Whether the last step has passed."""
        return self._passed >= self.length

    def _hour(self, ahead: int = 0) -> np.float32:
        return np.float32(24 * (self._passed + ahead) / self._steps)

    def reset(self, random: np.random.Generator) -> np.ndarray:
        """Draw the places, at midnight. Gives each network's observation."""
        check_not_forked()
        keys = jax.random.split(jax.random.key(int(random.integers(1 << 31))), self._copies)
        self._networks, self._passed = self._area.networks(keys), 0
        idle = np.zeros((self._copies, self.cells), np.float32)
        return np.array(_observations(self._networks, self._hour(), idle, idle, self._rules))

    def step(self, actions: Any) -> Slot:
        """Serve one step of the day, for each network's action."""
        actions = np.asarray(actions, np.float32)
        self._check(actions.shape, (self._copies, self.actions))
        reject("action", actions, ~((actions >= 0) & (actions <= 1)), "It must lie in [0, 1]")
        reward, info = _outcomes(self._networks, self._hour(), actions, self._rules)
        seen = _observations(
            self._networks, self._hour(1), info["load"], info["asleep"], self._rules
        )
        self._passed += 1
        found: Slot = jax.tree.map(np.array, Slot(seen, reward, info))
        return found

    def reward_model(self) -> Callable[[Array], Array]:
        """The coming step's reward in the first network, as a pytree that takes an action."""
        self._check((), ())
        first = jax.tree.map(lambda x: x[0], self._networks)
        return jax.tree_util.Partial(_reward, first, self._hour(), self._rules)

    def _check(self, shape: tuple[int, ...], wanted: tuple[int, ...]) -> None:
        check_not_forked()
        if self._networks is None:
            raise ValueError("call reset first")
        if shape != wanted:
            raise ValueError(
                f"an action is a power, a bias and a sleep for each of {self.cells} cells, "
                f"got shape {shape[1:]}"
            )


def _reward(network: _Network, hour: Array, rules: _Rules, action: Array) -> Array:
    return network.outcome(hour, jnp.asarray(action), rules)[0]


_table = jax.jit(RateTable.of, static_argnums=(2, 3))
_observations = jax.jit(jax.vmap(_Network.observation, (0, None, 0, 0, None)))
_outcomes = jax.jit(jax.vmap(_Network.outcome, (0, None, 0, None)))
