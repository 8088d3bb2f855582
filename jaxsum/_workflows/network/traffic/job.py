"""The rows of traffic: one for each drop, setting, level and place. They are a stored format."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jax import Array, lax

from jaxsum._backend.devices import Devices
from jaxsum._backend.threads import once_for_each
from jaxsum._model.choices import MOST_LAYERS, TRAFFIC_SCHEMES, Model
from jaxsum._network.downlink import CellModel
from jaxsum._network.links import AnyLinks, Transmitters
from jaxsum._network.tabulated import with_table
from jaxsum._network.traffic.places import Places
from jaxsum._network.traffic.queues import Traffic, serve_files
from jaxsum._network.traffic.rates import ALPHAS, RateTable
from jaxsum._network.tuning.problem import Goal, Problem
from jaxsum._network.tuning.traffic import under_traffic
from jaxsum._workflows.axes import MOST_CHUNK_VALUES
from jaxsum._workflows.deployment import Deployment
from jaxsum._workflows.drop_programs import LinksWork, round_tile, run_on_drops
from jaxsum._workflows.limits import warn_of_units
from jaxsum._workflows.manifest import manifest_entries
from jaxsum._workflows.network.rows import place_rows
from jaxsum._workflows.network.service import CarrierJob
from jaxsum._workflows.network.source import NetworkSource, SomeDrops
from jaxsum._workflows.network.traffic.simulation import simulated_columns
from jaxsum._workflows.network.traffic.summary import Demand, TrafficTally
from jaxsum._workflows.plan import Plan, Setting

_LEVELS_AT_ONCE = 16
_PLACES_A_CHUNK = 1 << 15


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrafficJob(CarrierJob):
    """Each drop's users are the places at which files arrive."""

    demand: Demand
    power_share: np.ndarray
    """`[C]`, each cell's power over the strongest's."""
    shares: np.ndarray | None
    """`[C]`, from a sheet: each cell's traffic over the mean."""
    homes: Deployment | None
    """With those, the cells as the sheet has them. A place's traffic is that of its cell there."""
    on_a_panel: bool

    @classmethod
    def of(
        cls,
        source: NetworkSource,
        plan: Plan,
        demand: Demand,
        chunk_size: int | None,
        alphas: tuple[float, ...] | None,
        untuned: NetworkSource,
    ) -> "TrafficJob":
        """The job for a source's drops."""
        rows = len(plan.settings) * (len(demand.traffic_mbps) + 1) * source.users
        if rows * (chunk_size or 1) > MOST_CHUNK_VALUES:
            raise ValueError(
                "a chunk would be too large: lower --chunk-size, --users or the settings"
            )
        warn_of_units(plan, np.array([source.crowds(plan, (0.0,) * source.cells).strongest]))
        shares = source.columns.get("traffic")
        if shares is not None and not shares.any():
            raise ValueError(
                "the sheet's traffic is 0 in all cells: pass --site-columns traffic=none"
            )
        return cls(
            **cls.shared(source, plan, alphas),
            demand=demand,
            power_share=source.power_share,
            shares=None if shares is None else shares / shares.mean(),
            homes=None if shares is None else untuned.drawn_by,
            on_a_panel=source.has_panel,
        )

    @staticmethod
    def is_exact(model: Model) -> bool:
        """Whether a user's rate depends only on its own SINR and on how many are active."""
        return model.is_exact and model.scheme in TRAFFIC_SCHEMES

    @property
    def rows_per_scenario(self) -> int:
        return len(self.plan.settings) * len(self.demand.traffic_mbps) * self.users

    def chunk_size(self, devices: Devices) -> int:
        return 1 if self.on_channels else round_tile(_PLACES_A_CHUNK // self.users)

    def work(self, scenarios: int) -> int:
        return scenarios * self.rows_per_scenario * self.demand.most_active

    def tally(self) -> TrafficTally:
        return TrafficTally(self, self.demand, self.power_share)

    def manifest(self) -> dict[str, Any]:
        entries, demand = manifest_entries(self.plan), self.demand._asdict()
        del demand["watts"]  # No row depends on it.
        own: dict[str, Any] = {"command": "network", **demand}
        own |= self.described_alphas()
        own |= {} if self.shares is None else {"traffic_shares": self.shares.round(4).tolist()}
        return entries | {"settings": own | entries["settings"], "lone_layers": "by their gains"}

    def problem(self, downlink: Problem, goal: Goal) -> Problem:
        level = self.demand.traffic_mbps[self.demand.shown] / self.plan.useful_mhz
        each = level * len(self.is_counted) / self.users
        return under_traffic(
            downlink, each, self.shares, level, self.demand.most_active, self.on_a_panel
        )

    def as_before(self, tuned: Self, alphas: tuple[float, ...]) -> Self:
        return dataclasses.replace(self, alphas=alphas, demand=tuned.demand)

    def simulated_rates(self, rows: pa.Table) -> np.ndarray:
        """The percentiles stand for the places, of which some have had no file."""
        by_level = rows["simulated_throughput_mbps"].to_numpy().reshape(self.drops, -1, self.users)
        rates = by_level[:, self.demand.shown]
        found: np.ndarray = np.nanpercentile(rates, np.arange(1, 100), axis=1).T
        return found

    def rows(self, devices: Devices, size: int, chunk: SomeDrops) -> pa.Table:
        plan, levels = self.plan, np.array(self.demand.traffic_mbps)
        shares = self._place_shares(devices, chunk)
        by_setting = [self._columns(devices, chunk, own, shares) for own in plan.settings]
        found = {name: np.stack([own[name] for own in by_setting], 1) for name in by_setting[0]}
        return place_rows(devices, chunk, plan, self.about_cells, found, {"traffic_mbps": levels})

    def _place_shares(self, devices: Devices, chunk: SomeDrops) -> np.ndarray:
        """`[drops, U]`, each place's traffic over a cell's mean."""
        cells, drops = len(self.is_counted), range(chunk.start, chunk.start + len(chunk))
        if self.shares is None or self.homes is None:
            return np.full((len(chunk), self.users), cells / self.users)
        homes = self.homes.attached(devices, drops, [0.0], load=0).cell[:, 0]
        shares = np.append(self.shares, 0)
        return np.array([shares[own] / np.bincount(own)[own] for own in homes])

    def _columns(
        self, devices: Devices, chunk: SomeDrops, setting: Setting, shares: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Each column under one setting, `[drops, levels, U]`."""
        plan, levels = self.plan, np.array(self.demand.traffic_mbps)
        offered = levels[None, :, None] * shares[:, None]
        alpha = self.alphas or (None if setting.alpha is None else (setting.alpha,))
        model = plan.models[plan.settings.index(setting) // plan.points]
        found = dict.fromkeys(
            ("alpha", "throughput_mbps", "load", "blocked", "settled"), np.nan * offered
        )
        alphas = np.full((*offered.shape[:2], len(self.is_counted)), setting.alpha or 0.0)
        if self.is_exact(model):
            exact: Any = self._exact(devices, chunk, setting, alpha, shares)
            alphas, cell = exact.alpha, exact.cell
            by_cell = {"alpha": exact.alpha, "load": exact.load, "blocked": exact.blocked}
            found = {name: np.take_along_axis(x, cell, 2) for name, x in by_cell.items()}
            found |= {"cell": cell, "throughput_mbps": exact.throughput * plan.useful_mhz}
            found["settled"] = np.broadcast_to(exact.settled[..., None], cell.shape)
        if self.on_channels is not None:
            given = plan, self.demand, setting, chunk.start, offered / plan.useful_mhz, alphas
            found |= simulated_columns(self.on_channels, devices, *given)
        names = "alpha", "offered_mbps", "throughput_mbps", "load", "blocked", "settled"
        ordered = dict.fromkeys(names) | found | {"offered_mbps": offered}
        return {
            name: np.asarray(x, None if name == "cell" else plan.precision)
            for name, x in ordered.items()
        }

    def _exact(
        self, devices: Devices, chunk: SomeDrops, setting: Setting, alpha: Any, shares: np.ndarray
    ) -> Traffic:
        """`[drops, levels, ...]`. One program serves any number of levels."""
        plan, levels = self.plan, np.array(self.demand.traffic_mbps) / self.plan.useful_mhz
        keywords = tuple(plan.keywords_of(setting).items())
        table = _table(
            devices, keywords, alpha, self.demand.most_active, self.on_a_panel, plan.precision
        )
        layer_gains = sorted(plan.layer_gains or [1.0], reverse=True)[: setting.max_users]
        parts, snr_db = [], setting.snr_db - (plan.tx_dbm or 0)
        for start in range(0, len(levels), _LEVELS_AT_ONCE):
            some = levels[start : start + _LEVELS_AT_ONCE]
            shared = _Shared.of(table, layer_gains, alpha, some)
            found = chunk.on_links(
                devices, LinksWork(_at_levels, snr_db, shared, shares, plan.precision)
            )
            parts.append(Traffic._make(x[:, : len(some)] for x in found))
        return Traffic._make(np.concatenate(x, 1) for x in zip(*parts, strict=True))


def compile_exact(deployment: Deployment, asked: Plan, demand: Demand, drops: int) -> None:
    """Make the program of the exact rows, whose shapes do not depend on a panel's fit."""
    work = drops * deployment.users * max(len(demand.traffic_mbps), 1) * demand.most_active
    if (devices := Devices.in_use().for_all_of(work)).is_small_job:
        return  # With several settings it might not be one, and that is another program.
    alpha = asked.alpha and asked.alpha[:1]
    table = RateTable.blank(len(alpha or ALPHAS), demand.most_active)
    shared, shares = _Shared.of(table, [1.0], alpha, []), np.ones((1, deployment.users))
    deployment.on_links(
        devices, range(1), LinksWork(_at_levels, 0.0, shared, shares, asked.precision)
    )


class _Shared(NamedTuple):
    """What all drops of a setting share. It is padded, so that one program serves them all."""

    table: RateTable
    layer_gains: Any
    alpha: Any
    levels: Any
    count: Any
    """That of the `levels` which are wanted."""

    @classmethod
    def of(cls, table: RateTable, layer_gains: Any, alpha: Any, levels: Any) -> "_Shared":
        return cls(
            table,
            np.pad(layer_gains, (0, MOST_LAYERS - len(layer_gains))).astype(float),
            None if alpha is None else np.array(alpha),
            np.pad(levels, (0, _LEVELS_AT_ONCE - len(levels))),
            np.int32(len(levels)),
        )


@functools.partial(once_for_each, most=256)
def _table(
    devices: Devices, keywords: Any, alpha: Any, most_active: int, on_a_panel: bool, precision: str
) -> RateTable:
    """A setting's table, which all drops share."""
    model = with_table(CellModel.of(dict(keywords)), most_active, precision)
    shared = model, None if alpha is None else np.array(alpha)
    given = (most_active, on_a_panel), np.zeros(1), shared, 1, precision
    return RateTable(run_on_drops(devices._replace(is_small_job=False), _tabulate, *given).logs[0])


def _tabulate(zero: Array, shared: Any, most_active: int, on_a_panel: bool) -> RateTable:
    model, alpha = shared
    return RateTable.for_cells(model, alpha, most_active, on_a_panel, zero.dtype)


def _at_levels(links: AnyLinks, cells: Transmitters, shared: _Shared, shares: Array) -> Traffic:
    """One drop at the first `count` of some levels of traffic, which share its links."""
    table, layer_gains, alpha, levels, count = shared
    places = Places.of(links, cells, 0.0, layer_gains)

    @jax.jit  # It is then traced once, for its shapes and for the loop.
    def at(level: Array) -> Traffic:
        return serve_files(places, table, alpha, level * shares, links.user_antennas)

    def fill(k: Array, found: Traffic) -> Traffic:
        return Traffic._make(x.at[k].set(y) for x, y in zip(found, at(levels[k]), strict=True))

    blank = Traffic._make(
        jnp.zeros((len(levels), *x.shape), x.dtype) for x in jax.eval_shape(at, levels[0])
    )
    filled: Traffic = lax.fori_loop(0, count, fill, blank)
    return filled
