"""A resumable folder of Parquet parts. Its layout is a stored format: see docs/large-sweeps.md."""

import contextlib
import json
import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from jaxsum._backend.files import DRAFT_SUFFIX, whole_file
from jaxsum._runner.lock import locked
from jaxsum._runner.tables import parquet_writer
from jaxsum._version import __version__

FORMAT, FORMAT_VERSION = "jaxsum-sweep", 1
# pandas and PyArrow pass over names that start with _ or a dot.
_MANIFEST = "_manifest.json"
_PART = re.compile(r"part-\d{8}\.parquet")
_DRAFT = re.compile(rf"\.({_PART.pattern}|{_MANIFEST})\.\d+{DRAFT_SUFFIX}")
_LEFT_BY_FILE_BROWSERS = ("Thumbs.db", "desktop.ini")


class Folder:
    """A folder that this run has locked. Part i starts at scenario i × `part_size`."""

    def __init__(self, path: Path, drafts: Path, manifest: dict[str, Any]) -> None:
        self.path, self._drafts = path.absolute(), drafts
        self.part_size: int = manifest["scenarios_per_part"]
        self.manifest = manifest
        self._scenarios: int = manifest["scenarios"]
        self._rows_per_scenario: int = manifest["rows_per_scenario"]

    def _part(self, start: int) -> Path:
        return self.path / f"part-{start // self.part_size:08}.parquet"

    def read(self, start: int) -> pa.Table | None:
        """The part that starts at this scenario, or None if it is missing or damaged."""
        if not self._part(start).exists():  # Far quicker than PyArrow's error.
            return None
        try:
            with pq.ParquetFile(self._part(start), page_checksum_verification=True) as file:
                rows = file.read()
        except (OSError, pa.ArrowException):
            return None
        expected = min(self.part_size, self._scenarios - start) * self._rows_per_scenario
        if len(rows) != expected or rows.column_names[0] != "scenario":
            return None
        return rows if rows["scenario"][0].as_py() == start else None

    def write(self, rows: pa.Table) -> None:
        """Store the rows of one part."""
        path = self._part(rows["scenario"][0].as_py())
        with whole_file(path, self._drafts) as file, parquet_writer(file, rows.schema) as writer:
            writer.write_table(rows)


@contextlib.contextmanager
def open_folder(
    path: Path, description: dict[str, Any], part_size: int, insist: bool
) -> Iterator[Folder]:
    """Start or resume the sweep with this `description`, or refuse with nothing touched.

    A resumed sweep keeps its own part size. With `insist`, that must be `part_size`.
    """
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "jaxsum_version": __version__}
    wanted = json.loads(json.dumps(header | description | {"scenarios_per_part": part_size}))
    insisted = part_size if insist else None
    _stored_manifest(path, wanted, insisted)
    path.mkdir(parents=True, exist_ok=True)
    with locked(path) as drafts:
        # Another run may have come and gone since the first look.
        manifest = _stored_manifest(path, wanted, insisted)
        for entry in path.iterdir():
            if _DRAFT.fullmatch(entry.name):
                entry.unlink()
        if manifest is None:
            with whole_file(path / _MANIFEST, drafts) as file:
                file.write(json.dumps(wanted, indent=2).encode() + b"\n")
        yield Folder(path, drafts, manifest or wanted)


