"""A network's summary: each cell's means, and the distribution of the users' rates."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from jaxsum._model.choices import check_count
from jaxsum._network.fit import Fit
from jaxsum._network.tuning.ascent import Estimate, Tuning
from jaxsum._propagation.layouts import Layout, Users
from jaxsum._runner.tables import beside
from jaxsum._workflows.histograms import BINS, QUANTILES, histogram, quantiles
from jaxsum._workflows.network import pairing
from jaxsum._workflows.network.service import CarrierJob, CarrierTally, FirstDrops
from jaxsum._workflows.network.source import NetworkSource
from jaxsum._workflows.throughput import with_throughput

_MOST_RATES_KEPT = 1 << 22
FIGURES = ("mean cell", "5% user", "median user", "95% user")
_PERCENTILES = (0.05, 0.5, 0.95)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NetworkResult:
    """What `network` found. Under traffic, its tables have the columns of docs/traffic.md."""

    overview: pa.Table
    """For each setting, the `rate` of each `figure`: the mean cell, the 5%, median and 95% user.
    Its `stderr` is over the drops. A simulation on channels adds `simulated_rate`,
    `simulated_stderr`, and the exact rate's relative `difference` from it, which is null where a
    setting has no exact rate, and `rate` is the simulated one. Here and in `quantiles`,
    cells that `summary` marks `is_outer` are left out, if three or more others remain."""
    summary: pa.Table
    """A row for each setting and cell, with the means over the drops of its `users`, `cell_alpha`
    and `cell_rate`. The mean of α leaves out the drops in which the cell is empty."""
    quantiles: pa.Table
    """The users' `rate` at each `quantile`, for each setting."""
    paired: pa.Table | None = None
    """With a policy among the schemes, for each setting and `figure`: the mean over the drops of
    the `simulated_rate`, its `lead` over the first policy's, and the paired `lead_stderr`."""
    most_traffic_mbps: float | None = None
    """With `target_mbps`, the most traffic a cell at which the 5% user still gets that much."""
    rows: pa.Table | None
    """A row for each drop, setting and user, if `keep_rows` asked for them."""
    drops: int
    """The number of drops."""
    users: int
    """The number of users in a drop."""
    cells: int
    """The number of cells."""
    best_alpha: bool
    """Whether α was searched for."""
    source: str
    """The input's name."""
    values: str
    """The unit that its numbers were taken in."""
    device: str
    """The devices that did the work."""
    notes: tuple[str, ...]
    """Choices made in reading the input, the model's caveats, and any work that was resumed."""
    tuning: Tuning | None = None
    """With `tune`, the rates before and after. Everything else is then that of the tuned cells."""
    settings: pa.Table | None = None
    """With `tune`, a row for each cell, as `tuned_out` holds them."""
    fit: Fit | None = None
    """With `array`, the `dimensions` and `layer_gains` that its channels showed."""
    simulated_gain: Estimate | None = None
    """With `tune`, `array` and `simulate`: the tuning's gain on the channels, and its `stderr`."""
    carriers: Mapping[float, "NetworkResult"] = dataclasses.field(default_factory=dict, repr=False)
    """Where the sites have several, each carrier's own result by its MHz, with any tuning or fit.
    The tables then hold them all, by `carrier_mhz`. That is null in the overview's total."""
    deployments: Sequence["NetworkResult"] = dataclasses.field(default=(), repr=False)
    """In a sweep over deployments, each one's own result, with its fit and its drops. The tables
    then hold them all, with a column for each flag that varies."""
    _swept: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    _source: NetworkSource = dataclasses.field(repr=False)
    _untuned: "NetworkResult | None" = dataclasses.field(default=None, repr=False)
    _first_drops: pa.Table = dataclasses.field(repr=False)

    def drop(self, index: int = 0) -> tuple[Layout, Users]:
        """A scenario's layout, as tuned, and the users of one drop, for `cellular.links`."""
        if self.carriers:
            raise ValueError("each carrier has its own drops: pick one from the result's carriers")
        if self.deployments:
            raise ValueError("each deployment has its own layout: pick one from deployments")
        return self._source.drop(check_count("index", index, 0, self.drops - 1))

    @property
    def _has_traffic(self) -> bool:
        return "traffic_mbps" in self.overview.column_names


