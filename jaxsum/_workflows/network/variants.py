"""A sweep over deployments. Each variant is a network of its own, and all share their drops.

A drop's rows hold every variant in turn, so folders and clusters take a sweep as any other job.
"""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from jaxsum._backend.devices import Devices
from jaxsum._runner.job import Job, Piece, Source, Survey, Tally
from jaxsum._workflows.network.service import CarrierJob
from jaxsum._workflows.network.source import NetworkSource

Labels = Mapping[str, Any]
"""The values of the flags that vary."""


def with_labels(table: pa.Table, labels: Labels) -> pa.Table:
    """The table with a column for each, before those of the settings."""
    place = max(table.schema.get_field_index("scheme"), 0)
    for offset, (name, value) in enumerate(labels.items()):
        table = table.add_column(place + offset, name, pa.repeat(value, len(table)))
    return table


class _Pieces(NamedTuple):
    """The same drops of each variant."""

    each: tuple[Piece, ...]

    @property
    def start(self) -> int:
        return self.each[0].start

    def __len__(self) -> int:
        return len(self.each[0])

    def load(self) -> list[Any]:
        return [piece.load() for piece in self.each]


class SweptDrops(Source):
    """The drops of all variants."""

    def __init__(self, sources: Sequence[NetworkSource], labels: Sequence[Labels]) -> None:
        self._sources, self._labels = sources, labels
        self.users, self.name = sources[0].users, sources[0].name
        self.record = {"fits": [source.record.get("fit") for source in sources]}

    def survey(self) -> Survey:
        return self._sources[0].survey()

    def chunks(self, size: int) -> Iterator[Piece]:
        return map(_Pieces, zip(*(source.chunks(size) for source in self._sources), strict=True))

    def fingerprint(self) -> dict[str, Any]:
        names = self._labels[0]
        axes = {name: list(dict.fromkeys(own[name] for own in self._labels)) for name in names}
        return self._sources[0].fingerprint() | axes


class SweptTally(Tally):
    """A tally for each variant."""

    def __init__(self, jobs: Sequence[CarrierJob]) -> None:
        self.each = [job.tally() for job in jobs]
        self._ends = np.cumsum([0, *(job.rows_per_scenario for job in jobs)])

    def add(self, rows: pa.Table) -> None:
        index = np.arange(len(rows)).reshape(-1, self._ends[-1])
        for tally, start, end in zip(self.each, self._ends, self._ends[1:], strict=False):
            tally.add(rows.take(index[:, start:end].ravel()))
        self.scenarios += len(index)

    def merge(self, other: Self) -> None:
        for own, theirs in zip(self.each, other.each, strict=True):
            own.merge(theirs)
        self.scenarios += other.scenarios


@dataclasses.dataclass(frozen=True)
class SweptJob(Job):
    """The jobs of all variants, which are of one kind."""

    jobs: tuple[CarrierJob, ...]
    labels: tuple[Labels, ...]

    @property
    def rows_per_scenario(self) -> int:
        return sum(job.rows_per_scenario for job in self.jobs)

    def chunk_size(self, devices: Devices) -> int:
        return self.jobs[0].chunk_size(devices)

    def work(self, scenarios: int) -> int:
        return self.jobs[0].work(scenarios * len(self.jobs))

    def rows(self, devices: Devices, size: int, chunk: list[Any]) -> pa.Table:
        tables = self.jobs[0].rows_of_each(self.jobs, devices, size, chunk)
        rows = pa.concat_tables(map(with_labels, tables, self.labels)).combine_chunks()
        return rows.take(np.argsort(rows["scenario"].to_numpy(), kind="stable"))

    def tally(self) -> SweptTally:
        return SweptTally(self.jobs)

    def manifest(self) -> dict[str, Any]:
        return self.jobs[0].manifest()


def notes_of_all(each: Sequence[Sequence[str]], labels: Sequence[Labels]) -> tuple[str, ...]:
    """The variants' notes. Of those that differ only in their numbers, the first stands for all."""
    alike: dict[str, list[tuple[Labels, str]]] = {}
    for own, notes in zip(labels, each, strict=True):
        for note in notes:
            alike.setdefault(re.sub(r"[\d., x]+", " ", note)[:60], []).append((own, note))
    found = []
    for (own, note), *others in alike.values():
        if len(others) + 1 < len(each) or any(other != note for _, other in others):
            where = ", ".join(f"{name} {value}" for name, value in own.items())
            note = f"with {where}{f', and likewise in {len(others):,} more' * bool(others)}: {note}"
        found.append(note)
    return tuple(found)
