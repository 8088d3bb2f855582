"""The places where a network's users may stand, and the drops that are drawn from them."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jax import Array

from jaxsum._backend.devices import Devices
from jaxsum._backend.keywords import refuse_given
from jaxsum._model.choices import MAX_USERS, check_count
from jaxsum._network.evaluator import Attachment, Heard, attach
from jaxsum._reading.places import Places
from jaxsum._reading.rows import Rows
from jaxsum._runner.job import Piece, Source, Survey
from jaxsum._workflows.axes import MOST_SCENARIO_VALUES
from jaxsum._workflows.sources import DEFAULT_USERS, MOST_DROPS, distinct_rows


@dataclasses.dataclass(frozen=True)
class GivenDrops:
    """Consecutive drops in memory."""

    start: int
    gains: np.ndarray
    """`[drops, U, C]`, the linear gain from each cell to each user."""
    columns: dict[str, pa.Array]

    def __len__(self) -> int:
        return len(self.gains)

    def load(self) -> Self:
        """The drops themselves."""
        return self

    def attached(
        self, devices: Devices, snr_db: Sequence[float], load: Any, user_antennas: int
    ) -> Attachment:
        """`[drops, SNRs, U]`, in float64, as a file's gains may have any scale."""
        with jax.enable_x64(), jax.default_device(devices.each[0]):
            found = _attached(self.gains, np.array(snr_db), np.array(load, float), user_antennas)
        return found.at(...)

    def about_users(self, devices: Devices) -> dict[str, pa.Array]:
        """Each user's place in the input, and any label or pixel."""
        return self.columns


@functools.partial(jax.jit, static_argnums=3)
def _attached(gains: Array, snr_db: Array, load: Array, user_antennas: int) -> Attachment:
    def one(gains: Array, snr_db: Array) -> Attachment:
        return attach(Heard.all_of(gains.T), jnp.full_like(load, snr_db), load, user_antennas)

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(gains, snr_db)


class Drops(Source):
    """All covered places as one drop, the input's own drops, or random drops of distinct places."""

    def __init__(
        self,
        places: Places,
        rows: Rows,
        users: Any,
        drops: Any,
        seed: int,
        layout: Mapping[str, Any],
    ) -> None:
        self.places, self._rows, self._seed, self._layout = places, rows, seed, layout
        self.measure = rows.measure
        self.name, self.unit, self.notes = rows.table.source, rows.unit, (*rows.table.notes,)
        self._covered = np.flatnonzero(places.gains.any(1))
        self.is_random = users is not None or drops is not None
        self.cells, available = places.gains.shape[1], len(self._covered)
        kind = "pixels" if places.map_shape else "rows"
        if not available:
            raise rows.table.fault("no cell reaches any user")
        if places.drops is not None:
            refuse_given({"users": users, "drops": drops}, ["users", "drops"], "to given drops")
            drops, users = places.drops, len(places.gains) // places.drops
            for lost in np.flatnonzero(~places.gains.any(1))[:1]:
                problem = f"no cell reaches user {lost % users} of drop {lost // users}"
                raise rows.table.fault(f"{problem}. Give it a gain, however small")
        if uncovered := len(places.gains) - available:
            self.notes += (f"left out {uncovered:,} {kind} that no cell reaches",)
        self.drops = 1 if drops is None else check_count("--drops", drops, 1, MOST_DROPS)
        usual = min(available, DEFAULT_USERS * self.cells) if self.is_random else available
        self.users = usual if users is None else check_count("--users", users, 1)
        if self.users > available:
            raise rows.table.fault(f"{available:,} {kind} are too few for --users {self.users:,}")
        if self.users * self.cells > MOST_SCENARIO_VALUES:
            raise self._crowded(f"{self.users:,} users in {self.cells:,} cells are too many")
        self.size_histogram: np.ndarray = np.zeros(1)
        """Once surveyed: how many cells of all drops have 0, 1, 2, ... users."""

    def attenuate(self, backoff_db: np.ndarray) -> None:
        """Lower each cell's power by so many dB."""
        self.backoff_db = backoff_db
        self._layout = {**self._layout, "tune": backoff_db.round(2).tolist()}  # For a resume.
        self.places = self.places._replace(gains=self.places.gains * 10 ** (-backoff_db / 10))

    def _crowded(self, problem: str) -> ValueError:
        return self._rows.table.fault(
            f"{problem}. Draw fewer with --users, and repeat with --drops"
        )

    def _origins(self, size: int) -> Iterator[tuple[int, np.ndarray]]:
        for start in range(0, self.drops, size):
            count, pool = min(size, self.drops - start), len(self._covered)
            if not self.is_random:
                yield start, self._covered.reshape(self.drops, -1)[start : start + count]
                continue
            chosen = distinct_rows(self._seed, start, count, self.users, pool)
            yield start, self._covered[np.sort(chosen)]

    def survey(self) -> Survey:
        serving, histogram = self.places.gains.argmax(1), np.zeros(MAX_USERS + 1)
        for _, origins in self._origins(max(1, (1 << 18) // max(self.users, self.cells))):
            cells = serving[origins] + self.cells * np.arange(len(origins))[:, None]
            if (most := (sizes := np.bincount(cells.ravel())).max()) > MAX_USERS:
                raise self._crowded(f"a cell has {most:,} users, past the limit of {MAX_USERS:,}")
            histogram += np.bincount(sizes, minlength=len(histogram))
        self.size_histogram = np.trim_zeros(histogram, "b")
        strongest = self.places.gains.max(1)[self._covered]
        return Survey(self.drops, float(strongest.max() / strongest.min()))

    def chunks(self, size: int) -> Iterator[Piece]:
        places = self.places
        for start, origins in self._origins(size):
            place = origins.ravel()
            about = {"user": place % self.users if places.drops else place}
            about |= {} if places.labels is None else {"label": places.labels.take(place)}
            if places.map_shape is not None:
                about["y"], about["x"] = np.unravel_index(place, places.map_shape)
            yield GivenDrops(
                start,
                places.gains[origins],
                {name: pa.array(values) for name, values in about.items()},
            )

    def fingerprint(self) -> dict[str, Any]:
        drawn = {"drops": self.drops, "seed": self._seed} if self.is_random else {}
        # Saying what is the default changes nothing, so a folder begun without it resumes.
        usual = ("users", "cells"), ("cells", "y", "x"), ("none",)
        layout = {name: columns for name, columns in self._layout.items() if columns not in usual}
        return self._rows.fingerprint() | {"users": self.users} | drawn | layout
