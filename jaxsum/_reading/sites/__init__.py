"""An operator's sheet of cells, as it was exported. Nothing is guessed in silence."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxsum._backend.keywords import warn
from jaxsum._reading.numerals import number
from jaxsum._reading.options import ReadOptions, read_options
from jaxsum._reading.sites import carriers, names
from jaxsum._reading.sites.fields import Fields
from jaxsum._reading.sites.geography import Frame, distance_to_nearest, first_nearby
from jaxsum._reading.table import folded, shown

ONE_SITE_M = 25.0
_FAR_M, _FAR_SPACINGS = 10_000.0, 20
_MOST_STRETCH = 0.05
_OMNI = re.compile(r"omni\w*|nd|全向", re.I)
_TILTS = ("tilt", "electrical-tilt", "mechanical-tilt")


@dataclasses.dataclass(frozen=True)
class Sites:
    """The good rows of a sheet. A quantity that it does not give is None, or NaN in some rows."""

    frame: Frame
    places: np.ndarray
    """`[N, 2]`, in the sheet's own coordinates."""
    metres: np.ndarray
    """`[N, 2]`, the place of each row's site."""
    columns: dict[str, np.ndarray]
    """Those that it has of: `azimuth_deg` (clockwise from north), `is_omni`, `height_m`,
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
        fields.claims = {
            role: own
            for role, found in fields.claims.items()
            if (
                own := [
                    claim
                    for claim in found
                    if names.released_role(sheet.names[claim.column]) == role
                ]
            )
        }
    if conditions := as_conditions(keywords.get("keep")):
        kept = sheet.matches(conditions, "--keep")
        notes.append(f"--keep left {kept.sum():,} of {len(kept):,} rows")
        fields.keep(kept)

    places, in_degrees = fields.places()
    columns = (
        _antennas(fields, keywords) | _powers(fields) | _carriers(fields) | _names(fields, keywords)
    )
    if conditions := as_conditions(keywords.get("tune_only")):
        columns["is_tuned"] = sheet.matches(conditions, "--tune-only")
    if not as_released:
        _refuse_strays(fields, places, in_degrees, keywords.get("spacing_m"))
        _refuse_repeats(fields, _site_places(fields, places, in_degrees)[1], columns)
    frame, metres = _site_places(fields, places, in_degrees, 0 if as_released else ONE_SITE_M)
    good = fields.is_good
    if not as_released:
        _check_extent(fields, frame, places[good])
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


def _antennas(fields: Fields, keywords: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Each one's azimuth, height and tilt."""
    is_omni, count = bool(keywords.get("omni")), len(fields.is_good)

    def azimuth_of(text: str) -> float | None:
        if _OMNI.fullmatch(text) or (is_omni and not text):
            return math.nan
        return number(text, fields.sheet.decimal) if text and text.lower() != "nan" else None

    advice = "If the cell is omnidirectional, write omni, or for empty cells pass --omni."
    azimuth = fields.values("azimuth", (-360, 360), azimuth_of, advice)
    found = {"azimuth_deg": np.full(count, np.nan) if azimuth is None and is_omni else azimuth}
    if (azimuth := found["azimuth_deg"]) is not None:
        widths = (
            fields.sheet.texts(claims[0].column)
            if (claims := fields.claims.get("beamwidth"))
            else [""]
        )
        found["is_omni"] = np.isnan(azimuth) | np.isin(widths, ("360", "360.0"))
    advice = "It counts from the ground. --missing TEXT gives such cells the usual height."
    found["height_m"] = fields.values("height", (2, 300), advice=advice)

    advice = (
        "It counts in degrees below the horizon. --missing TEXT takes such a tilt as not given."
    )
    total, electrical, mechanical = (
        fields.values(role, (-90, 90), advice=advice) for role in _TILTS
    )
    if total is None and electrical is not None:
        total = electrical + (0 if mechanical is None else np.nan_to_num(mechanical))
    elif total is None:
        found["mechanical_tilt_deg"] = mechanical
    elif electrical is not None or mechanical is not None:
        parts = sum(np.nan_to_num(tilt) for tilt in (electrical, mechanical) if tilt is not None)
        for role in _TILTS[1:]:
            fields.used.pop(role, None)
        if (abs(total - parts) > 0.05)[fields.is_good].any():
            column = fields.used["tilt"].column
            problem = "took this as the whole tilt. If it is a part, name both with --site-columns"
            warn(
                str(
                    fields.sheet.fault(
                        f"{problem} electrical-tilt=…,mechanical-tilt=…", column=column
                    )
                )
            )
    if total is not None and np.median(np.nan_to_num(total[fields.is_good])) > 20:
        warn(f"{fields.sheet.source}: most tilts are over 20°. Are they in tenths of a degree?")
    return {
        name: column for name, column in (found | {"tilt_deg": total}).items() if column is not None
    }


