"""What a network is asked to carry. Each kind has its own job, and its own goal in a tuning."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from jaxsum._backend.devices import Devices
from jaxsum._network.tuning.ascent import Tuning
from jaxsum._network.tuning.problem import TUNABLE, Goal, Problem
from jaxsum._runner.job import Job, Tally
from jaxsum._runner.runner import Running
from jaxsum._workflows.deployment import Deployment
from jaxsum._workflows.link_budget import LinkBudget
from jaxsum._workflows.network.source import NetworkSource
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.planning import PlanRequest

_USERS_OF_A_MAP = 30_000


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
    variants: int = 1
    """How many such jobs run as one, in a sweep over deployments."""

    @staticmethod
    def shared(source: NetworkSource, plan: Plan, alphas: Any) -> dict[str, Any]:
        """These fields, for a source's drops."""
        drawn = {"plan": plan, "drops": source.drops, "users": source.users, "alphas": alphas}
        cells = {"about_cells": source.about_cells(), "is_counted": source.is_counted}
        return drawn | cells | {"on_channels": source.on_channels(plan)}

    @property
    def rows_per_scenario(self) -> int:
        return len(self.plan.settings) * self.users

    @property
    def is_simulated(self) -> bool:
        """Whether each user has a simulated rate."""
        return self.on_channels is not None

    def described_alphas(self) -> dict[str, Any]:
        """Any tuned thresholds, as a manifest has them."""
        return {} if self.alphas is None else {"tune": np.round(self.alphas, 3).tolist()}

    @classmethod
    def rows_of_each(
        cls, jobs: Sequence[Any], devices: Devices, size: int, chunks: Sequence[Any]
    ) -> list[pa.Table]:
        """The `rows` of several such jobs, each on its own chunk."""
        return [job.rows(devices, size, chunk) for job, chunk in zip(jobs, chunks, strict=True)]

    @abc.abstractmethod
    def tally(self) -> CarrierTally:
        """A tally that has counted nothing yet."""

    def problem(self, downlink: Problem, goal: Goal) -> Problem:
        """The tuning of these cells for what they carry, from that of a fully loaded downlink."""
        return downlink

    def as_before(self, tuned: Self, alphas: tuple[float, ...]) -> Self:
        """This job of the untuned cells at these thresholds, to compare with the `tuned` one."""
        return dataclasses.replace(self, alphas=alphas)

    def simulated_rates(self, rows: pa.Table) -> np.ndarray:
        """`[drops, n]`, the simulated rates whose generalised mean a tuning should have raised."""
        rates: np.ndarray = rows["simulated_rate"].to_numpy().reshape(self.drops, -1)
        return rates


class FirstDrops:
    """The rows that a map shows: those of the first drops, in one setting or level of traffic."""

    def __init__(self, job: CarrierJob, shown: int = 0) -> None:
        self._shape, self._shown = (-1, job.rows_per_scenario // job.users, job.users), shown
        self._drops = max(1, _USERS_OF_A_MAP // (job.users * job.variants))
        self._parts: dict[int, pa.Table] = {}

    def add(self, rows: pa.Table) -> None:
        """Keep what is wanted of the rows of whole drops."""
        if (wanted := self._drops - (start := rows["scenario"][0].as_py())) > 0:
            index = np.arange(len(rows)).reshape(self._shape)[:wanted, self._shown]
            self._parts[start] = rows.take(index.ravel())

    def merge(self, other: Self) -> None:
        """Take in what another has kept."""
        self._parts |= other._parts

    def table(self) -> pa.Table:
        """In the order of the drops."""
        return pa.concat_tables(part for _, part in sorted(self._parts.items()))


class Service(abc.ABC):
    """A kind of job, as the keywords ask for it."""

    usual_scheme = "mus"
    """The scheme for a file of gains, unless one is given or tuned."""
    tunable: tuple[str, ...] = TUNABLE

    def budget(self, given: LinkBudget) -> LinkBudget:
        """How the flags of power and noise count."""
        return given

    def prepare(self, source: NetworkSource, asked: PlanRequest, loads: Sequence[float]) -> None:
        """Compile what needs no plan, while a panel's fit is measured."""
        return

    def for_cells(self, source: NetworkSource) -> Self:
        """With what a sheet says of it."""
        return self

    def tuned(self, tuning: Tuning) -> Self:
        """With its own part of the tuned settings."""
        return self

    def settings(self, cells: int) -> dict[str, np.ndarray]:
        """That part, as columns of a sheet."""
        return {}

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
