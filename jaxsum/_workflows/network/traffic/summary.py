"""The summary of traffic: the loads, the throughputs and the energy at each setting and level."""

from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from jaxsum._model.choices import LEAST_RATE, MOST_BLOCKED
from jaxsum._network.energy import FULL, IDLE, draw_awake
from jaxsum._network.traffic.queues import UNSETTLED
from jaxsum._runner.tables import beside
from jaxsum._workflows.histograms import BINS, QUANTILES, histogram, quantiles
from jaxsum._workflows.network.service import CarrierJob, CarrierTally, FirstDrops

_MOST_NAMED, _FEW_FILES = 8, 1000
_OF_A_DROP = ("files", "file_mean_mbps", "file_5_mbps", "simulated_stderr_mbps")


class Demand(NamedTuple):
    """The flags of traffic. Their names are those of a folder's manifest."""

    traffic_mbps: tuple[float, ...]
    target_mbps: float | None
    most_active: int
    file_mb: float
    watts: tuple[float, ...] | None
    most_mbps: float | None = None
    """The most traffic that meets the target, once it is found."""

    @property
    def shown(self) -> int:
        """The index of the level that a map shows and a tuning is for: that one, or the middle."""
        levels = self.traffic_mbps
        return levels.index(self.most_mbps or sorted(levels)[len(levels) // 2])


class _Drops(NamedTuple):
    """Some drops' cells, each `[drops, cases, C]`. A case is a setting at one level of traffic."""

    load: np.ndarray
    offered: np.ndarray
    """At the places that are covered."""
    uncovered: np.ndarray
    blocked: np.ndarray
    """The traffic that is turned away."""
    carried: np.ndarray
    active: np.ndarray


class _Sums:
    """The sums over the drops of the exact model, or of the simulation."""

    def __init__(self, prefix: str, cases: int, is_counted: np.ndarray, mhz: float) -> None:
        self._prefix, self._is_counted, self._mhz = prefix, is_counted, mhz
        self.cells = np.zeros((len(_Drops._fields), cases, len(is_counted)))
        self.counts = np.zeros((cases, BINS))
        self.by_drop: list[np.ndarray] = []
        """Each drop's carried traffic and files in progress, `[drops, 2, cases]`."""

    def add(self, column: Any, cell: np.ndarray) -> None:
        """From a function that gives a column by name, as `[drops, cases, U]`."""
        shape = *cell.shape[:2], len(self._is_counted)
        place = np.arange(shape[0] * shape[1]).reshape(*shape[:2], 1) * shape[2] + cell % shape[2]

        def total(values: np.ndarray) -> np.ndarray:
            own = np.where(cell >= 0, values, 0).ravel()
            return np.bincount(place.ravel(), own, np.prod(shape)).reshape(shape)

        def of_cells(name: str) -> np.ndarray:
            return np.asarray(total(column(self._prefix + name)) / np.maximum(total(cell >= 0), 1))

        throughput, offered = column(f"{self._prefix}throughput_mbps"), column("offered_mbps")
        covered = np.where(throughput == 0, 0, offered)
        admitted = covered * (1 - column(f"{self._prefix}blocked"))
        if self._prefix:
            carried, active = of_cells("carried_mbps"), of_cells("active")
        else:
            carried, active = (
                total(admitted),
                total(admitted / np.where(throughput == 0, 1, throughput)),
            )
        lost = total(offered - covered), total(covered - admitted)
        self.cells += np.sum(_Drops(of_cells("load"), total(covered), *lost, carried, active), 1)
        self.by_drop.append(
            np.stack([x[..., self._is_counted].sum(2) for x in (carried, active)], 1)
        )
        for case, counts in enumerate(self.counts):
            counts_too = (throughput[:, case] > 0) & self._is_counted[cell[:, case]]
            counts += histogram(
                throughput[:, case][counts_too] / self._mhz, "rate", offered[:, case][counts_too]
            )

    def merge(self, other: Self) -> None:
        self.cells += other.cells
        self.counts += other.counts
        self.by_drop += other.by_drop

    def quantiles(self) -> np.ndarray:
        """`[cases, QUANTILES]`, of the covered places' throughputs, weighted by their traffic."""
        return self._mhz * np.array([quantiles(_in_counts(own), "rate") for own in self.counts])

    def mean_throughput(self) -> tuple[np.ndarray, np.ndarray]:
        """All data over all the files' time, and that ratio's standard error over the drops."""
        carried, active = np.concatenate(self.by_drop).swapaxes(0, 1)
        mean, drops = _ratio(carried.sum(0), active.sum(0)), len(carried)
        spread = np.sqrt(np.square(carried - mean * active).sum(0) * _ratio(drops, drops - 1))
        return mean, _ratio(spread, active.sum(0))


def _in_counts(weights: np.ndarray) -> np.ndarray:
    """Weights on a scale on which the least counts as one."""
    return weights / weights[weights > 0].min() if weights.any() else weights


def _ratio(above: Any, below: Any) -> np.ndarray:
    return np.asarray(above / np.where(below > 0, below, np.nan))


class TrafficTally(CarrierTally):
    """Running sums for each setting, level and cell."""

    def __init__(self, job: CarrierJob, demand: Demand, power_share: np.ndarray) -> None:
        plan, users, is_counted, about_cells = job.plan, job.users, job.is_counted, job.about_cells
        self._plan, self._demand, self._users, self._about_cells = plan, demand, users, about_cells
        self._is_counted, self._power_share = is_counted, power_share
        self._cases = len(plan.settings) * len(demand.traffic_mbps)
        self._sums = {
            prefix: _Sums(prefix, self._cases, is_counted, plan.useful_mhz)
            for prefix in ("", "simulated_")[: 1 + bool(plan.simulate)]
        }
        self._of_drops = np.zeros((1 + len(_OF_A_DROP), self._cases))
        self._first_drops = FirstDrops(job, demand.shown)

    def add(self, rows: pa.Table) -> None:
        def column(name: str) -> np.ndarray:
            return np.asarray(rows[name].to_numpy(), float).reshape(-1, self._cases, self._users)

        cell = column("cell").astype(int)
        for own in self._sums.values():
            own.add(column, cell)
        self._of_drops[0] += (column("settled")[..., 0] == 0).sum(0)
        for k, name in enumerate(_OF_A_DROP if self._plan.simulate else (), 1):
            self._of_drops[k] += (column(name)[..., 0] ** (1 + ("stderr" in name))).sum(0)
        self._first_drops.add(rows)
        self.scenarios += len(cell)

    def merge(self, other: Self) -> None:
        for prefix, own in self._sums.items():
            own.merge(other._sums[prefix])
        self._of_drops += other._of_drops
        self._first_drops.merge(other._first_drops)
        self.scenarios += other.scenarios

    def tables(self) -> dict[str, Any]:
        each = {f"{prefix}throughput_mbps": own.quantiles() for prefix, own in self._sums.items()}
        shares = np.tile(QUANTILES, (self._cases, 1))
        return {
            "overview": self.overview(),
            "summary": self.summary(),
            "quantiles": self._table({"quantile": shares} | each),
            "most_traffic_mbps": self._demand.most_mbps,
            "_first_drops": self._first_drops.table(),
        }

    def overview(self) -> pa.Table:
        """A row for each setting and level. docs/traffic.md explains the columns."""
        found: dict[str, np.ndarray] = {}
        for prefix, own in self._sums.items():
            mean = _Drops(*(own.cells / self.scenarios)[..., self._is_counted].mean(2))
            throughput, stderr = own.mean_throughput()
            edge, median = own.quantiles()[:, [len(QUANTILES) // 20, len(QUANTILES) // 2]].T
            figures = {
                "load": mean.load,
                "throughput_5_mbps": edge,
                "throughput_median_mbps": median,
                "throughput_mean_mbps": throughput,
                "stderr_mbps": stderr,
                "blocked": _ratio(mean.blocked, mean.offered),
                "uncovered": _ratio(mean.uncovered, mean.offered + mean.uncovered) + 0 * mean.load,
                "carried_mbps": mean.carried,
            } | self._energy(self._draw(own)[:, self._is_counted].mean(1), mean.carried)
            found |= {prefix + name: values for name, values in figures.items()}
        if self._plan.simulate:
            files, *means, variance = self._of_drops[1:] / self.scenarios
            found |= {"files": files * self.scenarios} | dict(
                zip(_OF_A_DROP[1:], means, strict=False)
            )
            # The drops are the exact model's own, so the error that counts is that of the slots.
            found["simulated_stderr_mbps"] = np.sqrt(variance / self.scenarios)
            found["difference"] = (
                _ratio(found["throughput_mean_mbps"], found["simulated_throughput_mean_mbps"]) - 1
            )
        return self._table(found)

    def summary(self) -> pa.Table:
        """A row for each setting, level and cell."""
        found = {"cell": np.tile(np.arange(len(self._is_counted)), (self._cases, 1))}
        for prefix, own in self._sums.items():
            mean = _Drops(*own.cells / self.scenarios)
            figures = {
                "load": mean.load,
                "throughput_mbps": _ratio(mean.carried, mean.active),
                "blocked": mean.blocked / np.maximum(mean.offered, 1e-300),
                "carried_mbps": mean.carried,
            } | self._energy(self._draw(own), mean.carried)
            found |= {prefix + name: values for name, values in figures.items()}
        table = self._table(found)
        return (
            table
            if self._about_cells is None
            else beside(table, self._about_cells.take(table["cell"]))
        )

    def _draw(self, own: _Sums) -> np.ndarray:
        """`[cases, C]`, in watts, or else as a share of the full draw."""
        load, (idle, full) = own.cells[0] / self.scenarios, self._demand.watts or (IDLE / FULL, 1.0)
        return np.asarray(draw_awake(load, 1, self._power_share, full, idle))

    def _energy(self, draw: np.ndarray, carried_mbps: np.ndarray) -> dict[str, np.ndarray]:
        if self._demand.watts is None:
            return {"draw": draw, "mbps_at_full_draw": _ratio(carried_mbps, draw)}
        return {"watts": draw, "kbit_a_joule": _ratio(1000 * carried_mbps, draw)}

    def _table(self, found: dict[str, np.ndarray]) -> pa.Table:
        """These columns, each `[cases, ...]`, after those of the settings and the levels."""
        levels, repeats = self._demand.traffic_mbps, next(iter(found.values()))[0].size
        columns: dict[str, Any] = {
            name: np.repeat(values, len(levels) * repeats)
            for name, values in self._plan.setting_values().items()
        }
        columns["traffic_mbps"] = np.tile(np.repeat(levels, repeats), len(self._plan.settings))
        measured = {
            name: pa.array(x.ravel(), mask=np.isnan(x).ravel()) for name, x in found.items()
        }
        return pa.table(columns | measured)

    def notes(self) -> tuple[str, ...]:
        levels, notes = np.array(self._demand.traffic_mbps * len(self._plan.settings)), []
        sums = _Drops(*np.fmax.reduce([own.cells for own in self._sums.values()]))
        if (is_over := sums.blocked > MOST_BLOCKED * sums.offered).any():
            level = levels[is_over.any(1)].min()
            cells, at_last = (
                np.flatnonzero(is_over[levels == x].any(0)) for x in (level, levels.max())
            )
            later = f". At {levels.max():g} Mbit/s, {len(at_last):,} do" * bool(
                level < levels.max()
            )
            notes.append(
                f"at {level:g} Mbit/s, these cells cannot carry their traffic, and turn away more "
                f"than {MOST_BLOCKED:.0%} of their files: {self._named(cells)}{later}"
            )
        if (
            share := np.nanmax(
                _ratio(sums.uncovered.sum(1), (sums.offered + sums.uncovered).sum(1))
            )
        ) > 0:
            notes.append(
                f"{share:.2%} of the traffic is at places that get under {LEAST_RATE} bit/s/Hz "
                "even alone. They count as uncovered, and the throughputs leave them out"
            )
        if (unsettled := self._of_drops[0] > 0).any():
            listed = ", ".join(f"{level:g}" for level in np.unique(levels[unsettled]))
            notes.append(f"in some drops at {listed} Mbit/s, {UNSETTLED}")
        if self._plan.simulate and (fewest := self._of_drops[1].min()) < _FEW_FILES:
            notes.append(f"a simulation finished only {fewest:.0f} files: raise --simulate")
        return tuple(notes)

    def _named(self, cells: np.ndarray) -> str:
        about, shown = self._about_cells, cells[:_MOST_NAMED]
        has_names = about is not None and "cell_name" in about.column_names
        names = (
            about["cell_name"].take(shown).to_pylist() if about and has_names else shown.tolist()
        )
        return ", ".join(map(str, names)) + f" and {len(cells) - len(shown):,} more" * (
            len(cells) > len(shown)
        )
