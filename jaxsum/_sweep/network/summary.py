"""A network's summary: each cell's means, and the distribution of the users' rates."""

from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from jaxsum._sweep.histograms import BINS, QUANTILES, histogram, quantiles
from jaxsum._sweep.job import Tally
from jaxsum._sweep.network.source import Places
from jaxsum._sweep.plan import Plan

_MOST_RATES_KEPT = 1 << 22


class NetworkResult(NamedTuple):
    """What `jaxsum network` found."""

    cells: pa.Table
    """For each setting and cell, means over the drops. That of α leaves out an empty cell."""
    quantiles: pa.Table
    """Of the users' rates, for each setting."""
    first_drop: pa.Table
    """Its rows under the first setting."""
    places: Places
    drops: int
    users: int
    best_alpha: bool
    source: str
    values: str
    device: str
    notes: tuple[str, ...]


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

    def cells(self) -> pa.Table:
        """See `NetworkResult.cells`."""
        users, occupied, alphas, rates = self._sums
        alpha = alphas / np.where(occupied > 0, occupied, np.nan)
        found = {
            "cell": np.tile(np.arange(self._cells), self._settings),
            "users": users / self.scenarios,
            "cell_alpha": pa.array(alpha, mask=np.isnan(alpha)),
            "cell_rate": rates / self.scenarios,
        }
        return pa.table(self._setting_columns(self._cells) | found)

    def quantiles(self) -> pa.Table:
        """See `NetworkResult.quantiles`."""
        if self._keeps_rates:
            rates = np.quantile(np.hstack(self._rates), QUANTILES, axis=1).T
        else:
            rates = np.array([quantiles(counts, "rate") for counts in self._counts])
        found = {"quantile": np.tile(QUANTILES, self._settings), "rate": rates.ravel()}
        return pa.table(self._setting_columns(len(QUANTILES)) | found)

    def _setting_columns(self, repeats: int) -> dict[str, np.ndarray]:
        names = *self._plan.setting_columns, *(["alpha"] if self._plan.alpha else [])
        settings = self._plan.settings
        return {name: np.repeat([getattr(x, name) for x in settings], repeats) for name in names}
