"""An operator's sheet of cells, as it was exported. Nothing is guessed in silence.

1. A refusal names a flag that mends it.
2. What is read must be possible, and should be usual (`ranges.py`).
3. A role that takes its default warns of any unused column that resembles it.
4. Two readings of a column, or two columns for a role, get a question. If the reading that was
   taken may well be right, they get a warning instead.
5. A carrier holds one network, and overlaps no other (`networks.py`).
6. GeoJSON's geometry is a feature's place (`geojson.py`).
"""

import dataclasses
from typing import Any

import numpy as np

from jaxsum._reading.patterns import Pattern
from jaxsum._reading.sites import antennas, positions, settings
from jaxsum._reading.sites.fields import Fields
from jaxsum._reading.sites.geography import Frame
from jaxsum._reading.sites.networks import read_carriers
from jaxsum._reading.sites.options import SheetOptions


@dataclasses.dataclass(frozen=True)
class Sites:
    """The good rows of a sheet. A quantity that it does not give is absent, or NaN in some rows."""

    frame: Frame
    places: np.ndarray
    """`[N, 2]`, in the sheet's own coordinates."""
    metres: np.ndarray
    """`[N, 2]`, the place of each row's site."""
    columns: dict[str, np.ndarray]
    """Any of `azimuth_deg` (clockwise from north), `is_omni`, `height_m`, `tilt_deg`,
    `added_tilt_deg` (on top of the antenna's own), `power_dbm`, `backoff_db`, `bias_db`,
    `carrier_mhz`, `traffic`, `alpha`, `p0_dbm`, `compensation`, `cell_name`, `site_name`, `pattern`
    and `is_tuned`."""
    patterns: dict[str, Pattern]
    notes: tuple[str, ...]


def read_sites(source: Any, options: SheetOptions) -> Sites:
    """The cells of a file or a table."""
    fields, notes = Fields(source, options), []
    if options.keep:
        kept = fields.sheet.matches(options.keep, "--keep")
        notes.append(f"--keep left {kept.sum():,} of {len(kept):,} rows")
        fields.keep(kept)
    notes += settings.keep_active_cells(fields)

    places, in_degrees = positions.read_places(fields)
    columns = _cell_settings(fields)
    patterns, pattern_names = antennas.read_patterns(fields, columns)
    if not options.is_plain:
        positions.refuse_strays(fields, places, in_degrees)
        positions.refuse_repeats(fields, places, in_degrees, columns)
        positions.check_extent(fields, places, in_degrees)
        _warn_of_hidden_columns(fields, columns)
    frame, metres = positions.site_places(fields, places, in_degrees)
    good = fields.is_good
    if options.tune_only:
        columns["is_tuned"] = fields.sheet.matches(options.tune_only, "--tune-only")
        if not columns["is_tuned"][good].any():
            raise fields.sheet.fault("--tune-only picks only rows that were left out as bad")
    columns = {name: column[good] for name, column in (columns | pattern_names).items()}
    return Sites(frame, places[good], metres[good], columns, patterns, (*notes, *fields.account()))


def _cell_settings(fields: Fields) -> dict[str, np.ndarray]:
    columns: dict[str, Any] = antennas.read_azimuths(fields)
    columns |= {"height_m": fields.values("height")} | antennas.read_tilts(fields)
    columns |= settings.read_tuned_settings(fields) | settings.read_powers(fields)
    columns |= read_carriers(fields) | settings.read_power_control(fields)
    if "traffic" in fields.options.service_roles:
        columns["traffic"] = fields.values("traffic")
    columns |= {"cell_name": fields.names("cell"), "site_name": fields.names("site")}
    return {name: column for name, column in columns.items() if column is not None}


def _warn_of_hidden_columns(fields: Fields, columns: dict[str, np.ndarray]) -> None:
    roles = {"azimuth_deg": "azimuth", "height_m": "height", "power_dbm": "power"}
    roles["carrier_mhz"] = "frequency"
    roles |= {"p0_dbm" if x == "p0" else x: x for x in fields.options.service_roles}
    for role in (role for name, role in roles.items() if name not in columns):
        fields.warn_of_lookalikes(role)
    if "tilt" not in fields.used and "tilt" not in fields.options.columns:
        parts = [role for role in ("electrical-tilt", "mechanical-tilt") if role not in fields.used]
        for role in ["tilt"] if len(parts) == 2 and "added_tilt_deg" not in columns else parts[:1]:
            fields.warn_of_lookalikes(role)
    if "active" not in fields.used:
        fields.warn_of_lookalikes("active", settings.is_out_of_service)


def read_user_places(
    source: Any, options: SheetOptions, frame: Frame
) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """Where users stand, `[P, 2]` in the metres of the sites' `frame`, any weights, and notes."""
    fields = Fields(source, options)
    places, in_degrees = positions.read_places(fields, wants_degrees=frame.in_degrees)
    if in_degrees != frame.in_degrees:
        raise fields.sheet.fault(f"it must have {' and '.join(frame.names)}, as the sites have")
    if (weights := fields.values("weight")) is None:
        fields.warn_of_lookalikes("weight")
    elif not (weights := weights[fields.is_good]).any():
        raise fields.sheet.fault(
            f"all its weights are 0. {fields.flag('weight=none')} ignores them"
        )
    notes = [f"of the users' places, {line}" for line in fields.account()]
    return frame.metres(places[fields.is_good]), weights, notes
