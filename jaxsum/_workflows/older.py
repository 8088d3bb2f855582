"""What the folders of earlier versions need. Each function converts one thing at a run's entry.

No other module knows a version. docs/large-sweeps.md has the same cases for users.
"""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from jaxsum._backend.keywords import warn
from jaxsum._propagation.layouts import Layout
from jaxsum._reading.sites.options import SheetOptions
from jaxsum._runner.folder import another_sweep, is_complete, stored_entry
from jaxsum._workflows.areas import SitesRequest
from jaxsum._workflows.plan import Plan

_TUNED_COLUMNS = "x_m", "y_m", "height_m", "azimuth_deg", "tilt_deg", "backoff_db", "alpha"


def sweep_plan(plan: Plan, folder: Path | None, is_frame: bool) -> tuple[Plan, bool]:
    """The plan, and whether rows keep their labels.

    The first folders have exact rates for pairs alone, and no labels from a table in memory.
    """
    if stored_entry(folder, "input") and stored_entry(folder, "exact_max_users") is None:
        return dataclasses.replace(plan, exact_only_for_pairs=True), not is_frame
    return plan, True


def network_plan(plan: Plan, folder: Path | None) -> Plan:
    """The plan, with no column of transmit powers if the folder's parts have none."""
    begun = stored_entry(folder, "settings")
    is_without = begun is not None and "powers_dbm" not in begun
    return dataclasses.replace(plan, powers_dbm=None) if is_without else plan


def sites_request(request: SitesRequest, folder: Path | None) -> SitesRequest:
    """The sites as the version that began the folder read them."""
    begun = stored_entry(folder, "input") or {}
    if "sites" in begun and "placement" not in begun:
        # Version 0.2 had one carrier, kept users to hexagons, and knew only plain names.
        plain = SheetOptions(request.options.reading, spacing_m=request.options.spacing_m)
        asked = dataclasses.replace(request.options, bandwidth_mhz=plain.bandwidth_mhz)
        is_in_hexagons = request.placement is None or str(request.placement) == "hexagons"
        if asked != plain or not is_in_hexagons:
            raise another_sweep(folder, "it was begun without the flags that read sites")
        warn(f"{folder} was begun with users in hexagons and one carrier, and goes on so")
        options = dataclasses.replace(plain, is_plain=True)
        return dataclasses.replace(request, options=options, placement="hexagons")
    return request


def has_steady_neighbours(folder: Path | None) -> bool:
    """Whether a folder was begun when a panel's neighbours counted by their mean power alone."""
    begun = stored_entry(folder, "input")
    return begun is not None and "neighbours" not in begun


def warn_of_a_miscompiled_fit(folder: Path | None) -> None:
    """Under JAX 0.10.2, version 0.3 could give a handset's second layer the gain of its first."""
    for own in _with_carriers(folder):
        gains = (stored_entry(own, "fit") or {}).get("layer_gains", ())
        if len({*gains}) < len(gains):
            warn(
                f"--out {own} was begun with equal gains for a handset's layers, from a fault in "
                "JAX 0.10.2. Its rates are too high: start again in a new folder"
            )


def warn_of_equal_lone_layers(folder: Path | None) -> None:
    """The first folders of traffic counted the layers of a neighbour's lone user as equal."""
    for own in _with_carriers(folder):
        begun = stored_entry(own, "settings") or {}
        is_older = "traffic_mbps" in begun and stored_entry(own, "lone_layers") is None
        has_spare_antennas = 1 < len(begun.get("layer_gains", ())) < begun.get("user_antennas", 1)
        if is_older and has_spare_antennas and not is_complete(own):
            warn(
                f"--out {own} was begun when a neighbour's layers counted as equal. Its missing "
                "parts count them by their gains, which can move a place's throughput by 20%. "
                "For rows of one kind, start again in a new folder"
            )


def _with_carriers(folder: Path | None) -> list[Path]:
    """The folder, and those of its carriers if it has several."""
    return [folder, *folder.glob("*-mhz")] if folder else []


@dataclasses.dataclass(frozen=True)
class UnstoredTuning:
    """A folder that version 0.2 tuned. Its manifest lists each cell's α, and perhaps its power."""

    folder: Path
    alphas: list[float]

    @classmethod
    def of(cls, folder: Path | None, cells: int) -> "UnstoredTuning | None":
        """None for any other folder."""
        if folder is None or stored_entry(folder, "jaxsum_version") != "0.2.0":
            return None
        alphas = stored_entry(folder, "settings").get("tune") or ()
        return cls(folder, list(alphas)) if len(alphas) == cells else None

    @property
    def sites_digest(self) -> str | None:
        """The stored hash of the tuned sites, which no later tuning repeats."""
        digest: str | None = stored_entry(self.folder, "input").get("sites")
        return digest

    def settings(self, full_db: float, layout: Layout | None, tuned_out: Path | None) -> Any:
        """Its settings as a manifest stores them now, or None. Tilts are in `tuned_out` alone."""
        if layout is None:
            backoff_db = stored_entry(self.folder, "input").get("tune", ())
            found = {"alpha": self.alphas, "snr_db": full_db - np.array(backoff_db)}
            return found if len(backoff_db) == len(self.alphas) else None
        if (cells := _read_cells(tuned_out)) is None or not self._has_alphas(cells["alpha"]):
            return None
        if not _are_the_cells_of(cells, layout):
            raise another_sweep(self.folder, f"its sites were those of {tuned_out}")
        return {name: cells[name] for name in ("alpha", "tilt_deg")} | {
            "snr_db": full_db - cells["backoff_db"]
        }

    def alphas_after(self, alphas: tuple[float, ...], digest: str | None) -> tuple[float, ...]:
        """The thresholds of its rows, after a new tuning that gave these `alphas` and sites."""
        if digest == self.sites_digest and self._has_alphas(alphas):
            return alphas
        lost = f"--out {self.folder} was tuned by a version that did not store the tilts and powers"
        if not is_complete(self.folder):
            raise ValueError(
                f"{lost}, so its missing parts cannot be done. Pass that run's file as "
                "--tuned-out, or choose another folder. The parts that are there still open"
            )
        warn(
            f"{lost}. The rows and their summary are the folder's own, and cannot be checked "
            "against the sites. The gain and the tuned settings are those of a new tuning"
        )
        return tuple(self.alphas)

    def _has_alphas(self, alphas: Any) -> bool:
        return bool(np.asarray(alphas, np.float32).astype(float).round(3).tolist() == self.alphas)


def _read_cells(tuned_out: Any) -> dict[str, np.ndarray] | None:
    """The columns of a file that `--tuned-out` wrote, or None if there is no such file."""
    if tuned_out is None:
        return None
    is_csv = Path(tuned_out).suffix.lower() == ".csv"
    try:
        table = (pyarrow.csv.read_csv if is_csv else pyarrow.parquet.read_table)(tuned_out)
        return {name: np.asarray(table[name], float) for name in _TUNED_COLUMNS}
    except (OSError, KeyError, ValueError, pa.ArrowException):
        return None


def _are_the_cells_of(cells: dict[str, np.ndarray], layout: Layout) -> bool:
    """Whether they stand and point alike, wherever the origin of their coordinates is."""
    shift = np.column_stack([cells["x_m"], cells["y_m"]]) - layout.sites_m[list(layout.site)]
    turn = (cells["azimuth_deg"] + layout.azimuth_deg + 90) % 360 - 180
    gaps = shift - shift[0], turn, cells["height_m"] - layout.height_m
    return all(abs(gap).max() < 0.05 for gap in gaps)
