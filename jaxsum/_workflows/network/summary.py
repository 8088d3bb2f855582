"""A network's summary: each cell's means, and the distribution of the users' rates."""

import dataclasses
import math
from typing import Any, Self

import numpy as np
import pyarrow as pa

from jaxsum._reading.places import Places
from jaxsum._runner.job import Tally
from jaxsum._workflows.deployment import Deployment
from jaxsum._workflows.histograms import BINS, QUANTILES, histogram, quantiles
from jaxsum._workflows.network.tuning import Estimate, Tuning
from jaxsum._workflows.panels import Fit
from jaxsum._workflows.plan import Plan, with_throughput

_MOST_RATES_KEPT = 1 << 22
FIGURES = ("mean cell", "5% user", "median user", "95% user")
_PERCENTILES = (0.05, 0.5, 0.95)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NetworkResult:
    """What `network` found."""

    overview: pa.Table
    """For each setting, the `rate` of each `figure`: the mean cell, the 5%, median and 95% user.
    Its `stderr` is over the drops. A simulation on channels adds `simulated_rate`,
    `simulated_stderr`, and the exact rate's relative `difference` from it."""
    summary: pa.Table
    """A row for each setting and cell, with the means over the drops of its `users`, `cell_alpha`
    and `cell_rate`. The mean of α leaves out the drops in which the cell is empty."""
    quantiles: pa.Table
    """The users' `rate` at each `quantile`, for each setting."""
    rows: pa.Table | None
    """A row for each drop, setting and user, if `keep_rows` asked for them."""
    drops: int
    users: int
    cells: int
    best_alpha: bool
    """Whether α was searched for."""
    source: str
    """The input's name."""
    values: str
    """The unit that its numbers were taken in."""
    device: str
    notes: tuple[str, ...]
    """Choices made in reading the input, settings skipped, and any work that was resumed."""
    tuning: Tuning | None = None
    """With `tune`, the rates before and after. Everything else is then that of the tuned cells."""
    settings: pa.Table | None = None
    """With `tune`, a row for each cell, as `tuned_out` holds them."""
    fit: Fit | None = None
    """With `array`, the `dimensions` and `layer_gains` that its channels showed."""
    simulated_gain: Estimate | None = None
    """With `tune`, `array` and `simulate`: the tuning's gain on the channels, and its `stderr`."""
    _deployment: Deployment | None = dataclasses.field(repr=False)
    _first_drop: pa.Table = dataclasses.field(repr=False)
    _places: Places = dataclasses.field(repr=False)


class _Rates:
    """One column of the users' rates. It keeps them where they are few, for exact quantiles."""

    def __init__(self, settings: int, cells: int, keeps_all: bool) -> None:
        self.kept: list[np.ndarray] | None = [] if keeps_all else None
        self.counts = np.zeros((0 if keeps_all else settings, BINS), np.int64)
        self.by_cell = np.zeros((settings, cells))
        self.moments = np.zeros((2, len(FIGURES), settings))
        """The sums over the drops of each drop's own figures, and of their squares."""

    def add(self, rates: np.ndarray, by_cell: np.ndarray) -> None:
        """`[drops, settings, U]` and `[drops, settings, C]`."""
        by_setting = rates.swapaxes(0, 1).reshape(rates.shape[1], -1)
        if self.kept is not None:
            self.kept.append(by_setting)
        for counts, own in zip(self.counts, by_setting, strict=False):
            counts += histogram(own.astype(float), "rate")
        self.by_cell += by_cell.sum(0)
        figures = np.stack([by_cell.mean(2), *np.quantile(rates, _PERCENTILES, axis=2)], 1)
        self.moments += figures.sum(0), (figures**2).sum(0)

    def merge(self, other: Self) -> None:
        self.counts += other.counts
        self.by_cell += other.by_cell
        self.moments += other.moments
        if self.kept is not None:
            self.kept += other.kept or []

    def quantiles(self) -> np.ndarray:
        """`[settings, QUANTILES]`."""
        if self.kept is None:
            return np.array([quantiles(counts, "rate") for counts in self.counts])
        return np.asarray(np.quantile(np.hstack(self.kept), QUANTILES, axis=1).T)

    def figures(self, drops: int) -> tuple[np.ndarray, np.ndarray]:
        """The `FIGURES` and their standard errors over the drops, both `[settings, 4]`."""
        mean, square = self.moments / drops
        stderr = np.sqrt(np.maximum(square - mean**2, 0) / (drops - 1 or np.nan))
        places = np.rint(np.multiply(_PERCENTILES, len(QUANTILES) - 1)).astype(int)
        return np.column_stack([mean[0], self.quantiles()[:, places]]), stderr.T


