"""A network's drops from a file of gains: all its places at once, or random drops of them."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
import pyarrow as pa
from jax import Array

from jaxsum._backend.devices import Devices
from jaxsum._backend.keywords import refuse_given
from jaxsum._model.choices import MAX_USERS, check_count
from jaxsum._network.attachment import Attachment, attach_at_each_snr
from jaxsum._network.downlink import CellModel
from jaxsum._network.links import Links, Transmitters
from jaxsum._network.tuning.ascent import Tuning
from jaxsum._network.tuning.problem import Goal, Problem, gains_problem
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.places import Places, read_places, warn_of_amplifying
from jaxsum._reading.rows import Rows
from jaxsum._runner.job import Piece, Survey
from jaxsum._workflows.axes import MOST_SCENARIO_VALUES
from jaxsum._workflows.drop_programs import LinksWork, run_on_drops
from jaxsum._workflows.network.source import Crowds, NetworkSource
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.planning import PlanRequest
from jaxsum._workflows.sources import DEFAULT_USERS, MOST_DROPS, distinct_rows

_FEWER = "Draw fewer with --users, and repeat with --drops"


@dataclasses.dataclass(frozen=True)
class GainsRequest:
    """A file, a table or an array of gains, and the drops to make of it."""

    source: Any
    options: ReadOptions
    layout: Mapping[str, tuple[str, ...]]
    """The `LAYOUT_KEYWORDS` that were given."""
    users: Any
    drops: Any
    seed: int
    user_antennas: int


@dataclasses.dataclass(frozen=True)
class _GivenDrops:
    """Consecutive drops in memory."""

    start: int
    gains: np.ndarray
    """`[drops, U, C]`, the linear gain from each cell to each user."""
    columns: dict[str, pa.Array]
    bias_db: np.ndarray
    user_antennas: int

    def __len__(self) -> int:
        return len(self.gains)

    def load(self) -> Self:
        return self

    def attached(self, devices: Devices, snr_db: Sequence[float], load: Any) -> Attachment:
        """In float64, as a file's gains may have any scale."""
        powers = np.add.outer(snr_db, np.zeros(len(load)))
        cells = Transmitters(powers, np.array(load, float), self.bias_db)
        with jax.enable_x64(), jax.default_device(devices.each[0]):
            return _attached(self.gains, cells, self.user_antennas).at(...)

    def on_links(self, devices: Devices, work: LinksWork) -> Any:
        """The gains take the SNR in float64, as a file's may have any scale."""
        zero, gains = np.zeros_like(self.bias_db), self.gains * 10 ** (work.snr_db / 10)
        own, shared = (gains, work.own), (Transmitters(zero, zero + 1, self.bias_db), work.shared)
        static = work.program, self.user_antennas, *work.static
        return run_on_drops(devices, _on_links, static, own, shared, work.tile, work.precision)

    def about_users(self, devices: Devices) -> dict[str, pa.Array]:
        return self.columns


@functools.partial(jax.jit, static_argnums=2)
def _attached(gains: Array, cells: Transmitters, user_antennas: int) -> Attachment:
    links = Links(gains.swapaxes(1, 2), None, None, len(cells.load), user_antennas)
    return jax.vmap(attach_at_each_snr, (0, None))(links, cells)


def _on_links(own: Any, shared: Any, program: Any, user_antennas: int, *static: Any) -> Any:
    links = Links(own[0].T, None, None, own[0].shape[1], user_antennas)
    return program(links, *shared, own[1], *static)


