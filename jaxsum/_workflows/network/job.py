"""A network's rows: one for each drop, setting and user. These columns are a stored format."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from jaxsum._backend.devices import Devices
from jaxsum._model.interference import cell_gains
from jaxsum._runner.job import Chunk, Job
from jaxsum._workflows.evaluation import evaluate, work_of
from jaxsum._workflows.network.summary import NetworkTally
from jaxsum._workflows.plan import Plan, with_throughput
from jaxsum._workflows.sweep.job import SweepJob

_GAINS_A_CHUNK = 1 << 22
_OF_A_CELL = {"alpha": "alpha", "sum_rate": "cell_rate"}
_SIMULATED = {"simulated_rate": "simulated_cell_rate", "simulated_stderr": "simulated_stderr"}


@dataclasses.dataclass(frozen=True)
class NetworkJob(Job):
    """Each cell of each drop is a scenario of a sweep, with its neighbours counted as noise."""

    plan: Plan
    load: tuple[float, ...]
    """One for each cell."""
    cell_names: tuple[str, ...] | None
    map_shape: tuple[int, ...] | None
    drops: int
    users: int
    room: int
    """The users that each cell is padded to, unless one has more."""
    alphas: tuple[float, ...] | None = None
    """Each cell's tuned threshold."""

    @property
    def rows_per_scenario(self) -> int:
        return len(self.plan.settings) * self.users

    def chunk_size(self, devices: Devices) -> int:
        cells = len(self.load)
        by_work = SweepJob(self.plan, self.room).chunk_size(devices) // cells
        return max(1, min(by_work, _GAINS_A_CHUNK // (cells * self.users)))

    def work(self, scenarios: int) -> int:
        return work_of(self.plan, scenarios * len(self.load), self.room)

    def tally(self) -> NetworkTally:
        return NetworkTally(self.plan, len(self.load), self.users, self.drops)

    def manifest(self) -> dict[str, Any]:
        entries = self.plan.manifest()
        own: dict[str, Any] = {"command": "network", "load": self.load}
        own |= {} if self.alphas is None else {"tune": np.round(self.alphas, 3).tolist()}
        return entries | {"settings": own | entries["settings"]}

    def rows(self, devices: Devices, size: int, chunk: Chunk) -> pa.Table:
        plan, drops = self.plan, len(chunk)
        shape = drops, len(plan.models), len(plan.csi_error_db or [0]), -1, self.users
        by_snr = [self._at(snr_db, devices, size, chunk) for snr_db in plan.snr_db]
        found = {
            name: np.stack([x[name].reshape(shape) for x in by_snr], 3).ravel()
            for name in by_snr[0]
        }
        drop, setting, user = np.indices((drops, len(plan.settings), self.users)).reshape(3, -1)
        assert chunk.origins is not None
        origins = chunk.origins[drop, user]
        columns: dict[str, Any] = {"scenario": chunk.start + drop, "user": origins}
        if chunk.labels is not None:
            columns["label"] = chunk.labels.take(drop * self.users + user)
        if self.map_shape is not None:
            columns["y"], columns["x"] = np.unravel_index(origins, self.map_shape)
        columns["cell"] = found.pop("cell")
        if self.cell_names is not None:
            columns["cell_name"] = pa.array(self.cell_names).take(columns["cell"])
        for name in (*plan.setting_columns, *(["alpha"] if plan.alpha else [])):
            columns[name] = pa.array([getattr(x, name) for x in plan.settings]).take(setting)
        measured = {x: pa.array(y, mask=np.isnan(y)) for x, y in found.items() if x not in columns}
        return with_throughput(pa.table(columns | measured), plan, "cell_rate", "rate")

    def _at(self, snr_db: float, devices: Devices, size: int, chunk: Chunk) -> dict[str, Any]:
        """Each column at one SNR, as `[drops, models, points, users]`."""
        plan, cells = dataclasses.replace(self.plan, snr_db=(snr_db,)), len(self.load)
        with jax.enable_x64(), jax.default_device(devices.each[0]):
            heard_db = snr_db - (plan.tx_dbm or 0)
            own = np.asarray(cell_gains(chunk.gains.swapaxes(1, 2), heard_db, load=self.load))
        serving = own.argmax(1)
        cell = serving + cells * np.arange(len(chunk))[:, None]
        position = np.take_along_axis(np.cumsum(own > 0, 2), serving[:, None], 1)[:, 0] - 1
        packed = np.zeros((len(chunk) * cells, max(self.room, position.max() // 8 * 8 + 8)))
        alphas = None if self.alphas is None else np.tile(self.alphas, len(chunk))
        packed[cell, position] = own.max(1)
        by_model = evaluate(plan, devices, size * cells, Chunk(chunk.start * cells, packed), alphas)
        row = cell[:, None] * plan.points + np.arange(plan.points)[:, None]

        def of_cells(values: np.ndarray | None) -> np.ndarray:
            return np.full(row.shape, np.nan, plan.precision) if values is None else values[row]

        wanted = _OF_A_CELL | (_SIMULATED if plan.simulate else {})
        found = {
            y: np.stack([of_cells(getattr(z, x)) for z in by_model], 1) for x, y in wanted.items()
        }
        rates = [x.user_rates[row, position[:, None]] for x in by_model if x.user_rates is not None]
        found["rate"] = np.stack(rates, 1)
        return found | {"cell": np.broadcast_to(serving[:, None, None], found["rate"].shape)}
