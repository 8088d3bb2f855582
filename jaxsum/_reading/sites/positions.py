"""Which rows share a site, and the checks for places that are far off or repeated."""

from typing import Any

import numpy as np

from jaxsum._reading.numerals import number
from jaxsum._reading.sites.fields import Fields
from jaxsum._reading.sites.geography import Frame, distance_to_nearest, first_nearby
from jaxsum._reading.table import folded, shown

ONE_SITE_M = 25.0
_FAR_M, _FAR_SPACINGS = 10_000.0, 20
_MOST_STRETCH = 0.05


def site_places(
    fields: Fields, places: np.ndarray, in_degrees: bool, within_m: float = ONE_SITE_M
) -> tuple[Frame, np.ndarray]:
    """The plane of the good rows, and the place of each row's site in it."""
    good = fields.is_good
    frame, metres = Frame.around(places[good], in_degrees), np.zeros(places.shape)
    first = first_nearby(frame.metres(places[good]), within_m)
    frame = Frame.around(places[good][first], in_degrees)
    metres[good] = frame.metres(places[good][first])
    return frame, metres


def refuse_strays(fields: Fields, places: np.ndarray, in_degrees: bool, spacing_m: Any) -> None:
    """A site far from all others is mostly a slip, and would distort the map of the rest."""
    if in_degrees:
        fields.refuse(
            (places == 0).sum(1) == 2, "no place", lambda _: "0°, 0° stands for no place."
        )
    apart = np.zeros(len(places))
    apart[fields.is_good] = distance_to_nearest(
        site_places(fields, places, in_degrees)[1][fields.is_good]
    )
    far_m = max(_FAR_M, _FAR_SPACINGS * float(spacing_m or np.median(apart[fields.is_good])))

    def problem(row: int) -> str:
        return f"this site is {apart[row] / 1000:,.0f} km from all others."

    fields.refuse((apart > far_m) & (apart < np.inf), "a place far from all others", problem)


def refuse_repeats(fields: Fields, metres: np.ndarray, columns: dict[str, np.ndarray]) -> None:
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


def check_extent(fields: Fields, frame: Frame, places: np.ndarray) -> None:
    """Refuse an area that is too large for one flat map."""
    if frame.in_degrees:
        stretch = np.cos(np.deg2rad(frame.origin[1])) / np.cos(np.deg2rad(places[:, 1])) - 1
        if abs(stretch).max() > _MOST_STRETCH:
            name = fields.sheet.names[fields.used["latitude"].column]
            middle = np.median(places[:, 1])
            area = shown(f"{name}={middle - 0.5:.1f}:{middle + 0.5:.1f}")
            raise fields.sheet.fault(
                f"the sites span {np.ptp(places[:, 1]):.1f}° of latitude, too much for one flat "
                f"map. Choose an area, as with --keep {area}"
            )
