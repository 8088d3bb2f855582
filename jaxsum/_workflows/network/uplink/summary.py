"""The uplink's summary: the downlink's, with what the handsets send and what the cells hear."""

from typing import Any, Self

import numpy as np
import pyarrow as pa

from jaxsum._workflows.network.service import CarrierJob
from jaxsum._workflows.network.summary import FIGURES, NetworkTally

_MEANS = ("power_dbm", "at_full_power", "rise_db")


class UplinkTally(NetworkTally):
    """It also sums `_MEANS` over each cell's users."""

    def __init__(self, job: CarrierJob) -> None:
        super().__init__(job)
        self._is_counted = job.is_counted
        self._totals = np.zeros((1 + len(_MEANS), self._settings, self._cells))

    def add(self, rows: pa.Table) -> None:
        super().add(rows)
        setting = np.arange(len(rows)) // self._users % self._settings
        place = setting * self._cells + rows["cell"].to_numpy()
        columns = None, *(rows[name].to_numpy() for name in _MEANS)
        sums = [np.bincount(place, values, self._totals[0].size) for values in columns]
        self._totals += np.reshape(sums, self._totals.shape)

    def merge(self, other: Self) -> None:
        super().merge(other)
        self._totals += other._totals

    def tables(self) -> dict[str, Any]:
        tables, of_all = super().tables(), self._totals[..., self._is_counted].sum(2)
        on_the_first_row = np.where(np.arange(len(FIGURES)) == 0, 1, np.nan)
        for name, sums in (
            ("overview", of_all[..., None] * on_the_first_row),
            ("summary", self._totals),
        ):
            means = sums[1:] / np.where(sums[0] > 0, sums[0], np.nan)
            for column, own in zip(_MEANS, means.reshape(len(means), -1), strict=True):
                tables[name] = tables[name].append_column(column, pa.array(own, mask=np.isnan(own)))
        return tables
