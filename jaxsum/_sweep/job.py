"""What the runner needs to know of a command's work. All of it can travel to a worker."""

import abc
import dataclasses
from typing import Any, Self

import pyarrow as pa

from jaxsum._sweep.chunks import Chunk
from jaxsum._sweep.plan import Plan


class Tally(abc.ABC):
    """A summary that is built up chunk by chunk, in any order."""

    scenarios = 0

    @abc.abstractmethod
    def add(self, rows: pa.Table) -> None:
        """Count the rows of whole scenarios."""

    @abc.abstractmethod
    def merge(self, other: Self) -> None:
        """Count all that `other` has counted."""


@dataclasses.dataclass(frozen=True)
class Job(abc.ABC):
    """From scenarios to rows."""

    plan: Plan

    @property
    @abc.abstractmethod
    def rows_per_scenario(self) -> int:
        """The same for every scenario."""

    @abc.abstractmethod
    def chunk_size(self, devices: Any) -> int:
        """Scenarios that make seconds of work, and a few megabytes of rows a model."""

    @abc.abstractmethod
    def work(self, scenarios: int) -> int:
        """Of so many, as `Devices` counts it."""

    @abc.abstractmethod
    def rows(self, devices: Any, size: int, chunk: Chunk) -> pa.Table:
        """Those of a chunk, among chunks of up to `size` scenarios."""

    @abc.abstractmethod
    def tally(self) -> Tally:
        """An empty one."""

    def as_stored(self) -> dict[str, Any]:
        """A manifest's `settings`."""
        return self.plan.as_stored()

    def for_an_early_folder(self) -> Self:
        """The job whose rows match the parts in a folder that has no `exact_max_users`."""
        return self
