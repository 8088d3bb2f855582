"""What a network is asked to carry. Each kind has its own job, and its own goal in a tuning."""

import abc
import dataclasses
from typing import Any, Self

import numpy as np
import pyarrow as pa

from jaxsum._network.tuning.problem import Problem
from jaxsum._runner.job import Job, Tally
from jaxsum._runner.runner import Running
from jaxsum._workflows.deployment import Deployment
from jaxsum._workflows.network.source import NetworkSource
from jaxsum._workflows.plan import Plan


class CarrierTally(Tally):
    """The running summary of one carrier."""

    @abc.abstractmethod
    def tables(self) -> dict[str, Any]:
        """The fields of `NetworkResult` that it fills."""

    @abc.abstractmethod
    def notes(self) -> tuple[str, ...]:
        """What its figures need said beside them."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class CarrierJob(Job):
    """The rows of one carrier's drops."""

    plan: Plan
    drops: int
    users: int
    about_cells: pa.Table | None
    """The columns that say which cell it is, a row each."""
    is_counted: np.ndarray
    """For each cell, whether the network's figures count it."""
    alphas: tuple[float, ...] | None
    """Each cell's tuned threshold."""
    on_channels: Deployment | None
    """If given, the simulation runs on its channels."""

    @staticmethod
    def shared(source: NetworkSource, plan: Plan, alphas: Any) -> dict[str, Any]:
        """These fields, for a source's drops."""
        drawn = {"plan": plan, "drops": source.drops, "users": source.users, "alphas": alphas}
        cells = {"about_cells": source.about_cells(), "is_counted": source.is_counted}
        return drawn | cells | {"on_channels": source.on_channels(plan)}

    @abc.abstractmethod
    def tally(self) -> CarrierTally:
        """A tally that has counted nothing yet."""

    @abc.abstractmethod
    def problem(self, full_buffers: Problem) -> Problem:
        """The tuning of these cells for what they carry, from that for full buffers."""

    def as_before(self, tuned: Self, alphas: tuple[float, ...]) -> Self:
        """This job of the untuned cells at these thresholds, to compare with the `tuned` one."""
        return dataclasses.replace(self, alphas=alphas)

    @abc.abstractmethod
    def simulated_rates(self, rows: pa.Table) -> np.ndarray:
        """`[drops, n]`, the simulated rates whose generalised mean a tuning should have raised."""


class Service(abc.ABC):
    """A kind of job, as the keywords ask for it."""

    usual_scheme = "mus"
    """The scheme for a file of gains, unless one is given or tuned."""

    @abc.abstractmethod
    def job(
        self,
        source: NetworkSource,
        plan: Plan,
        loads: tuple[float, ...],
        running: Running,
        alphas: tuple[float, ...] | None = None,
        untuned: NetworkSource | None = None,
    ) -> CarrierJob:
        """Raises if it cannot be done. After a tuning, `untuned` is the source as it was."""

    def described(self) -> list[Any]:
        """What a tuning depends on besides the source and the plan, for a folder's manifest."""
        return []
