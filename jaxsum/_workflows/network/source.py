"""What `network` needs of its drops, whether they come from a file of gains or from a scenario."""

import abc
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pyarrow as pa

from jaxsum._backend.devices import Devices
from jaxsum._network.attachment import Attachment
from jaxsum._network.downlink import CellModel
from jaxsum._network.tuning.ascent import Tuning
from jaxsum._network.tuning.problem import Goal, Problem
from jaxsum._propagation.layouts import Layout, Users
from jaxsum._runner.job import Source
from jaxsum._workflows.deployment import Deployment
from jaxsum._workflows.drop_programs import LinksWork
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.planning import PlanRequest


class SomeDrops(Protocol):
    """Consecutive drops: the chunks of a `NetworkSource`."""

    @property
    def start(self) -> int:
        """The index of the first."""

    def __len__(self) -> int: ...

    def attached(self, devices: Devices, snr_db: Sequence[float], load: Any) -> Attachment:
        """Each user's cell and its gain there, `[drops, SNRs, U]`."""

    def on_links(self, devices: Devices, work: LinksWork) -> Any:
        """The results of the `work` on each drop."""

    def about_users(self, devices: Devices) -> dict[str, pa.Array]:
        """The columns that say who and where each user is, by drop and then user."""


class Crowds(NamedTuple):
    """How many users the cells have, in all drops or in a sample of them."""

    histogram: np.ndarray
    """How many cells have 0, 1, 2, ... users."""
    room: int
    """The users for which a cell should have room, in nearly every drop."""
    strongest: float
    """A typical strongest gain, by which the units are judged."""
    gains_a_drop: int = 0
    """How many gains of one drop a chunk holds in memory."""


class NetworkSource(Source):
    """The drops of the cells on one carrier. A method that changes them gives a copy."""

    drops: int
    full_dbm: float | None = None
    """Once planned, the strongest cell's power, if that is given in dBm."""

    @property
    @abc.abstractmethod
    def columns(self) -> Mapping[str, np.ndarray]:
        """What is known of each cell: at least its `index` among all carriers' cells."""

    @property
    def cells(self) -> int:
        """Their number."""
        return len(self.columns["index"])

    @property
    def carrier_mhz(self) -> float:
        """0 if it is not known."""
        return float(self.columns.get("carrier_mhz", [0])[0])

    @property
    def layout(self) -> Layout | None:
        """Where the cells stand and point, if that is known."""
        return None

    @property
    def is_counted(self) -> np.ndarray:
        """For each cell, whether the network's figures count it."""
        return np.ones(self.cells, bool)

    @property
    @abc.abstractmethod
    def has_places(self) -> bool:
        """Whether its users can be drawn on a map."""

    @property
    @abc.abstractmethod
    def power_share(self) -> np.ndarray:
        """Each cell's power over the full one."""

    @property
    def drawn_by(self) -> Deployment | None:
        """The deployment, if the drops are a scenario's."""
        return None

    @property
    def has_panel(self) -> bool:
        """Whether the links have directions."""
        return self.drawn_by is not None and self.drawn_by.propagation.panel is not None

    def among_variants(self, first: Any, count: int, fit: Mapping[str, Any] | None) -> Self:
        """The drops as one of so many deployments, with any `fit` that a folder stores."""
        return self

    def under_loads(self, loads: Sequence[float], folder: Path | None) -> Self:
        """The drops, with the rule by which neighbours count at these loads."""
        return self

    @abc.abstractmethod
    def planned(self, asked: PlanRequest, folder: Path | None) -> tuple[Self, Plan]:
        """The plan under its own defaults, and these drops with the notes on those."""

    def on_channels(self, plan: Plan) -> Deployment | None:
        """The deployment, if the plan's simulation is on its channels."""
        return None

    @abc.abstractmethod
    def crowds(self, plan: Plan, loads: Sequence[float]) -> Crowds:
        """The sizes of its cells."""

    @abc.abstractmethod
    def about_cells(self) -> pa.Table | None:
        """The columns that tell its cells apart in the rows and in the summary."""

    @abc.abstractmethod
    def sheet(self) -> pa.Table:
        """Its cells as a sheet for `--sites`, with `backoff_db` and any `bias_db`."""

    @abc.abstractmethod
    def problem(
        self, full_db: float, loads: Sequence[float], model: CellModel, goal: Goal
    ) -> Problem:
        """The tuning problem of these drops, where the strongest cell's SNR is `full_db`."""

    @abc.abstractmethod
    def tuned(self, tuning: Tuning, full_db: float, stored_digest: str | None = None) -> Self:
        """The same drops under the tuned settings."""

    def drop(self, index: int) -> tuple[Layout, Users]:
        """The layout, and the users of one drop."""
        raise ValueError("a file of gains has no layout: see cellular.links_from_gains")

    def caveats(self, plan: Plan, loads: Sequence[float]) -> tuple[str, ...]:
        """What its rates suppose, and where they are known to err."""
        if plan.direction:
            return ("the rates suppose independent fading",)
        return ("the rates suppose independent fading, and count the neighbours' power as noise",)

    def with_places(self, rows: pa.Table) -> pa.Table:
        """Some drops' rows of one setting, with the users' places if they lack those."""
        return rows
