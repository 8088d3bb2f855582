"""A sweep's rows: one for each scenario and setting. These columns are a stored format."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from jaxsum._sweep.chunks import Chunk
from jaxsum._sweep.plan import Plan


@dataclasses.dataclass
class Results:
    """One model's values, a row each. None becomes nulls, if the plan has that column."""

    alpha: np.ndarray | None = None
    sum_rate: np.ndarray | None = None
    simulated_rate: np.ndarray | None = None
    simulated_stderr: np.ndarray | None = None
    jain_index: np.ndarray | None = None
    user_rates: np.ndarray | None = None
    covered: np.ndarray | None = None
    """`[rows, levels]`, the mean number of users served above each."""

    def column(self, name: str, plan: Plan) -> np.ndarray | None:
        """One of the `measures`."""
        if name not in (levels := coverage_columns(plan)):
            found: np.ndarray | None = getattr(self, name)
            return found
        return None if self.covered is None else self.covered[:, levels.index(name)]


def coverage_columns(plan: Plan) -> list[str]:
    """One for each level."""
    return [f"coverage_{level + 0:.15g}db" for level in plan.coverage_db or ()]


def measures(plan: Plan) -> list[str]:
    """The columns that hold results, each user's rate aside."""
    simulated = ["simulated_rate", "simulated_stderr"] if plan.simulate else []
    fairness = ["jain_index"] if plan.per_user else []
    return ["alpha", "sum_rate", *simulated, *coverage_columns(plan), *fairness]


def as_table(plan: Plan, chunk: Chunk, by_model: Sequence[Results]) -> pa.Table:
    """The rows by scenario, and within one in the order of `plan.settings`."""
    (count, users), settings = chunk.gains.shape, plan.settings
    scenario = np.repeat(np.arange(count), len(settings))
    setting = np.tile(np.arange(len(settings)), count)

    def interleaved(values: Sequence[np.ndarray | None]) -> pa.Array:
        null = np.full(count * plan.points, np.nan, plan.precision)
        parts = [(null if x is None else x).reshape(count, plan.points) for x in values]
        whole = np.hstack(parts).ravel()
        return pa.array(whole, mask=np.isnan(whole))

    columns = {"scenario": pa.array(chunk.start + scenario)}
    if chunk.labels is not None:
        columns["label"] = chunk.labels.take(scenario)
    for name in (*plan.setting_columns, *(["alpha"] if plan.alpha else [])):
        columns[name] = pa.array([getattr(x, name) for x in settings]).take(setting)
    for name in measures(plan):
        if name not in columns:
            columns[name] = interleaved([results.column(name, plan) for results in by_model])
    for k in range(users if plan.per_user else 0):
        rates = [x.user_rates[:, k] for x in by_model if x.user_rates is not None]
        columns[f"rate_user_{k + 1}"] = interleaved(rates)
    return pa.table(columns)