@dataclasses.dataclass(frozen=True, kw_only=True)
class GainDrops(NetworkSource):
    """All covered places as one drop, the input's own drops, or random drops of distinct places."""

    request: GainsRequest
    places: Places
    rows: Rows
    drops: int
    users: int
    name: str
    unit: str
    measure: str | None
    is_random: bool
    notes: tuple[str, ...]
    record: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    full_dbm: float | None = None
    backoff_db: np.ndarray | None = None
    """After a tuning, what it took off each cell's gains."""
    bias_db: np.ndarray

    @classmethod
    def of(cls, request: GainsRequest) -> "GainDrops":
        """Read the gains."""
        try:
            places, rows = read_places(request.source, request.options, request.layout)
        except ValueError as error:
            raise ValueError(str(error).replace("--user-columns", "--cell-columns")) from None
        warn_of_amplifying(places, rows)
        users, drops, fault = request.users, request.drops, rows.table.fault
        is_random, is_covered = users is not None or drops is not None, places.gains.any(1)
        cells, available = places.gains.shape[1], int(is_covered.sum())
        kind = "pixels" if places.map_shape else "rows"
        if not available:
            raise fault("no cell reaches any user")
        if places.drops is not None:
            refuse_given({"users": users, "drops": drops}, ["users", "drops"], "to given drops")
            drops, users = places.drops, len(places.gains) // places.drops
            for lost in np.flatnonzero(~is_covered)[:1]:
                problem = f"no cell reaches user {lost % users} of drop {lost // users}"
                raise fault(f"{problem}. Give it a gain, however small")
        usual = min(available, DEFAULT_USERS * cells) if is_random else available
        users = usual if users is None else check_count("--users", users, 1)
        if users > available:
            raise fault(f"{available:,} {kind} are too few for --users {users:,}")
        if users * cells > MOST_SCENARIO_VALUES:
            raise fault(f"{users:,} users in {cells:,} cells are too many. {_FEWER}")
        left_out = f"left out {len(places.gains) - available:,} {kind} that no cell reaches"
        return cls(
            request=request,
            places=places,
            rows=rows,
            drops=1 if drops is None else check_count("--drops", drops, 1, MOST_DROPS),
            users=users,
            name=rows.table.source,
            unit=rows.unit,
            measure=rows.measure,
            is_random=is_random,
            notes=(*rows.table.notes, *[left_out] * (not is_covered.all())),
            bias_db=np.zeros(cells),
        )

    @property
    def columns(self) -> Mapping[str, np.ndarray]:
        return {"index": np.arange(len(self.bias_db))}

    @property
    def has_places(self) -> bool:
        return self.places.map_shape is not None

    @property
    def power_share(self) -> np.ndarray:
        return (
            np.ones(self.cells)
            if self.backoff_db is None
            else 10 ** (-self.backoff_db.clip(0) / 10)
        )

    def planned(self, asked: PlanRequest, folder: Path | None) -> tuple[Self, Plan]:
        full_dbm = asked.budget.tx_dbm[0] if asked.budget.tx_dbm else None
        return dataclasses.replace(self, full_dbm=full_dbm), asked.plan(self)

    def about_cells(self) -> pa.Table | None:
        names = self.places.cell_names
        return pa.table({"cell_name": list(names)}) if names else None

    def _origins(self, size: int) -> Iterator[tuple[int, np.ndarray]]:
        """For so many drops at a time: the index of the first, and the users' places."""
        covered = np.flatnonzero(self.places.gains.any(1))
        for start in range(0, self.drops, size):
            count = min(size, self.drops - start)
            if self.is_random:
                chosen = distinct_rows(self.request.seed, start, count, self.users, len(covered))
                yield start, covered[np.sort(chosen)]
            else:
                yield start, covered.reshape(self.drops, -1)[start : start + count]

    def survey(self) -> Survey:
        strongest = self.places.gains.max(1)
        return Survey(self.drops, float(strongest.max() / strongest[strongest > 0].min()))

    def crowds(self, plan: Plan, loads: Sequence[float]) -> Crowds:
        gains, histogram = self.places.gains, np.zeros(MAX_USERS + 1)
        serving = (gains * 10 ** (self.bias_db / 10)).argmax(1)
        for _, origins in self._origins(max(1, (1 << 18) // max(self.users, self.cells))):
            cells = serving[origins] + self.cells * np.arange(len(origins))[:, None]
            if (most := (sizes := np.bincount(cells.ravel())).max()) > MAX_USERS:
                problem = f"a cell has {most:,} users, past the limit of {MAX_USERS:,}"
                raise self.rows.table.fault(f"{problem}. {_FEWER}")
            histogram += np.bincount(sizes, minlength=len(histogram))
        histogram = np.trim_zeros(histogram, "b")
        return Crowds(histogram, len(histogram) - 1, gains.max(), self.cells * self.users)

    def chunks(self, size: int) -> Iterator[Piece]:
        places, antennas = self.places, self.request.user_antennas
        for start, origins in self._origins(size):
            place = origins.ravel()
            about = {"user": place % self.users if places.drops else place}
            about |= {} if places.labels is None else {"label": places.labels.take(place)}
            if places.map_shape is not None:
                about["y"], about["x"] = np.unravel_index(place, places.map_shape)
            columns = {name: pa.array(values) for name, values in about.items()}
            yield _GivenDrops(start, places.gains[origins], columns, self.bias_db, antennas)

    def fingerprint(self) -> dict[str, Any]:
        found = self.rows.fingerprint() | {"users": self.users}
        found |= {"drops": self.drops, "seed": self.request.seed} if self.is_random else {}
        # Saying what is the default changes nothing, so a folder begun without it resumes.
        usual = ("users", "cells"), ("cells", "y", "x"), ("none",)
        found |= {name: given for name, given in self.request.layout.items() if given not in usual}
        found |= {} if self.backoff_db is None else {"tune": self.backoff_db.round(2).tolist()}
        return found | ({"bias_db": self.bias_db.round(2).tolist()} if self.bias_db.any() else {})

    def sheet(self) -> pa.Table:
        names = {"cell_name": list(self.places.cell_names)} if self.places.cell_names else {}
        settings = {"backoff_db": self.backoff_db, "bias_db": self.bias_db}
        return pa.table({"cell": np.arange(self.cells)} | names | settings)

    def problem(
        self, full_db: float, loads: Sequence[float], model: CellModel, goal: Goal
    ) -> Problem:
        if "tilt" in goal.tune:
            raise ValueError("a file of gains has no tilts: pass --tune power, or give --sites")
        pool = self.places.gains[self.places.gains.any(1)]
        if len(pool) < 2 * self.users:
            raise ValueError(
                f"--tune trains on half of the {len(pool):,} places, and judges on the rest: "
                f"pass --users {len(pool) // 2} or fewer"
            )
        halves = np.array_split(np.random.default_rng(self.request.seed).permutation(pool), 2)
        cells = Transmitters(np.full(self.cells, full_db), np.array(loads, float), self.bias_db)
        return gains_problem(halves, self.users, self.request.user_antennas, cells, model, goal)

    def tuned(self, tuning: Tuning, full_db: float, stored_digest: str | None = None) -> Self:
        backoff_db = full_db - np.asarray(tuning.snr_db, float)
        places = self.places._replace(gains=self.places.gains * 10 ** (-backoff_db / 10))
        bias_db = np.asarray(tuning.bias_db, float)
        return dataclasses.replace(self, places=places, backoff_db=backoff_db, bias_db=bias_db)
