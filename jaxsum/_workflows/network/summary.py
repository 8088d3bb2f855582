"""A network's summary: each cell's means, and the distribution of the users' rates."""

import dataclasses
from typing import Self

import numpy as np
import pyarrow as pa

from jaxsum._reading.places import Places
from jaxsum._runner.job import Tally
from jaxsum._workflows.histograms import BINS, QUANTILES, histogram, quantiles
from jaxsum._workflows.network.tuning import Tuning
from jaxsum._workflows.plan import Plan, with_throughput
from jaxsum._workflows.scenarios import Deployment

_MOST_RATES_KEPT = 1 << 22


@dataclasses.dataclass(frozen=True, kw_only=True)
class NetworkResult:
    """What `network` found."""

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
    _deployment: Deployment | None = dataclasses.field(repr=False)
    _first_drop: pa.Table = dataclasses.field(repr=False)
    _places: Places = dataclasses.field(repr=False)


class NetworkTally(Tally):
    """Keeps the rates themselves where they are few, so that their quantiles are exact."""

    def __init__(self, plan: Plan, cells: int, users: int, drops: int) -> None:
        self._plan, self._users, self._cells = plan, users, cells
        self._settings = len(plan.settings)
        self._keeps_rates = drops * users * self._settings <= _MOST_RATES_KEPT
        self._rates: list[np.ndarray] = []
        self._counts = np.zeros((0 if self._keeps_rates else self._settings, BINS), np.int64)
        self._sums = np.zeros((4, self._settings * cells))
        self.first_drop: pa.Table | None = None

    def add(self, rows: pa.Table) -> None:
        cell, alpha, rate = (rows[x].to_numpy() for x in ("cell", "alpha", "rate"))
        drops, width = len(rows) // (self._settings * self._users), self._sums.shape[1]
        place = np.arange(len(rows)) // self._users * self._cells + cell
        users, alphas, rates = (
            np.bincount(place, x, drops * width).reshape(drops, width) for x in (None, alpha, rate)
        )
        self._sums += np.sum([users, users > 0, alphas / np.maximum(users, 1), rates], 1)
        by_setting = (
            rate.reshape(drops, self._settings, -1).swapaxes(0, 1).reshape(self._settings, -1)
        )
        self._rates += [by_setting] * self._keeps_rates
        for counts, own in zip(self._counts, by_setting, strict=False):
            counts += histogram(own.astype(float), "rate")
        if rows["scenario"][0].as_py() == 0:
            self.first_drop = rows.take(np.arange(self._users))
        self.scenarios += drops

    def merge(self, other: Self) -> None:
        self._sums += other._sums
        self._counts += other._counts
        self._rates += other._rates
        self.first_drop = self.first_drop or other.first_drop
        self.scenarios += other.scenarios

    def summary(self) -> pa.Table:
        """See `NetworkResult.summary`."""
        users, occupied, alphas, rates = self._sums
        alpha = alphas / np.where(occupied > 0, occupied, np.nan)
        found = {
            "cell": np.tile(np.arange(self._cells), self._settings),
            "users": users / self.scenarios,
            "cell_alpha": pa.array(alpha, mask=np.isnan(alpha)),
            "cell_rate": rates / self.scenarios,
        }
        table = pa.table(self._setting_columns(self._cells) | found)
        return with_throughput(table, self._plan, "cell_rate")

    def quantiles(self) -> pa.Table:
        """See `NetworkResult.quantiles`."""
        if self._keeps_rates:
            rates = np.quantile(np.hstack(self._rates), QUANTILES, axis=1).T
        else:
            rates = np.array([quantiles(counts, "rate") for counts in self._counts])
        found = {"quantile": np.tile(QUANTILES, self._settings), "rate": rates.ravel()}
        table = pa.table(self._setting_columns(len(QUANTILES)) | found)
        return with_throughput(table, self._plan, "rate")

    def _setting_columns(self, repeats: int) -> dict[str, np.ndarray]:
        names = *self._plan.setting_columns, *(["alpha"] if self._plan.alpha else [])
        settings = self._plan.settings
        return {name: np.repeat([getattr(x, name) for x in settings], repeats) for name in names}
