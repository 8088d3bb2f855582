"""What a sheet says of each cell's antenna: its azimuth, height, tilt and pattern."""

import math
import re

import numpy as np

from jaxsum._reading.patterns import Pattern, find_patterns, read_pattern
from jaxsum._reading.sites import names
from jaxsum._reading.sites.fields import Fields
from jaxsum._reading.table import folded, shown

_OMNI = re.compile(r"omni\w*|nd|全向", re.I)
_MOST_RIPPLE_DB = 10.0
"""A pattern whose horizontal cut varies by more is a sector's."""


def read_azimuths(fields: Fields) -> dict[str, np.ndarray]:
    """`azimuth_deg` and `is_omni`, or neither if each row is a site of three sectors."""
    all_round = np.zeros(len(fields.is_good), bool)
    for width in fields.filled("beamwidth")[:1]:
        parse = fields.parser("beamwidth", width)
        all_round = np.array([parse(text) == 360 for text in fields.sheet.texts(width.column)])
        fields.used |= {"beamwidth": width} if all_round.any() else {}
    azimuth = _azimuths(fields, all_round)
    if azimuth is None and (fields.options.is_omni or all_round.all()):
        azimuth = np.full(len(all_round), np.nan)
    if azimuth is not None:
        return {"azimuth_deg": azimuth, "is_omni": np.isnan(azimuth) | all_round}
    if all_round.any():
        problem = "took every row as three sectors, as no column is an azimuth, though some say 360"
        fields.doubt(problem, fields.used["beamwidth"].column)
    return {}


def _azimuths(fields: Fields, all_round: np.ndarray) -> np.ndarray | None:
    if (found := fields.find("azimuth")) is None:
        return None
    cells, as_number = fields.sheet.texts(found.column), fields.parser("azimuth", found)
    # A mark that is an azimuth too, such as 0, belongs to other columns.
    marks = {
        mark
        for mark in fields.marks()
        if abs(as_number(mark) or 0) > 360 or as_number(mark) is None
    }
    is_blank_omni = fields.options.is_omni or all(all_round[[not text for text in cells]])

    def parse(text: str) -> float | None:
        is_omni = _OMNI.fullmatch(text) or folded(text) in marks or (is_blank_omni and not text)
        return math.nan if is_omni else as_number(text)

    if not fields.options.is_omni and marks & {*map(folded, cells)}:
        problem = "took the cells whose azimuth is missing as omnidirectional. --omni confirms it"
        fields.doubt(problem, found.column)
    advice = "If the cell is omnidirectional, " + (
        "--omni says so." if "" in cells else "write omni."
    )
    return fields.values("azimuth", parse, advice)


def read_tilts(fields: Fields) -> dict[str, np.ndarray]:
    """`tilt_deg`, the whole tilt, and `added_tilt_deg`, where the antenna's own is not given."""
    _take_elevation_for_tilt(fields)
    whole, electrical, *added = map(fields.values, names.TILTS)
    found = {}
    if known := [part for part in added if part is not None]:
        found["added_tilt_deg"] = np.where(np.isnan(known).all(0), np.nan, np.nansum(known, 0))
    extra = np.nan_to_num(found.get("added_tilt_deg", 0))
    if whole is None:
        return found if electrical is None else found | {"tilt_deg": electrical + extra}
    if electrical is not None or known:
        parts = extra + (0 if electrical is None else np.nan_to_num(electrical))
        if (abs(whole - parts) > 0.05)[fields.is_good].any():
            column = fields.used["tilt"].column
            other = "electrical-tilt" if electrical is None else "additional-tilt"
            mend = fields.flag(f"{other}={column + 1}")
            fields.doubt(f"took this as the whole tilt. If it is a part, pass {mend}", column)
        whole = (
            whole if electrical is None else np.where(np.isnan(whole), electrical + extra, whole)
        )
    return found | {"tilt_deg": whole}


def _take_elevation_for_tilt(fields: Fields) -> None:
    """Some count a beam's elevation upwards, and some downwards. Antennas mostly point down."""
    if fields.options.is_plain or {*names.TILTS} & {*fields.claims, *fields.options.columns}:
        return
    for column in (k for k in fields.unused() if names.is_elevation(fields.sheet.names[k])):
        parse = fields.parser("tilt", names.Found(column, None, 2))
        is_upwards = sum(np.sign(parse(text) or 0) for text in fields.sheet.texts(column)) < 0
        fields.claims["tilt"] = [names.Found(column, "up" if is_upwards else None, 2)]
        taken, other = ("above", "deg") if is_upwards else ("below", "up")
        mend = fields.flag(f"tilt-{other}={column + 1}")
        fields.doubt(
            f"took this as degrees {taken} the horizon. If it counts the other way, pass {mend}",
            column,
        )
        return


def read_patterns(
    fields: Fields, columns: dict[str, np.ndarray]
) -> tuple[dict[str, Pattern], dict[str, np.ndarray]]:
    """Each pattern by its name, and the column `pattern`, which one file for all cells fills."""
    if (path := fields.options.patterns) is None:
        return {}, {}
    own: np.ndarray | None
    if not path.is_dir():
        patterns, own = (
            {path.name: read_pattern(path)},
            np.full(len(fields.is_good), path.name, object),
        )
    elif (own := fields.names("pattern")) is None:
        raise ValueError(
            f"--patterns {path} is a folder, and no column names each cell's antenna: name it "
            "with --site-columns pattern=COLUMN, or give one file for all cells"
        )
    else:
        wanted = [name for name in dict.fromkeys(own[fields.is_good]) if name]
        patterns = dict(zip(wanted, map(read_pattern, find_patterns(path, wanted)), strict=True))
    assert own is not None
    sectors = [name for name, x in patterns.items() if np.ptp(x.horizontal_db) > _MOST_RIPPLE_DB]
    has_no_aim = np.isnan(columns.get("azimuth_deg", 0)) & np.isin(own, sectors)

    def problem(row: int) -> str:
        mend = f" {fields.flag('azimuth=none')} gives each place three such sectors."
        can_mend = bool(has_no_aim.all()) and not fields.options.is_omni
        cause = f"this cell has no azimuth, but its pattern {shown(own[row])} is a sector's."
        return cause + mend * can_mend

    fields.refuse(has_no_aim, "no azimuth for its pattern", problem)
    return patterns, {"pattern": own}