class _Rates:
    """One column of the users' rates under one setting. Few are all kept, for exact quantiles."""

    def __init__(self, is_counted: np.ndarray, keeps_all: bool) -> None:
        self._is_counted = is_counted
        self.kept: list[np.ndarray] | None = [] if keeps_all else None
        self.counts = np.zeros(0 if keeps_all else BINS, np.int64)
        self.by_cell = np.zeros(len(is_counted))
        self.moments = np.zeros((3, len(FIGURES)))
        """The sums over the drops of the powers 0, 1 and 2 of each drop's own figures."""

    def add(self, rates: np.ndarray, cell: np.ndarray, by_cell: np.ndarray) -> None:
        """The users' rates and cells, `[drops, U]`, and the cells' rates, `[drops, C]`."""
        is_counted = self._is_counted[cell]
        if self.kept is None:
            self.counts += histogram(rates[is_counted].astype(float), "rate")
        else:
            self.kept.append(rates[is_counted])
        self.by_cell += by_cell.sum(0)
        if is_counted.all():
            of_users = np.quantile(rates, _PERCENTILES, axis=1).T
        else:
            of_users = np.array(
                [
                    _quantiles(of_drop[counted], _PERCENTILES)
                    for of_drop, counted in zip(rates, is_counted, strict=True)
                ]
            )
        figures = np.column_stack([by_cell[:, self._is_counted].mean(1), of_users])
        self.moments += np.nansum([~np.isnan(figures), figures, figures**2], 1)

    def merge(self, other: Self) -> None:
        self.counts += other.counts
        self.by_cell += other.by_cell
        self.moments += other.moments
        if self.kept is not None:
            self.kept += other.kept or []

    def quantiles(self) -> np.ndarray:
        """The users' rates at `QUANTILES`."""
        if self.kept is None:
            return quantiles(self.counts, "rate")
        return _quantiles(np.concatenate(self.kept), QUANTILES)

    def figures(self) -> np.ndarray:
        """The `FIGURES`, and their standard errors over the drops."""
        drops = self.moments[0]
        mean, square = self.moments[1:] / np.maximum(drops, 1)
        stderr = np.sqrt(np.maximum(square - mean**2, 0) / np.where(drops > 1, drops - 1, np.nan))
        places = np.rint(np.multiply(_PERCENTILES, len(QUANTILES) - 1)).astype(int)
        return np.stack([np.append(mean[0], self.quantiles()[places]), stderr])


def _quantiles(rates: np.ndarray, shares: Any) -> np.ndarray:
    return np.asarray(np.quantile(rates, shares) if len(rates) else np.full(len(shares), np.nan))


