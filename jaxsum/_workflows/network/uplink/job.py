"""The uplink's rows: one for each drop, setting and user. These columns are a stored format."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from jaxsum._backend.devices import Devices
from jaxsum._backend.keywords import warn
from jaxsum._model.choices import WITHOUT_THRESHOLD
from jaxsum._network.attachment import padded_size
from jaxsum._network.downlink import CellModel, Padding
from jaxsum._network.links import AnyLinks, Transmitters
from jaxsum._network.simulation.cells import BATCHES
from jaxsum._network.simulation.downlink import check_size as check_simulated_size
from jaxsum._network.tabulated import with_table
from jaxsum._network.tuning.problem import Goal, Problem
from jaxsum._network.tuning.uplink import in_the_uplink
from jaxsum._network.uplink.control import PowerControl
from jaxsum._network.uplink.rates import UplinkRates, receive
from jaxsum._workflows.axes import MOST_CHUNK_VALUES
from jaxsum._workflows.drop_programs import LinksWork, round_tile
from jaxsum._workflows.limits import check_size, check_weights, most_exact_users
from jaxsum._workflows.manifest import manifest_entries
from jaxsum._workflows.network.rows import place_rows
from jaxsum._workflows.network.service import CarrierJob
from jaxsum._workflows.network.source import NetworkSource, SomeDrops
from jaxsum._workflows.network.uplink.simulation import simulated_columns
from jaxsum._workflows.network.uplink.summary import UplinkTally
from jaxsum._workflows.plan import Plan, Setting
from jaxsum._workflows.throughput import with_throughput

_LINKS_A_TILE, _TILES_A_CHUNK = 1 << 21, 2
_TRUE_GAINS = 1e-20, 1e-2
_EXACT = ("alpha", "cell_rate", "rate", "power_dbm", "at_full_power", "rise_db")


@dataclasses.dataclass(frozen=True, kw_only=True)
class UplinkJob(CarrierJob):
    """Each drop goes through `cellular.uplink`'s own steps."""

    control: PowerControl
    room: int
    """The users that a cell has room for, unless a drop needs more."""

    @classmethod
    def of(
        cls,
        source: NetworkSource,
        plan: Plan,
        control: PowerControl,
        chunk_size: int | None,
        alphas: tuple[float, ...] | None,
    ) -> "UplinkJob":
        """The job for a source's drops. Raises if it cannot be done."""
        crowds = source.crowds(plan, (0.0,) * source.cells)
        room = max(min(padded_size(crowds.room), most_exact_users(plan)), len(crowds.histogram) - 1)
        check_size(plan, room, None)
        check_weights(plan, source.survey().spread)
        if plan.simulate:
            _check_simulation(plan, source, room)
        gain = crowds.strongest * 10 ** (-(plan.tx_dbm or 0) / 10)
        if not _TRUE_GAINS[0] < gain < _TRUE_GAINS[1]:
            warn(
                f"the uplink counts in dBm, so it needs true path gains, but these reach "
                f"{10 * np.log10(gain):.0f} dB: check --values"
            )
        values = max(len(plan.settings) * source.users, crowds.gains_a_drop)
        if values * (chunk_size or 1) > MOST_CHUNK_VALUES:
            raise ValueError(
                "a chunk would be too large: lower --chunk-size, --users or the settings"
            )
        return cls(
            **cls.shared(source, plan, alphas), control=control, room=min(room, source.users)
        )

    @property
    def is_simulated(self) -> bool:
        return self.plan.simulate is not None

    @property
    def _tile(self) -> int:
        """The cells of many drops share the table of the exact rates."""
        most = min(_LINKS_A_TILE // (self.users * len(self.is_counted)), self.drops)
        return 1 if self.is_simulated else round_tile(most)

    def chunk_size(self, devices: Devices) -> int:
        return (
            1 if self.is_simulated else self._tile * (_TILES_A_CHUNK if self.variants == 1 else 1)
        )

    def work(self, scenarios: int) -> int:
        return scenarios * self.rows_per_scenario * self.room * (self.plan.simulate or 1)

    def tally(self) -> UplinkTally:
        return UplinkTally(self)

    def manifest(self) -> dict[str, Any]:
        entries, control = manifest_entries(self.plan), self.control._asdict()
        control["handset_dbm"] = control.pop("max_dbm")
        own = {"command": "network", "uplink": True} | self.described_alphas()
        own |= {name: np.round(values, 4).tolist() for name, values in control.items()}
        return entries | {"settings": own | entries["settings"]}

    def problem(self, downlink: Problem, goal: Goal) -> Problem:
        return in_the_uplink(downlink, goal, self.control, self.plan.tx_dbm or 0)

    def rows(self, devices: Devices, size: int, chunk: SomeDrops) -> pa.Table:
        by_setting = [self._columns(devices, chunk, own) for own in self.plan.settings]
        found = {
            name: np.stack([own[name] for own in by_setting], 1)[:, :, None]
            for name in by_setting[0]
        }
        if (found["cell"] < 0).any():
            raise ValueError("a user's gains are too small to be true ones: check --values")
        table = place_rows(devices, chunk, self.plan, self.about_cells, found)
        rates = "cell_rate", "rate", *["simulated_rate"] * self.is_simulated
        return with_throughput(table, self.plan, *rates)

    def _columns(self, devices: Devices, chunk: SomeDrops, setting: Setting) -> dict[str, Any]:
        """Each column under one setting, `[drops, U]`."""
        plan, shape = self.plan, (len(chunk), len(self.is_counted))
        given = self.alphas or setting.alpha
        alpha = np.broadcast_to(np.array(given or 0.0), shape)
        found: dict[str, Any] = dict.fromkeys(_EXACT, np.full((len(chunk), self.users), np.nan))
        is_exact = plan.is_exact(plan.model_of(setting), self.room)
        if is_exact:
            own = None if given is None else alpha
            exact = self._with_room(lambda room: self._exact(devices, chunk, setting, own, room))
            by_cell = {name: getattr(exact, name) for name in ("alpha", "cell_rate", "rise_db")}
            found |= {name: np.take_along_axis(x, exact.cell, 1) for name, x in by_cell.items()}
            by_user = "rate", "power_dbm", "at_full_power", "cell"
            found, alpha = found | {name: getattr(exact, name) for name in by_user}, exact.alpha
        if self.is_simulated:
            work = self._work(None, alpha)
            simulated = self._with_room(
                lambda room: simulated_columns(devices, chunk, plan, setting, work, room)
            )
            found |= simulated.columns() | ({} if is_exact else {"rate": simulated.rate})
        return {
            name: np.asarray(x, None if name == "cell" else plan.precision)
            for name, x in found.items()
        }

    def _with_room(self, run: Callable[[int], Any]) -> Any:
        """A cell that does not fit gives NaN, and its drops are then done with more room."""
        room, most = self.room, min(self.users, most_exact_users(self.plan))
        while np.isnan((found := run(room)).rate).any():
            if room >= most:
                raise ValueError(f"a cell has more than {most:,} users: draw fewer with --users")
            room = min(2 * room, most)
        return found

    def _work(self, program: Any, own: Any) -> LinksWork:
        """On true gains: this takes the cells' power out of a file of received ones."""
        cells, plan = len(self.is_counted), self.plan
        control = PowerControl._make(
            np.broadcast_to(np.array(x, float), cells) for x in self.control
        )
        control = control._replace(max_dbm=control.max_dbm[0])
        return LinksWork(program, -(plan.tx_dbm or 0), control, own, plan.precision, (), self._tile)

    def _exact(
        self, devices: Devices, chunk: SomeDrops, setting: Setting, alpha: Any, room: int
    ) -> UplinkRates:
        is_weighted, work = setting.scheme == "weighted", self._work(_received, alpha)
        model = CellModel.of(
            self.plan.keywords_of(setting) | {"weights": 1.0 if is_weighted else None}
        )
        model = with_table(model, room, self.plan.precision)
        shared = work.shared, model, self.plan.weight_exponent if is_weighted else None
        found: UplinkRates = chunk.on_links(devices, work._replace(shared=shared, static=(room,)))
        return found


def _received(links: AnyLinks, cells: Transmitters, shared: Any, alpha: Any, room: int) -> Any:
    control, model, exponent = shared
    padding = Padding(len(cells.load), room)
    return receive(links, alpha, control, cells.snr_db + cells.bias_db, model, padding, exponent)


def _check_simulation(plan: Plan, source: NetworkSource, room: int) -> None:
    check_simulated_size("--simulate", source.users, source.cells)
    if not BATCHES <= (plan.simulate or 0) <= 1 << 26:
        raise ValueError(f"in the uplink, --simulate takes from {BATCHES} to {1 << 26:,} draws")
    for model in (model for model in plan.models if not plan.is_exact(model, room)):
        if plan.alpha is None and model.scheme not in (*WITHOUT_THRESHOLD, *plan.policies):
            raise ValueError(
                f"in the uplink, this {model.scheme} has no best α to find: pass --alpha"
            )