def _powers(fields: Fields) -> dict[str, np.ndarray]:
    """Each cell's power, and what `--tuned-out` adds to a sheet."""
    found = {"backoff_db": fields.values("backoff", (0, 200))}
    if found["backoff_db"] is not None:  # Elsewhere, α may be that of the uplink's power control.
        found["alpha"] = fields.values("alpha", (0, 1))
    if (power := fields.find("power")) is not None:
        unit, column = power.unit or "dbm", power.column + 1

        def in_dbm(text: str) -> float | None:
            value, scale = number(text, fields.sheet.decimal), names.UNITS["power"][unit]
            if value is None or math.isnan(value) or (value <= 0 and "db" not in unit):
                return None
            return (
                value + 10 * math.log10(scale) if "db" in unit else 10 * math.log10(value * scale)
            )

        mend = f"For watts, pass --site-columns power-w={column}."
        advice = f"That is in dBm. {mend}"
        found["power_dbm"] = dbm = fields.values(
            "power", (-80, 80), in_dbm, advice * (not power.unit)
        )
        known = {40} if dbm is None else {*dbm[fields.is_good].tolist()}
        if power.unit is None and known <= {10, 20, 40, 60, 80} and known != {40}:
            warn(f"{fields.sheet.source}: took the powers as dBm, but are they watts? {mend}")
    return {name: column for name, column in found.items() if column is not None}


def _carriers(fields: Fields) -> dict[str, np.ndarray]:
    """Each cell's frequency, from the column that says it best."""

    def of_number(convert: Callable[[float], float | None]) -> Callable[[str], float | None]:
        return lambda text: (
            None
            if (value := number(text, fields.sheet.decimal)) is None or value != value
            else convert(value)
        )

    parsers = {
        "earfcn": of_number(carriers.from_earfcn),
        "nr-arfcn": of_number(carriers.from_nr_arfcn),
        "frequency": of_number(carriers.from_frequency),
        "arfcn": of_number(carriers.from_nr_arfcn),
        "band": carriers.from_band,
    }
    present = [
        role
        for role in parsers
        if role in fields.claims and any(fields.sheet.texts(fields.claims[role][0].column))
    ]
    if not present:
        operators = fields.claims.get("operator", [])[:1]
        for column in (
            claim.column for claim in operators if len({*fields.sheet.texts(claim.column)}) > 1
        ):
            name, first = fields.sheet.names[column], fields.sheet.texts(column)[0]
            raise fields.sheet.fault(
                "several operators would jam each other, as no column gives their carriers. Choose "
                f"one with --keep {shown(f'{name}={first}')}, or pass --site-columns operator=none",
                column=column,
            )
        return {}
    role = min(present, key=lambda role: fields.claims[role][0].rank > 0)
    column, unit, _ = fields.claims[role][0]
    advice = (
        f"Say what the column holds with --site-columns earfcn={column + 1}, nr-arfcn={column + 1} "
        f"or frequency-mhz={column + 1}, or leave it out with {role}=none if all share a carrier."
    )
    mhz = fields.values(role, (300, 1e5), None if unit else parsers[role], advice)
    if mhz is None:
        return {}
    fields.refuse(np.isnan(mhz), "no carrier", lambda _: "it has no carrier.", column)
    return {"carrier_mhz": mhz.round(3)}


def _names(fields: Fields, keywords: Mapping[str, Any]) -> dict[str, np.ndarray]:
    roles = {"cell_name": "cell", "site_name": "site"}
    roles |= {"pattern": "pattern"} if keywords.get("patterns") is not None else {}
    found = {name: fields.texts(role) for name, role in roles.items()}
    # A CSV that we wrote guards a name that starts like a formula.
    return {
        name: np.array([re.sub(r"^'(?=[=+\-@])", "", text) for text in texts], object)
        for name, texts in found.items()
        if texts is not None
    }


