"""A sweep's summary, built up chunk by chunk."""

import dataclasses

import numpy as np
import pyarrow as pa

from jaxsum._sweep.plan import Plan
from jaxsum._sweep.rows import measures

_BINS = 4096
_EDGES = {"alpha": np.linspace(0, 1, _BINS + 1), "rate": np.geomspace(1e-7, 1e3, _BINS + 1)}
_QUANTILES = np.linspace(0, 1, 201)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SweepResult:
    """What a sweep found."""

    summary: pa.Table
    """A row for each setting: the means over the scenarios of the rows' columns, under the same
    names, and `rate_std`. `simulated_stderr` is that of the mean. Null where there is no value."""
    quantiles: pa.Table | None
    """`alpha` and `rate` over the scenarios, at each `quantile` of each model, to within 0.0003
    and 0.6%. The rate is simulated where none is exact. None if SNR or α is swept."""
    rows: pa.Table | None
    """All rows, if `keep_rows` asked for them."""
    scenarios: int
    users: int
    absent_users: int
    """Over all scenarios."""
    best_alpha: bool
    """Whether α was searched for."""
    source: str
    """The input's name."""
    values: str
    """The unit that its numbers were taken in."""
    device: str
    notes: tuple[str, ...]
    """Choices made in reading the input, settings skipped, and any work that was resumed."""


class Tally:
    """Running sums for each setting."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._settings = plan, plan.settings
        self._count = 0
        self._means = {name: np.zeros(len(self._settings)) for name in [*measures(plan), "rate"]}
        self._scatter = np.zeros(len(self._settings))
        shape = len(self._settings) if plan.points == 1 else 0, _BINS
        self._histograms = {name: np.zeros(shape, np.int64) for name in _EDGES}

    def add(self, rows: pa.Table) -> None:
        """Count the rows of whole scenarios."""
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
        weight = more / (self._count + more)
        # Chan's update: a sum of squares would cancel where the rates hardly differ.
        shift = rate.mean(1) - self._means["rate"]
        self._scatter += more * rate.var(1) + self._count * weight * shift**2
        for name, mean in self._means.items():
            mean += weight * (values[name].mean(1) - mean)
        self._count += more
        for name, histograms in self._histograms.items():
            for histogram, column in zip(histograms, values[name], strict=False):
                histogram += _histogram(column[~np.isnan(column)], name)

    def summary(self) -> pa.Table:
        """See `SweepResult.summary`."""
        means = {name: mean for name, mean in self._means.items() if name != "rate"}
        if self._plan.simulate:
            means["simulated_stderr"] = np.sqrt(means["simulated_stderr"] / self._count)
        if self._plan.alpha:
            means["alpha"] = np.array([setting.alpha for setting in self._settings])
        means["rate_std"] = np.sqrt(self._scatter / self._count)
        names = *self._plan.model_columns, "snr_db"
        settings = {name: [getattr(x, name) for x in self._settings] for name in names}
        return pa.table(
            settings | {name: pa.array(x, mask=np.isnan(x)) for name, x in means.items()}
        )

    def quantiles(self) -> pa.Table | None:
        """See `SweepResult.quantiles`."""
        if self._plan.points > 1:
            return None
        columns = {
            name: np.repeat([getattr(x, name) for x in self._settings], len(_QUANTILES))
            for name in self._plan.model_columns
        }
        columns["quantile"] = np.tile(_QUANTILES, len(self._settings))
        for name, histograms in self._histograms.items():
            found = np.concatenate([_quantiles(counts, _EDGES[name]) for counts in histograms])
            columns[name] = pa.array(found, mask=np.isnan(found))
        return pa.table(columns)


def _histogram(values: np.ndarray, name: str) -> np.ndarray:
    low, high = _EDGES[name][[0, -1]]
    if name == "rate":
        values = np.log(np.maximum(values, low) / low) / np.log(high / low)
    return np.bincount(np.minimum((values * _BINS).astype(int), _BINS - 1), minlength=_BINS)


def _quantiles(counts: np.ndarray, edges: np.ndarray) -> np.ndarray:
    below = np.cumsum(counts)
    if below[-1] == 0:
        return np.full(len(_QUANTILES), np.nan)
    index = np.searchsorted(below, np.maximum(_QUANTILES * below[-1], 1))
    return np.asarray((edges[index] + edges[index + 1]) / 2)
