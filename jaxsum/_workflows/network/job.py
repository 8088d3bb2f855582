"""A network's rows: one for each drop, setting and user. These columns are a stored format."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from jaxsum._backend.devices import Devices
from jaxsum._backend.threads import meanwhile, on_threads
from jaxsum._backend.tiling import usable_cores
from jaxsum._exact.dispatch import looks_up
from jaxsum._network.attachment import Attachment, padded_size
from jaxsum._network.directions import shared_by_separation
from jaxsum._runner.job import Chunk
from jaxsum._runner.runner import Running
from jaxsum._workflows.axes import MOST_CHUNK_VALUES
from jaxsum._workflows.channel_simulation import simulate_drop
from jaxsum._workflows.evaluation import Batch, Results, compile_exact, evaluate, work_of
from jaxsum._workflows.limits import check_size, check_weights, most_exact_users, warn_of_units
from jaxsum._workflows.manifest import manifest_entries
from jaxsum._workflows.network.cell_sizes import CellSizes
from jaxsum._workflows.network.rows import place_rows
from jaxsum._workflows.network.service import CarrierJob, Service
from jaxsum._workflows.network.source import NetworkSource, SomeDrops
from jaxsum._workflows.network.summary import NetworkTally
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.planning import PlanRequest
from jaxsum._workflows.sweep.job import SweepJob
from jaxsum._workflows.throughput import with_throughput

_GAINS_A_CHUNK = 1 << 22
_OF_A_CELL = {"alpha": "alpha", "sum_rate": "cell_rate"}
_SIMULATED = {"simulated_rate": "simulated_cell_rate", "simulated_stderr": "simulated_stderr"}


class FullBuffers(Service):
    """The downlink, where every user always has data."""

    def prepare(self, source: NetworkSource, asked: PlanRequest, loads: Sequence[float]) -> None:
        if source.has_panel and source.drawn_by is not None:
            powers = asked.budget.snr_db or asked.budget.tx_dbm or [0.0]
            source.drawn_by.attached(Devices.in_use(), range(1), powers, loads)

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
        sizes = CellSizes.of(
            crowds.histogram, crowds.room, is_padding_cheap, most_exact_users(plan)
        )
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

    def chunk_size(self, devices: Devices) -> int:
        cells = len(self.load)
        by_work = SweepJob(self.plan, self.sizes.limits[-1]).chunk_size(devices) // cells
        by_memory = _GAINS_A_CHUNK // (cells * self.users)
        return 1 if self.on_channels else max(1, -(-min(by_work, by_memory) // self.variants))

    def work(self, scenarios: int) -> int:
        return work_of(self.plan, scenarios * len(self.load), self.sizes.limits[0])

    def tally(self) -> NetworkTally:
        return NetworkTally(self)

    def manifest(self) -> dict[str, Any]:
        entries = manifest_entries(self.plan)
        own = {"command": "network", "load": self.load} | self.described_alphas()
        return entries | {"settings": own | entries["settings"]}

    def rows(self, devices: Devices, size: int, chunk: SomeDrops) -> pa.Table:
        return self.rows_of_each([self], devices, size, [chunk])[0]

    @classmethod
    def rows_of_each(
        cls, jobs: Sequence[Any], devices: Devices, size: int, chunks: Sequence[SomeDrops]
    ) -> list[pa.Table]:
        """The cells of jobs with one plan stand in one batch, as if they were more drops."""

        def attach(k: int) -> Attachment:
            return chunks[k].attached(devices, jobs[k].plan.heard_db, jobs[k].load)

        with meanwhile(functools.partial(jobs[0]._compile, devices, size)):
            attached = list(on_threads(attach, range(len(jobs)), usable_cores()))
        # A simulation's random streams depend on each drop's index.
        runs = itertools.groupby(
            range(len(jobs)), lambda k: (jobs[k].plan, jobs[k].plan.simulate and k)
        )

        def tables_of(members: list[int]) -> list[pa.Table]:
            users = jax.tree.map(lambda *x: np.concatenate(x), *(attached[k] for k in members))
            found = jobs[members[0]]._columns(devices, size * len(members), chunks[0].start, users)
            parts = {name: np.split(values, len(members)) for name, values in found.items()}
            return [
                jobs[k]._table(devices, chunks[k], {name: x[place] for name, x in parts.items()})
                for place, k in enumerate(members)
            ]

        threads = 1 if jobs[0].plan.simulate else usable_cores()
        found = on_threads(tables_of, (list(run) for _, run in runs), threads)
        return [table for tables in found for table in tables]

    def _table(self, devices: Devices, chunk: SomeDrops, found: dict[str, Any]) -> pa.Table:
        rates = "cell_rate", "rate", *["simulated_rate"] * self.is_simulated
        table = place_rows(devices, chunk, self.plan, self.about_cells, found)
        return with_throughput(table, self.plan, *rates)

    def _columns(
        self, devices: Devices, size: int, start: int, users: Attachment
    ) -> dict[str, Any]:
        """Each column as `[drops, settings, 1, U]`, from `[drops, SNRs, U]`."""
        plan, drops = self.plan, len(users.cell)
        by_snr = [
            self._at(snr_db, devices, size, start, users.at(slice(None), i))
            for i, snr_db in enumerate(plan.snr_db)
        ]
        shape = drops, len(plan.models), len(plan.csi_error_db or [0]), -1, self.users
        stacked = {
            name: np.stack([x[name].reshape(shape) for x in by_snr], 3) for name in by_snr[0]
        }
        return {name: x.reshape(drops, -1, 1, self.users) for name, x in stacked.items()}

    def _compile(self, devices: Devices, size: int) -> None:
        """Make the programs for the usual cells, which would else wait for the drops."""
        if self.plan.simulate is None and self.sizes.shares[0]:
            users, plan = (
                self.sizes.limits[0],
                dataclasses.replace(self.plan, snr_db=self.plan.snr_db[:1]),
            )
            batch = self._batch(devices, size * len(self.load), users, self.sizes.shares[0])
            compile_exact(plan, batch, users, is_search=self.alphas is None)

    def _batch(self, devices: Devices, size: int, users: int, share: float) -> Batch:
        """For the cells that are padded to so many `users`, which are this `share` of all."""
        cells = round(share * self.drops * len(self.load))
        work = work_of(self.plan, cells * self.variants, users)
        return Batch(devices.for_all_of(work), size)

    def _at(
        self, snr_db: float, devices: Devices, size: int, start: int, users: Attachment
    ) -> dict[str, Any]:
        """Each column at one SNR, as `[drops, models, points, users]`, from `[drops, users]`."""
        plan, cells = dataclasses.replace(self.plan, snr_db=(snr_db,)), len(self.load)
        drops, crowd = len(users.cell), int(users.position.max()) + 1
        most_users = max(
            self.sizes.limits[-1], min(padded_size(crowd), most_exact_users(plan)), crowd
        )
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
            return evaluate(plan, Batch(devices, size), batch, alphas)
        by_model, points = [Results() for _ in plan.models], np.arange(plan.points)
        for users, share, cells in self.sizes.classes(np.count_nonzero(batch.gains, 1)):
            some = Chunk(0, batch.gains[cells, :users]), None if alphas is None else alphas[cells]
            found = evaluate(plan, self._batch(devices, size, users, share), *some)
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