def check_folder(path: Path, description: dict[str, Any] | None, part_size: int | None) -> None:
    """Raise for all that `open_folder` would. What is None is not known yet, and is not checked."""
    if _stored_manifest(path, json.loads(json.dumps(description)), part_size) is not None:
        with locked(path):
            return
    nearest = next(folder for folder in (path, *path.absolute().parents) if folder.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise ValueError(f"--out {path}: {nearest} is no folder that can be written to")


def stored_entry(out: Any, name: str) -> Any:
    """An entry of the manifest in the folder `out`, or None if there is no such thing."""
    is_begun = out is not None and Path(out, _MANIFEST).is_file()
    return _read_manifest(Path(out)).get(name) if is_begun else None


def is_complete(path: Path) -> bool:
    """Whether a folder that was begun holds every part, undamaged."""
    folder = Folder(path, path, _read_manifest(path))
    starts = range(0, folder.manifest["scenarios"], folder.part_size)
    return all(folder.read(start) is not None for start in starts)


def another_sweep(path: Path | None, change: str) -> ValueError:
    """The error for a folder that another command began, which differs by this `change`."""
    return ValueError(
        f"--out {path} holds another sweep: {change}. "
        "Repeat its command to resume it, or choose another folder"
    )


def check_holds_only(path: Path, folders: Collection[str]) -> None:
    """Raise unless `path` is new, or a folder that holds nothing but some of these."""
    if path.exists():
        _refuse_others(path, _visible(path) - {*folders})


def _visible(path: Path) -> set[str]:
    """The names in a folder, but for those that no reader takes for rows."""
    if not path.is_dir():
        raise ValueError(f"--out {path} is a file. Name a folder, or end it in .csv or .parquet")
    names = {entry.name for entry in path.iterdir()} - {*_LEFT_BY_FILE_BROWSERS}
    return {name for name in names if not name.startswith(".")}


def _refuse_others(path: Path, others: set[str]) -> None:
    if others:
        raise ValueError(
            f"--out {path} holds other things, such as {min(others)!r}. "
            "Move them out, or choose a new or empty folder"
        )


def _stored_manifest(
    path: Path, wanted: dict[str, Any] | None, part_size: int | None
) -> dict[str, Any] | None:
    """The folder's manifest, or None if the folder is new. Raises unless the sweep may use it."""
    if not path.exists():
        return None
    others = _visible(path)
    manifest = _read_manifest(path) if _MANIFEST in others else None
    if manifest is not None:
        parts = -(-manifest["scenarios"] // manifest["scenarios_per_part"])
        others = {
            name for name in others if not (_PART.fullmatch(name) and int(name[5:13]) < parts)
        }
    _refuse_others(path, others - {_MANIFEST})
    if manifest is not None and wanted is not None and (change := _first_change(manifest, wanted)):
        raise another_sweep(path, change)
    if manifest is not None and part_size not in (None, stored := manifest["scenarios_per_part"]):
        raise another_sweep(path, f"its setting --chunk-size was {stored}, not {part_size}")
    return manifest


def _read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest: dict[str, Any] = json.loads((path / _MANIFEST).read_bytes())
        version = manifest["format_version"]
        if manifest["format"] == FORMAT and version > FORMAT_VERSION:
            problem = f"has format version {version}, from a later jaxsum. Upgrade jaxsum"
        else:
            counts = [
                manifest[name] for name in ("scenarios", "scenarios_per_part", "rows_per_scenario")
            ]
            sound = (
                all(type(count) is int and count > 0 for count in counts)
                and version == FORMAT_VERSION
            )
            sections = all(isinstance(manifest[name], dict) for name in ("input", "settings"))
            if manifest["format"] == FORMAT and sound and sections:
                return manifest
            raise ValueError
    except (ValueError, KeyError, TypeError):
        problem = f"has a {_MANIFEST} that is damaged, or not jaxsum's. Choose another folder"
    raise ValueError(f"--out {path} {problem}")


def _first_change(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    if stored["input"].get("sha256") != wanted["input"].get("sha256"):
        return "its input has changed, or was another"
    for before, now in ((stored[section], wanted[section]) for section in ("input", "settings")):
        for name in sorted(before.keys() | now.keys()):
            if before.get(name) != now.get(name):
                then, given = (json.dumps(values.get(name))[:60] for values in (before, now))
                return f"its setting --{name.replace('_', '-')} was {then}, not {given}"
    counts = ("scenarios", "rows_per_scenario")
    return next(
        (f"its count of {name} differs" for name in counts if stored[name] != wanted[name]), None
    )