class NetworkTally(CarrierTally):
    """Running sums for each setting and cell."""

    def __init__(self, job: CarrierJob) -> None:
        plan, is_counted, users = job.plan, job.is_counted, job.users
        self._plan, self._users, self._cells = plan, users, len(is_counted)
        self._settings, self._about_cells = len(plan.settings), job.about_cells
        keeps_all = job.drops * job.variants * users * self._settings <= _MOST_RATES_KEPT
        self._rates = {
            prefix: [_Rates(is_counted, keeps_all) for _ in plan.settings]
            for prefix in ("", "simulated_")[: 1 + job.is_simulated]
        }
        self._sums = np.zeros((3, self._settings, self._cells))
        self._is_exact = np.ones(self._settings, bool)
        self._first_drops = FirstDrops(job)
        self._paired = pairing.PairedFigures(plan, is_counted)

    def add(self, rows: pa.Table) -> None:
        shape = len(rows) // (self._settings * self._users), self._settings
        cell = rows["cell"].to_numpy()
        place = np.arange(len(rows)) // self._users * self._cells + cell

        def by_cell(values: np.ndarray | None) -> np.ndarray:
            return np.bincount(place, values, math.prod(shape) * self._cells).reshape(*shape, -1)

        users, alphas = by_cell(None), by_cell(rows["alpha"].to_numpy())
        self._sums += np.sum([users, users > 0, alphas / np.maximum(users, 1)], 1)
        self._is_exact &= rows["cell_rate"].is_valid().to_numpy().reshape(*shape, -1).all((0, 2))
        for prefix, by_setting in self._rates.items():
            rates = rows[f"{prefix}rate"].to_numpy()
            parts = rates.reshape(*shape, -1), cell.reshape(*shape, -1), by_cell(rates)
            for k, own in enumerate(by_setting):
                own.add(*(part[:, k] for part in parts))
        if self._plan.policies:
            self._paired.add(*parts[:2])
        self._first_drops.add(rows)
        self.scenarios += shape[0]

    def merge(self, other: Self) -> None:
        self._sums += other._sums
        self._is_exact &= other._is_exact
        for prefix, by_setting in self._rates.items():
            for own, theirs in zip(by_setting, other._rates[prefix], strict=True):
                own.merge(theirs)
        self._paired.merge(other._paired)
        self._first_drops.merge(other._first_drops)
        self.scenarios += other.scenarios

    def tables(self) -> dict[str, Any]:
        return {
            "overview": self.overview(),
            "summary": self.summary(self._about_cells),
            "quantiles": self.quantiles(),
            "paired": self.paired(),
            "_first_drops": self._first_drops.table(),
        }

    def notes(self) -> tuple[str, ...]:
        starves = (
            "mus serves the strongest users, so the 5% user gets next to 0. --scheme cus is fair"
        )
        return (starves,) * ("mus" in self._plan.scheme)

    def overview(self) -> pa.Table:
        """See `NetworkResult.overview`."""
        found: dict[str, Any] = {"figure": list(FIGURES) * self._settings}
        for prefix, by_setting in self._rates.items():
            rates, stderr = np.hstack([tally.figures() for tally in by_setting])
            found[f"{prefix}rate"] = rates
            found[f"{prefix}stderr"] = pa.array(stderr, mask=np.isnan(stderr))
        if (truth := found.get("simulated_rate")) is not None:
            is_measured = (truth > 0) & self._is_exact.repeat(len(FIGURES))
            error = found["rate"] / np.where(is_measured, truth, np.nan) - 1
            found["difference"] = pa.array(error, mask=np.isnan(error))
        return self._table(len(FIGURES), found, "rate")

    def paired(self) -> pa.Table | None:
        """See `NetworkResult.paired`."""
        return (
            self._table(len(pairing.FIGURES), self._paired.columns())
            if self._plan.policies
            else None
        )

    def summary(self, about_cells: pa.Table | None) -> pa.Table:
        """See `NetworkResult.summary`."""
        users, occupied, alphas = self._sums.reshape(3, -1)
        alpha = alphas / np.where(occupied > 0, occupied, np.nan)
        found = {
            "cell": np.tile(np.arange(self._cells), self._settings),
            "users": users / self.scenarios,
            "cell_alpha": pa.array(alpha, mask=np.isnan(alpha)),
        }
        for prefix, own in self._rates.items():
            found[f"{prefix}cell_rate"] = (
                np.hstack([tally.by_cell for tally in own]) / self.scenarios
            )
        table = self._table(self._cells, found, "cell_rate")
        return table if about_cells is None else beside(table, about_cells.take(table["cell"]))

    def quantiles(self) -> pa.Table:
        """The users' rates at `QUANTILES`."""
        found = {
            f"{prefix}rate": np.hstack([tally.quantiles() for tally in own])
            for prefix, own in self._rates.items()
        }
        shares = {"quantile": np.tile(QUANTILES, self._settings)}
        return self._table(len(QUANTILES), shares | found, "rate")

    def _table(self, repeats: int, found: dict[str, Any], rate: str = "") -> pa.Table:
        """These columns, after those of the settings, and with each `rate` in Mbit/s too."""
        columns = {name: np.repeat(x, repeats) for name, x in self._plan.setting_values().items()}
        rates = (f"{prefix}{rate}" for prefix in self._rates if rate)
        return with_throughput(pa.table(columns | found), self._plan, *rates)
