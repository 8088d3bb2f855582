"""An operator's sheet of cells, as it was exported. Nothing is guessed in silence."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsum._reading.options import ReadOptions, read_options
from jaxsum._reading.sites import names
from jaxsum._reading.sites.fields import Fields
from jaxsum._reading.sites.geography import Frame
from jaxsum._reading.sites.positions import (
    ONE_SITE_M,
    check_extent,
    refuse_repeats,
    refuse_strays,
    site_places,
)
from jaxsum._reading.sites.settings import cell_settings


@dataclasses.dataclass(frozen=True)
class Sites:
    """The good rows of a sheet. A quantity that it does not give is None, or NaN in some rows."""

    frame: Frame
    places: np.ndarray
    """`[N, 2]`, in the sheet's own coordinates."""
    metres: np.ndarray
    """`[N, 2]`, the place of each row's site."""
    columns: dict[str, np.ndarray]
    """Any of `azimuth_deg` (clockwise from north), `is_omni`, `height_m`,
    `tilt_deg`, `mechanical_tilt_deg` (where it has no other), `power_dbm`, `backoff_db`,
    `carrier_mhz`, `alpha`, `cell_name`, `site_name`, `pattern` and `is_tuned`."""
    notes: tuple[str, ...]


def read_sites(source: Any, keywords: Mapping[str, Any], as_released: bool = False) -> Sites:
    """The cells of a file or a table, under the keywords of `network`.

    `as_released` reads only what version 0.2 did, for a folder that it began.
    """
    mapping = names.parse_mapping(keywords.get("site_columns"))
    if (label := keywords.get("label_column")) is not None:
        mapping["cell"] = None, str(label)
    fields = Fields(source, read_options(keywords), mapping, bool(keywords.get("skip_bad_rows")))
    sheet, notes = fields.sheet, []
    if as_released:
        fields.keep_released_names()
    if conditions := as_conditions(keywords.get("keep")):
        kept = sheet.matches(conditions, "--keep")
        notes.append(f"--keep left {kept.sum():,} of {len(kept):,} rows")
        fields.keep(kept)

    places, in_degrees = fields.places()
    columns = cell_settings(fields, keywords)
    if conditions := as_conditions(keywords.get("tune_only")):
        columns["is_tuned"] = sheet.matches(conditions, "--tune-only")
    if not as_released:
        refuse_strays(fields, places, in_degrees, keywords.get("spacing_m"))
        refuse_repeats(fields, site_places(fields, places, in_degrees)[1], columns)
    frame, metres = site_places(fields, places, in_degrees, 0 if as_released else ONE_SITE_M)
    good = fields.is_good
    if not as_released:
        check_extent(fields, frame, places[good])
    kept_columns = {name: column[good] for name, column in columns.items()}
    return Sites(frame, places[good], metres[good], kept_columns, (*notes, *fields.account()))


def read_user_places(source: Any, frame: Frame) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """Where users stand, `[P, 2]` in the metres of the sites' `frame`, any weights, and notes."""
    fields = Fields(source, ReadOptions(), {}, skips_bad_rows=False)
    fields.advises_skipping = False
    if frame.in_degrees and {"latitude", "longitude"} <= fields.claims.keys():
        fields.claims.pop("x", None)
    (places, in_degrees), weights = fields.places(), fields.values("weight", (0, 1e18))
    if in_degrees != frame.in_degrees:
        raise fields.sheet.fault(f"it must have {' and '.join(frame.names)}, as the sites have")
    if weights is not None and not weights.any():
        raise fields.sheet.fault("all its weights are 0")
    return (
        frame.metres(places),
        weights,
        [f"of the users' places, {line}" for line in fields.account()],
    )


def as_conditions(given: Any) -> list[str]:
    """One COLUMN=VALUE, several, or a mapping of them."""
    if isinstance(given, Mapping):
        return [f"{name}={value}" for name, value in given.items()]
    return [given] if isinstance(given, str) else list(given or ())
