"""A network's rows: one for each drop, setting and user. These columns are a stored format."""

import dataclasses
from typing import Any

import numpy as np
import pyarrow as pa

from jaxsum._backend.devices import Devices
from jaxsum._exact.dispatch import looks_up
from jaxsum._model.choices import MAX_USERS, MOST_USERS_OF_A_GROUP
from jaxsum._network.attachment import Attachment, padded_size
from jaxsum._network.directions import shared_by_separation
from jaxsum._network.tuning.problem import Problem
from jaxsum._runner.job import Chunk
from jaxsum._runner.runner import Running
from jaxsum._workflows.axes import MOST_CHUNK_VALUES
from jaxsum._workflows.channel_simulation import simulate_drop
from jaxsum._workflows.evaluation import Results, evaluate, work_of
from jaxsum._workflows.limits import check_size, check_weights, warn_of_units
from jaxsum._workflows.manifest import manifest_entries
from jaxsum._workflows.network.cell_sizes import CellSizes
from jaxsum._workflows.network.rows import place_rows
from jaxsum._workflows.network.service import CarrierJob, Service
from jaxsum._workflows.network.source import NetworkSource, SomeDrops
from jaxsum._workflows.network.summary import NetworkTally
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.sweep.job import SweepJob
from jaxsum._workflows.throughput import with_throughput

_GAINS_A_CHUNK = 1 << 22
_OF_A_CELL = {"alpha": "alpha", "sum_rate": "cell_rate"}
_SIMULATED = {"simulated_rate": "simulated_cell_rate", "simulated_stderr": "simulated_stderr"}


