"""A sweep's summary, built up chunk by chunk."""

import dataclasses
from typing import Self

import numpy as np
import pyarrow as pa

from jaxsum._runner.job import Tally
from jaxsum._workflows.evaluation import measures
from jaxsum._workflows.histograms import BINS, EDGES, QUANTILES, histogram, quantiles
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.throughput import with_throughput


@dataclasses.dataclass(frozen=True, kw_only=True)
class SweepResult:
    """What a sweep found."""

    summary: pa.Table
    """A row for each setting: the means over the scenarios of the rows' columns, under the same
    names, and `rate_std`. `simulated_stderr` is that of the mean. Null where there is no value."""
    quantiles: pa.Table | None
    """`alpha` and `rate` over the scenarios, at each `quantile` of each model, to within 0.0003
    and 0.6%. The rate is simulated where none is exact. None if SNR, α or error is swept."""
    rows: pa.Table | None
    """All rows, if `keep_rows` asked for them."""
    scenarios: int
    """The number of scenarios."""
    users: int
    """The most users in one scenario."""
    absent_users: int
    """The number of absent users, in all scenarios together."""
    best_alpha: bool
    """Whether α was searched for."""
    source: str
    """The input's name."""
    values: str
    """The unit that its numbers were taken in."""
    device: str
    """The devices that did the work."""
    notes: tuple[str, ...]
    """Choices made in reading the input, settings skipped, and any work that was resumed."""


class SweepTally(Tally):
    """Running sums for each setting."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._settings = plan, plan.settings
        self._means = {name: np.zeros(len(self._settings)) for name in [*measures(plan), "rate"]}
        self._scatter = np.zeros(len(self._settings))
        shape = len(self._settings) if plan.points == 1 else 0, BINS
        self._histograms = {name: np.zeros(shape, np.int64) for name in EDGES}

    def add(self, rows: pa.Table) -> None:
        values = {
            name: np.ascontiguousarray(
                rows[name].to_numpy().reshape(-1, len(self._settings)).T, float
            )
            for name in measures(self._plan)
        }
        rate = values["sum_rate"]
        if self._plan.simulate:
            rate = np.where(np.isnan(rate), values["simulated_rate"], rate)
            values["simulated_stderr"] = values["simulated_stderr"] ** 2
        values["rate"], more = rate, rate.shape[1]
        self._absorb(
            more, {name: column.mean(1) for name, column in values.items()}, more * rate.var(1)
        )
        for name, histograms in self._histograms.items():
            for counts, column in zip(histograms, values[name], strict=False):
                counts += histogram(column[~np.isnan(column)], name)

    def merge(self, other: Self) -> None:
        if other.scenarios:
            self._absorb(other.scenarios, other._means, other._scatter)
            for name, histograms in self._histograms.items():
                histograms += other._histograms[name]

    def _absorb(self, count: int, means: dict[str, np.ndarray], scatter: np.ndarray) -> None:
        """Chan's update: a sum of squares would cancel where the rates hardly differ."""
        weight = count / (self.scenarios + count)
        self._scatter += (
            scatter + self.scenarios * weight * (means["rate"] - self._means["rate"]) ** 2
        )
        for name, mean in self._means.items():
            mean += weight * (means[name] - mean)
        self.scenarios += count

    def summary(self) -> pa.Table:
        """See `SweepResult.summary`."""
        means = {name: mean for name, mean in self._means.items() if name != "rate"}
        if self._plan.simulate:
            means["simulated_stderr"] = np.sqrt(means["simulated_stderr"] / self.scenarios)
        if self._plan.alpha:
            means["alpha"] = np.array([setting.alpha for setting in self._settings])
        means["rate_std"] = np.sqrt(self._scatter / self.scenarios)
        names = self._plan.setting_columns
        settings = {name: [getattr(setting, name) for setting in self._settings] for name in names}
        summary = pa.table(
            settings
            | {name: pa.array(column, mask=np.isnan(column)) for name, column in means.items()}
        )
        return with_throughput(summary, self._plan, "sum_rate")

    def quantiles(self) -> pa.Table | None:
        """See `SweepResult.quantiles`."""
        if self._plan.points > 1:
            return None
        columns = {
            name: np.repeat([getattr(setting, name) for setting in self._settings], len(QUANTILES))
            for name in self._plan.model_columns
        }
        columns["quantile"] = np.tile(QUANTILES, len(self._settings))
        for name, histograms in self._histograms.items():
            found = np.concatenate([quantiles(counts, name) for counts in histograms])
            columns[name] = pa.array(found, mask=np.isnan(found))
        return pa.table(columns)