class NetworkTally(Tally):
    """Running sums for each setting and cell."""

    def __init__(self, plan: Plan, cells: int, users: int, drops: int, is_simulated: bool) -> None:
        self._plan, self._users, self._cells = plan, users, cells
        self._settings = len(plan.settings)
        keeps_all = drops * users * self._settings <= _MOST_RATES_KEPT
        self._rates = {
            prefix: _Rates(self._settings, cells, keeps_all)
            for prefix in ("", "simulated_")[: 1 + is_simulated]
        }
        self._sums = np.zeros((3, self._settings, cells))
        self.first_drop: pa.Table | None = None

    def add(self, rows: pa.Table) -> None:
        shape = len(rows) // (self._settings * self._users), self._settings
        place = np.arange(len(rows)) // self._users * self._cells + rows["cell"].to_numpy()

        def by_cell(values: np.ndarray | None) -> np.ndarray:
            return np.bincount(place, values, math.prod(shape) * self._cells).reshape(*shape, -1)

        users, alphas = by_cell(None), by_cell(rows["alpha"].to_numpy())
        self._sums += np.sum([users, users > 0, alphas / np.maximum(users, 1)], 1)
        for prefix, own in self._rates.items():
            rates = rows[f"{prefix}rate"].to_numpy()
            own.add(rates.reshape(*shape, -1), by_cell(rates))
        if rows["scenario"][0].as_py() == 0:
            self.first_drop = rows.take(np.arange(self._users))
        self.scenarios += shape[0]

    def merge(self, other: Self) -> None:
        self._sums += other._sums
        for prefix, own in self._rates.items():
            own.merge(other._rates[prefix])
        self.first_drop = self.first_drop or other.first_drop
        self.scenarios += other.scenarios

    def overview(self) -> pa.Table:
        """See `NetworkResult.overview`."""
        found: dict[str, Any] = {"figure": list(FIGURES) * self._settings}
        for prefix, own in self._rates.items():
            rates, stderr = (x.ravel() for x in own.figures(self.scenarios))
            found[f"{prefix}rate"] = rates
            found[f"{prefix}stderr"] = pa.array(stderr, mask=np.isnan(stderr))
        if (truth := found.get("simulated_rate")) is not None:
            error = found["rate"] / np.where(truth > 0, truth, np.nan) - 1
            found["difference"] = pa.array(error, mask=np.isnan(error))
        return self._table(len(FIGURES), found, "rate")

    def summary(self) -> pa.Table:
        """See `NetworkResult.summary`."""
        users, occupied, alphas = self._sums.reshape(3, -1)
        alpha = alphas / np.where(occupied > 0, occupied, np.nan)
        found = {
            "cell": np.tile(np.arange(self._cells), self._settings),
            "users": users / self.scenarios,
            "cell_alpha": pa.array(alpha, mask=np.isnan(alpha)),
        }
        for prefix, own in self._rates.items():
            found[f"{prefix}cell_rate"] = own.by_cell.ravel() / self.scenarios
        return self._table(self._cells, found, "cell_rate")

    def quantiles(self) -> pa.Table:
        """See `NetworkResult.quantiles`."""
        found = {f"{prefix}rate": x.quantiles().ravel() for prefix, x in self._rates.items()}
        shares = {"quantile": np.tile(QUANTILES, self._settings)}
        return self._table(len(QUANTILES), shares | found, "rate")

    def _table(self, repeats: int, found: dict[str, Any], rate: str) -> pa.Table:
        """These columns, after those of the settings, and with each `rate` in Mbit/s too."""
        names = *self._plan.setting_columns, *(["alpha"] if self._plan.alpha else [])
        settings = self._plan.settings
        columns = {name: np.repeat([getattr(x, name) for x in settings], repeats) for name in names}
        rates = (f"{prefix}{rate}" for prefix in self._rates)
        return with_throughput(pa.table(columns | found), self._plan, *rates)
