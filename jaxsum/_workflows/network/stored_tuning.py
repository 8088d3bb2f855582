"""The tuning in a folder's manifest, which a resume takes over: see docs/large-sweeps.md.

The ascent amplifies rounding. On another machine, or under another version, it ends at settings
that are as good but not the same. So a resume must not tune again.
"""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from jaxsum._backend.keywords import warn
from jaxsum._network.tuning import Settings
from jaxsum._propagation.layouts import Layout
from jaxsum._runner.folder import another_sweep, is_complete, stored_entry
from jaxsum._workflows.manifest import manifest_entries
from jaxsum._workflows.network.source import Drops
from jaxsum._workflows.network.tuning import Freedom, Tuning
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.scenarios import ScenarioDrops

_COLUMNS = "x_m", "y_m", "height_m", "azimuth_deg", "tilt_deg", "backoff_db", "alpha"


class StoredTuning:
    """What the folder `out` knows of the tuning of a source, which is not tuned yet."""

    def __init__(
        self,
        source: Drops | ScenarioDrops,
        plan: Plan,
        loads: Sequence[float],
        freedom: Freedom,
        fairness: float,
        out: Path | None,
    ) -> None:
        self._source, self._out = source, out
        only = None if freedom.only is None else np.asarray(freedom.only).tolist()
        asked = source.fingerprint(), manifest_entries(plan)["settings"], loads
        aim = sorted(freedom.tune), only, float(fairness)
        text = json.dumps([*asked, *aim], sort_keys=True)
        self._digest = hashlib.sha256(text.encode()).hexdigest()
        self._entry = stored_entry(out, "tuning")
        # A tuned folder of version 0.2 has no such entry, but lists its cells' α.
        is_old = stored_entry(out, "jaxsum_version") == "0.2.0"
        alphas = stored_entry(out, "settings").get("tune") if is_old else None
        self._old_alphas = alphas if len(alphas or ()) == source.cells else None

    def settings(self, full_db: float, tuned_out: Any) -> Settings | None:
        """The settings of the folder's rows, or None if it has none that can be found."""
        if self._entry:
            if self._entry["of"] != self._digest:
                raise another_sweep(self._out, "it was tuned on another input, or with other flags")
            found = self._entry["settings"]
        elif self._old_alphas is None or (found := self._of_an_old_folder(tuned_out)) is None:
            return None
        else:
            found["snr_db"] = full_db - np.asarray(found.pop("backoff_db"))
        self._source.notes += (f"took over the tuned settings of {self._out}",)
        return {name: jnp.asarray(values, float) for name, values in found.items()}

    def join(self, tuning: Tuning, is_known: bool) -> tuple[float, ...]:
        """Make the source, now tuned, fit the folder. Gives each cell's α in the rows."""
        source, settings = self._source, {"alpha": tuning.alpha, "snr_db": tuning.snr_db}
        settings |= {"tilt_deg": tuning.layout.tilt_deg} if tuning.layout else {}
        lists = {name: np.asarray(values).tolist() for name, values in settings.items()}
        source.record = {**source.record, "tuning": {"of": self._digest, "settings": lists}}
        if self._old_alphas is None or isinstance(source, Drops):
            return tuple(lists["alpha"])
        source.stored_digest, digest = self._old_input().get("sites"), source.fingerprint()["sites"]
        if is_known or (digest == source.stored_digest and self._has_alphas(lists["alpha"])):
            return tuple(lists["alpha"])
        assert self._out is not None
        lost = f"--out {self._out} was tuned by a version that did not store the tilts and powers"
        if not is_complete(self._out):
            raise ValueError(
                f"{lost}, so its missing parts cannot be done. Pass that run's file as "
                "--tuned-out, or choose another folder. The parts that are there still open"
            )
        warn(
            f"{lost}. The rows and their summary are the folder's own, and cannot be checked "
            "against the sites. The gain and the tuned settings are those of a new tuning"
        )
        return tuple(self._old_alphas)

    def _of_an_old_folder(self, tuned_out: Any) -> dict[str, Any] | None:
        """With a file of gains, its manifest lists the powers. Tilts are in `tuned_out` alone."""
        if isinstance(self._source, Drops):
            backoff_db = self._old_input().get("tune", ())
            found = {"alpha": self._old_alphas, "backoff_db": backoff_db}
            return found if len(backoff_db) == self._source.cells else None
        cells = _read_cells(tuned_out)
        if cells is None or not self._has_alphas(cells["alpha"]):
            return None
        if not _are_the_cells_of(cells, self._source.deployment.layout):
            raise another_sweep(self._out, f"its sites were those of {tuned_out}")
        return {name: cells[name] for name in ("alpha", "backoff_db", "tilt_deg")}

    def _old_input(self) -> dict[str, Any]:
        return dict(stored_entry(self._out, "input"))

    def _has_alphas(self, alphas: Any) -> bool:
        as_in_the_rows = np.asarray(alphas, np.float32).astype(float)
        return bool(as_in_the_rows.round(3).tolist() == self._old_alphas)


def _read_cells(tuned_out: Any) -> dict[str, np.ndarray] | None:
    """The columns of a file that `--tuned-out` wrote, or None if there is no such file."""
    if tuned_out is None:
        return None
    is_csv = Path(tuned_out).suffix.lower() == ".csv"
    try:
        table = (pyarrow.csv.read_csv if is_csv else pyarrow.parquet.read_table)(tuned_out)
        return {name: np.asarray(table[name], float) for name in _COLUMNS}
    except (OSError, KeyError, ValueError, pa.ArrowException):
        return None


def _are_the_cells_of(cells: dict[str, np.ndarray], layout: Layout) -> bool:
    """Whether they stand and point alike, wherever the origin of their coordinates is."""
    shift = np.column_stack([cells["x_m"], cells["y_m"]]) - layout.sites_m[list(layout.site)]
    turn = (cells["azimuth_deg"] + layout.azimuth_deg + 90) % 360 - 180
    gaps = shift - shift[0], turn, cells["height_m"] - layout.height_m
    return all(abs(gap).max() < 0.05 for gap in gaps)