def _site_places(
    fields: Fields, places: np.ndarray, in_degrees: bool, within_m: float = ONE_SITE_M
) -> tuple[Frame, np.ndarray]:
    """The plane of the good rows, and the place of each row's site in it."""
    good = fields.is_good
    frame, metres = Frame.around(places[good], in_degrees), np.zeros(places.shape)
    first = first_nearby(frame.metres(places[good]), within_m)
    frame = Frame.around(places[good][first], in_degrees)
    metres[good] = frame.metres(places[good][first])
    return frame, metres


def _refuse_strays(fields: Fields, places: np.ndarray, in_degrees: bool, spacing_m: Any) -> None:
    """A site far from all others is mostly a slip, and would distort the map of the rest."""
    if in_degrees:
        fields.refuse(
            (places == 0).sum(1) == 2, "no place", lambda _: "0°, 0° stands for no place."
        )
    apart = np.zeros(len(places))
    apart[fields.is_good] = distance_to_nearest(
        _site_places(fields, places, in_degrees)[1][fields.is_good]
    )
    far_m = max(_FAR_M, _FAR_SPACINGS * float(spacing_m or np.median(apart[fields.is_good])))

    def problem(row: int) -> str:
        return f"this site is {apart[row] / 1000:,.0f} km from all others."

    fields.refuse((apart > far_m) & (apart < np.inf), "a place far from all others", problem)


def _refuse_repeats(fields: Fields, metres: np.ndarray, columns: dict[str, np.ndarray]) -> None:
    """Two cells in one place, direction and carrier would jam each other."""
    sheet, seen, count = fields.sheet, dict[tuple[float, ...], int](), len(metres)
    azimuth = np.nan_to_num(columns.get("azimuth_deg", 0)) % 360
    azimuth = np.where(columns.get("is_omni", True), -1, azimuth)
    keys = np.column_stack(
        [metres, np.broadcast_to(azimuth, count), columns.get("carrier_mhz", np.zeros(count))]
    )
    first = np.arange(count)
    for row in np.flatnonzero(fields.is_good):
        first[row] = seen.setdefault(tuple(keys[row]), int(row))

    def problem(row: int) -> str:
        other = f"{sheet.row_word} {sheet.rows[first[row]].line}"
        if "azimuth_deg" in columns:
            return (
                f"this cell has the place, azimuth and carrier of {other}. If a column tells their "
                "carriers apart, name it with --site-columns earfcn=NAME, or choose with --keep."
            )
        return (
            f"this place is that of {other}, and no column is an azimuth. Name it with "
            f"--site-columns azimuth={_likely_azimuth(fields)}. If there is none, each place is a "
            "site of three sectors, and needs one row."
        )

    is_repeated = first != np.arange(count)
    if "azimuth_deg" not in columns and _likely_azimuth(fields) != "NAME":
        for row in np.flatnonzero(is_repeated)[:1]:  # Leaving them out would lose real sectors.
            raise sheet.fault(problem(row).rstrip("."), sheet.rows[row].line)
    fields.refuse(is_repeated, "a repeated cell", problem)


def _likely_azimuth(fields: Fields) -> str:
    """The only unused column whose numbers go round the compass, or a placeholder."""
    sheet, used, likely = fields.sheet, {claim.column for claim in fields.used.values()}, []
    for k in (k for k in range(len(sheet.names)) if k not in used):
        values = np.array([number(text, sheet.decimal) for text in sheet.texts(k)], float)
        if (
            ((values >= 0) & (values <= 360)).all()
            and np.ptp(values) >= 180
            and "pci" not in folded(sheet.names[k])
        ):
            likely.append(sheet.names[k] if sheet.names[k].isidentifier() else str(k + 1))
    return likely[0] if len(likely) == 1 else "NAME"


def _check_extent(fields: Fields, frame: Frame, places: np.ndarray) -> None:
    if frame.in_degrees:
        stretch = np.cos(np.deg2rad(frame.origin[1])) / np.cos(np.deg2rad(places[:, 1])) - 1
        if abs(stretch).max() > _MOST_STRETCH:
            name, middle = (
                fields.sheet.names[fields.used["latitude"].column],
                np.median(places[:, 1]),
            )
            area = shown(f"{name}={middle - 0.5:.1f}:{middle + 0.5:.1f}")
            raise fields.sheet.fault(
                f"the sites span {np.ptp(places[:, 1]):.1f}° of latitude, too much for one flat "
                f"map. Choose an area, as with --keep {area}"
            )
