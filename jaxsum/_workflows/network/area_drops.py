"""A network's drops from TR 38.901, on a hexagonal grid or on a sheet's own sites."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa

from jaxsum._backend.devices import Devices
from jaxsum._model.choices import MAX_USERS
from jaxsum._network.attachment import Attachment
from jaxsum._network.downlink import CellModel
from jaxsum._network.links import OnOrOff, Transmitters
from jaxsum._network.tuning.ascent import Tuning
from jaxsum._network.tuning.problem import Goal, Problem, layout_problem
from jaxsum._propagation.layouts import Layout, Users
from jaxsum._reading.sites.geography import Frame
from jaxsum._runner.job import Piece
from jaxsum._runner.tables import beside
from jaxsum._workflows import older
from jaxsum._workflows.deployment import Deployment
from jaxsum._workflows.drop_programs import LinksWork
from jaxsum._workflows.network.source import Crowds, NetworkSource
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.scenarios import ScenarioDrops, Undrawn

_USERS_OF_A_USUAL_CELL = 32
_WITH_ONE_ANTENNA = {
    "umi": "the median user's rate on a small panel in umi can be 16% too high",
    "rma": "the exact α of a small panel in rma can lose 4% of the rate",
}


@dataclasses.dataclass(frozen=True)
class _Networks(Undrawn):
    """Drops of a whole network. They are drawn as their users are attached."""

    frame: Frame | None
    """If the rows say where each user stands, the coordinates in which they do."""

    def load(self) -> Self:
        """The drops themselves, as there is nothing to read."""
        return self

    def attached(self, devices: Devices, snr_db: Sequence[float], load: Any) -> Attachment:
        return self.deployment.attached(devices, self.drops, snr_db, load)

    def on_links(self, devices: Devices, work: LinksWork) -> Any:
        return self.deployment.on_links(devices, self.drops, work)

    def about_users(self, devices: Devices) -> dict[str, pa.Array]:
        about = {"user": np.tile(np.arange(self.deployment.users), len(self))}
        if self.frame is not None:
            about |= self.frame.columns(self.deployment.places(devices, self.drops).reshape(-1, 2))
        return {name: pa.array(values) for name, values in about.items()}


@dataclasses.dataclass(frozen=True, kw_only=True)
class AreaDrops(ScenarioDrops, NetworkSource):
    """The drops of all cells of an area together."""

    surveys: list[Crowds] = dataclasses.field(default_factory=list, compare=False)
    """The first variant's crowds stand for all, so that they share their programs."""
    has_places = True

    @property
    def columns(self) -> Mapping[str, np.ndarray]:
        return {"index": np.arange(len(self.layout.site)), **self.area.columns}

    @property
    def layout(self) -> Layout:
        return self.deployment.layout

    @property
    def is_counted(self) -> np.ndarray:
        return self.area.is_counted

    @property
    def power_share(self) -> np.ndarray:
        return 10 ** (-np.maximum(self.deployment.backoff_db, 0) / 10)

    @property
    def drawn_by(self) -> Deployment:
        return self.deployment

    def among_variants(self, first: Any, count: int, fit: Mapping[str, Any] | None) -> Self:
        return dataclasses.replace(self, variants=count, known_fit=fit, surveys=first.surveys)

    def under_loads(self, loads: Sequence[float], folder: Path | None) -> Self:
        if not self.has_panel or min(loads) == 1 or older.has_steady_neighbours(folder):
            return self
        return dataclasses.replace(
            self, deployment=dataclasses.replace(self.deployment, kind=OnOrOff)
        )

    def about_cells(self) -> pa.Table | None:
        return self.area.about_cells()

    def chunks(self, size: int) -> Iterator[Piece]:
        frame = None if self.area.placement is None else self.area.frame
        for start in range(0, self.drops, size):
            yield _Networks(range(start, min(start + size, self.drops)), self.deployment, frame)

    def crowds(self, plan: Plan, loads: Sequence[float]) -> Crowds:
        is_a_grid = not self.area.columns and self.users <= _USERS_OF_A_USUAL_CELL * self.cells
        if is_a_grid and plan.simulate is None:  # A simulation's streams depend on the padding.
            return self._on_a_grid()
        if self.variants == 1 or not self.surveys:
            self.surveys.append(self._of_the_first_drops(plan, loads))
        return self.surveys[-1]

    def _on_a_grid(self) -> Crowds:
        """Poisson's law, with no drop drawn. So no spacing or tilt changes a program's shape."""
        mean = self.users / self.cells
        most = min(self.users, math.ceil(mean + 4.5 * math.sqrt(mean)))
        histogram = np.cumprod(np.append(1, mean / np.arange(1, most + 1)))
        distance_m, ghz = self.layout.spacing_m / 3, self.deployment.propagation.carrier_ghz
        typical = 0.02 * distance_m**-3.9 / ghz**2  # Good enough to judge the units by.
        return Crowds(histogram, min(self.users, int(1.25 * most)), typical)

    def _of_the_first_drops(self, plan: Plan, loads: Sequence[float]) -> Crowds:
        """Whatever `--drops` says."""
        drops = range(min(16, -(-1024 // self.cells)))
        first = self.deployment.attached(Devices.in_use(), drops, plan.snr_db, loads)
        if (most := first.position.max() + 1) > MAX_USERS:
            raise ValueError(f"a cell has more than {MAX_USERS:,} users: draw fewer with --users")
        histogram = np.bincount(np.concatenate([np.bincount(cells) for cells in first.cell[:, 0]]))
        strongest = float(np.median(first.gain * first.noise))
        return Crowds(histogram, min(self.users, int(1.25 * most)), strongest)

    def sheet(self) -> pa.Table:
        own, layout, known = self.deployment, self.layout, self.area.columns
        columns: dict[str, Any] = {"cell": np.arange(self.cells)}
        columns |= dict(zip(("x_m", "y_m"), layout.sites_m[list(layout.site)].T, strict=True))
        columns |= {"height_m": layout.height_m, "azimuth_deg": (90 - layout.azimuth_deg) % 360}
        columns["tilt_deg"] = layout.tilt_deg
        copied = (
            *self.area.frame.names,
            "cell_name",
            "site_name",
            "pattern",
            "carrier_mhz",
            "traffic",
        )
        columns |= {name: known[name] for name in copied if name in known}
        if known and "carrier_mhz" not in known:
            columns["carrier_mhz"] = np.full(self.cells, 1000 * own.propagation.carrier_ghz)
        if (is_omni := known.get("is_omni", np.False_)).any():
            columns["beamwidth_deg"] = pa.array(np.full(self.cells, 360), mask=~is_omni)
        return pa.table(columns | {"backoff_db": own.backoff_db, "bias_db": own.bias_db})

    def problem(
        self, full_db: float, loads: Sequence[float], model: CellModel, goal: Goal
    ) -> Problem:
        own = self.deployment
        cells = own.kind(full_db - own.backoff_db, np.array(loads, float), own.bias_db)
        return layout_problem(own.layout, own.users, own.propagation, cells, model, goal)

    def tuned(self, tuning: Tuning, full_db: float, stored_digest: str | None = None) -> Self:
        assert tuning.layout is not None
        deployment = dataclasses.replace(
            self.deployment,
            layout=self.layout._replace(tilt_deg=np.asarray(tuning.layout.tilt_deg)),
            backoff_db=full_db - np.asarray(tuning.snr_db, float),
            bias_db=np.asarray(tuning.bias_db, float),
        )
        area = dataclasses.replace(self.area, stored_digest=stored_digest)
        return dataclasses.replace(self, deployment=deployment, area=area)

    def drop(self, index: int) -> tuple[Layout, Users]:
        return self.layout, self.deployment.drop(index)

    def caveats(self, plan: Plan, loads: Sequence[float]) -> tuple[str, ...]:
        found = []
        if outer := int((~self.is_counted).sum()):
            found.append(f"the figures leave out {outer:,} outer cells, which lack neighbours")
        elif self.columns.get("is_outer", np.False_).any():
            found.append(
                "nearly all cells are outer ones, which lack neighbours, so they look too good"
            )
        if plan.direction:
            fitted = "the exact model of the uplink is an approximation, which --simulate checks"
            return *found, fitted, *([] if self.has_panel else super().caveats(plan, loads))
        if self.request.panel is None:
            return *found, *super().caveats(plan, loads)
        found.append("the exact model is a fit to the panel's channels, which --simulate checks")
        if not plan.user_antennas and self.request.scenario in _WITH_ONE_ANTENNA:
            found.append(f"with one antenna a user, {_WITH_ONE_ANTENNA[self.request.scenario]}")
        if not plan.user_antennas and min(loads) < 1 and self.deployment.kind is Transmitters:
            found.append(
                "this folder counts idle neighbours by their mean power, so with one antenna "
                "its exact rates are up to a third too low. A new folder takes them as on or off"
            )
        return *found, "real networks carry far less: see --csi-error-db and --overhead"

    def with_places(self, rows: pa.Table) -> pa.Table:
        if self.area.placement is not None:
            return rows
        places = self.deployment.places(Devices.in_use(), np.unique(rows["scenario"]))
        return beside(rows, pa.table(self.area.frame.columns(places.reshape(-1, 2))))