class FullBuffers(Service):
    """The downlink, where every user always has data."""

    def job(
        self,
        source: NetworkSource,
        plan: Plan,
        loads: tuple[float, ...],
        running: Running,
        alphas: tuple[float, ...] | None = None,
        untuned: NetworkSource | None = None,
    ) -> "NetworkJob":
        return NetworkJob.of(source, plan, loads, running.chunk_size, alphas)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NetworkJob(CarrierJob):
    """Each cell of each drop is a scenario of a sweep, with its neighbours counted as noise."""

    load: tuple[float, ...]
    """One for each cell."""
    sizes: CellSizes

    @classmethod
    def of(
        cls,
        source: NetworkSource,
        plan: Plan,
        loads: tuple[float, ...],
        chunk_size: int | None,
        alphas: tuple[float, ...] | None = None,
    ) -> "NetworkJob":
        """The job for a source's drops. Raises if it would take too long, or too much memory."""
        crowds = source.crowds(plan, loads)
        is_padding_cheap = all(
            looks_up(model, plan.precision) or not model.serves_groups for model in plan.models
        )
        sizes = CellSizes.of(crowds.histogram, crowds.room, is_padding_cheap, _most_users(plan))
        check_size(plan, max(sizes.limits[-1], len(crowds.histogram) - 1), None)
        check_weights(plan, source.survey().spread)
        warn_of_units(plan, np.array([crowds.strongest]))
        if (
            max(len(plan.settings) * source.users, crowds.gains_a_drop) * (chunk_size or 1)
            > MOST_CHUNK_VALUES
        ):
            raise ValueError(
                "a chunk would be too large: lower --chunk-size, --users or the settings"
            )
        return cls(**cls.shared(source, plan, alphas), load=loads, sizes=sizes)

    @property
    def rows_per_scenario(self) -> int:
        return len(self.plan.settings) * self.users

    def chunk_size(self, devices: Devices) -> int:
        cells = len(self.load)
        by_work = SweepJob(self.plan, self.sizes.limits[-1]).chunk_size(devices) // cells
        by_memory = _GAINS_A_CHUNK // (cells * self.users)
        return 1 if self.on_channels else max(1, min(by_work, by_memory))

    def work(self, scenarios: int) -> int:
        return work_of(self.plan, scenarios * len(self.load), self.sizes.limits[0])

    def tally(self) -> NetworkTally:
        sizes = self.users, self.drops, self.on_channels is not None
        return NetworkTally(self.plan, self.is_counted, self.about_cells, *sizes)

    def manifest(self) -> dict[str, Any]:
        entries = manifest_entries(self.plan)
        own: dict[str, Any] = {"command": "network", "load": self.load}
        own |= {} if self.alphas is None else {"tune": np.round(self.alphas, 3).tolist()}
        return entries | {"settings": own | entries["settings"]}

    def rows(self, devices: Devices, size: int, chunk: SomeDrops) -> pa.Table:
        plan, drops = self.plan, len(chunk)
        attached = chunk.attached(devices, plan.heard_db, self.load)
        by_snr = [
            self._at(snr_db, devices, size, chunk.start, attached.at(slice(None), i))
            for i, snr_db in enumerate(plan.snr_db)
        ]
        shape = drops, len(plan.models), len(plan.csi_error_db or [0]), -1, self.users
        found = {
            name: np.stack([found[name].reshape(shape) for found in by_snr], 3).reshape(
                drops, -1, 1, self.users
            )
            for name in by_snr[0]
        }
        rates = "cell_rate", "rate", *["simulated_rate"] * (self.on_channels is not None)
        return with_throughput(
            place_rows(devices, chunk, plan, self.about_cells, found), plan, *rates
        )

    def problem(self, full_buffers: Problem) -> Problem:
        return full_buffers

    def simulated_rates(self, rows: pa.Table) -> np.ndarray:
        rates: np.ndarray = rows["simulated_rate"].to_numpy().reshape(self.drops, -1)
        return rates

    def _at(
        self, snr_db: float, devices: Devices, size: int, start: int, users: Attachment
    ) -> dict[str, Any]:
        """Each column at one SNR, as `[drops, models, points, users]`, from `[drops, users]`."""
        plan, cells = dataclasses.replace(self.plan, snr_db=(snr_db,)), len(self.load)
        drops, crowd = len(users.cell), int(users.position.max()) + 1
        most_users = max(self.sizes.limits[-1], min(padded_size(crowd), _most_users(plan)), crowd)
        check_size(plan, most_users, None)
        # The cells of all drops stand in one batch.
        pooled = users._replace(cell=users.cell + cells * np.arange(drops)[:, None])
        batch = Chunk(start * cells, pooled.packed(users.gain, drops * cells, most_users))
        alphas = None if self.alphas is None else np.tile(self.alphas, drops)
        exact = plan if self.on_channels is None else plan.for_thresholds(most_users)
        by_model = self._by_size(exact, devices, size * cells, batch, alphas)
        row = pooled.cell[:, None] * plan.points + np.arange(plan.points)[:, None]

        def of_cells(values: np.ndarray | None) -> np.ndarray:
            return np.full(row.shape, np.nan, plan.precision) if values is None else values[row]

        wanted = _OF_A_CELL | (_SIMULATED if plan.simulate else {})
        found = {
            name: np.stack([of_cells(getattr(outcome, field)) for outcome in by_model], 1)
            for field, name in wanted.items()
        }
        place = row, users.position[:, None]
        rates = [of_cells(None) if x.user_rates is None else x.user_rates[place] for x in by_model]
        found["rate"] = np.stack(rates, 1)
        for model, point in np.ndindex(found["rate"].shape[1:3]):
            own, apart = found["rate"][:, model, point], (pooled.cell, users.separation)
            own[...] = shared_by_separation(own, *apart, drops * cells, plan.models[model])
        if self.on_channels is not None:
            found |= self._simulated(plan, devices, start, users, found, most_users)
        return found | {"cell": np.broadcast_to(users.cell[:, None, None], found["rate"].shape)}

    def _by_size(
        self, plan: Plan, devices: Devices, size: int, batch: Chunk, alphas: np.ndarray | None
    ) -> list[Results]:
        """`evaluate`, with each class of cells padded no further than it needs."""
        if plan.simulate:  # Its random streams depend on each cell's index and padding.
            return evaluate(plan, devices, size, batch, alphas)
        by_model, points = [Results() for _ in plan.models], np.arange(plan.points)
        for users, share, cells in self.sizes.classes(np.count_nonzero(batch.gains, 1)):
            work = work_of(self.plan, round(share * self.drops * len(self.load)), users)
            some = Chunk(0, batch.gains[cells, :users]), None if alphas is None else alphas[cells]
            found = evaluate(plan, devices.for_all_of(work), size, *some)
            rows = (cells[:, None] * plan.points + points).ravel()
            for whole, part in zip(by_model, found, strict=True):
                whole.insert(part, rows, (len(batch) * plan.points, batch.gains.shape[1]))
        return by_model

    def _simulated(
        self,
        plan: Plan,
        devices: Devices,
        start: int,
        users: Attachment,
        found: dict[str, Any],
        most_users: int,
    ) -> dict[str, Any]:
        """The columns of the simulation on channels, at the thresholds that were `found`."""
        assert self.on_channels is not None
        names, shape = ("simulated_rate", *_SIMULATED.values()), found["rate"].shape
        columns = np.zeros((len(names), *shape), plan.precision)
        for drop, model, point in np.ndindex(shape[:3]):
            own, setting = (
                users.at(drop),
                plan.settings[model * plan.points + point],
            )
            alpha = np.zeros(len(self.load))
            alpha[own.cell] = (
                found["alpha"][drop, model, point] if setting.alpha is None else setting.alpha
            )
            by_user, *by_cell = simulate_drop(
                self.on_channels,
                devices,
                plan,
                setting,
                start + drop,
                own,
                alpha,
                self.load,
                most_users,
            )
            columns[:, drop, model, point] = by_user, *(values[own.cell] for values in by_cell)
        is_exact = ~np.isnan(found["cell_rate"])
        rate = np.where(is_exact, found["rate"], columns[0])
        return dict(zip(names, columns, strict=True)) | {"rate": rate}


def _most_users(plan: Plan) -> int:
    """Where padding must stop, for the cells to keep their exact rates."""
    is_exact_group = plan.simulate is None and any(model.serves_groups for model in plan.models)
    return MOST_USERS_OF_A_GROUP // plan.layers if is_exact_group else MAX_USERS
