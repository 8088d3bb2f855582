"""Each simulated scheduler against the first policy, on the same drops and channels."""

from typing import Any, Self

import numpy as np
import pyarrow as pa

from jaxsum._network.objective import LEAST_SHARE
from jaxsum._workflows.plan import Plan

FIGURES = ("mean cell", "geometric mean user", "5% user", "median user")


class PairedFigures:
    """Each drop's `FIGURES` under each setting. Simulated drops are few, so all are kept."""

    def __init__(self, plan: Plan, is_counted: np.ndarray) -> None:
        self._plan, self._is_counted = plan, is_counted
        self._by_drop: list[np.ndarray] = []

    def add(self, rates: np.ndarray, cell: np.ndarray) -> None:
        """The users' simulated rates and their cells, both `[drops, settings, U]`."""
        for of_drop, is_counted in zip(rates, self._is_counted[cell[:, 0]], strict=True):
            if is_counted.any():
                own = of_drop[:, is_counted].astype(float)
                # As in `mean_rate`, one user with nothing must not make the mean 0.
                floor = np.maximum(LEAST_SHARE * own.mean(1, keepdims=True), 1e-30)
                geometric = np.exp(np.log(np.maximum(own, floor)).mean(1))
                cells, users = own.sum(1) / self._is_counted.sum(), np.quantile(own, (0.05, 0.5), 1)
                self._by_drop.append(np.column_stack([cells, geometric, *users]))

    def merge(self, other: Self) -> None:
        """Take in another's drops."""
        self._by_drop += other._by_drop

    def columns(self) -> dict[str, Any]:
        """By setting and figure: the mean over the drops, and its lead over the first policy's."""
        plan, figures = self._plan, np.array(self._by_drop)
        first = next(iter(plan.policies))
        place = {own[2:]: k for k, own in enumerate(plan.settings) if own.scheme == first}
        leads = figures - figures[:, [place[own[2:]] for own in plan.settings]]
        drops = len(leads)
        stderr = leads.std(0, ddof=1).ravel() / np.sqrt(drops) if drops > 1 else None
        return {
            "figure": list(FIGURES) * len(plan.settings),
            "simulated_rate": figures.mean(0).ravel(),
            "lead": leads.mean(0).ravel(),
            "lead_stderr": pa.nulls(leads[0].size, pa.float64()) if stderr is None else stderr,
        }
