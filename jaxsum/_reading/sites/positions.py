"""Where each row stands, which rows share a site, and the checks for stray or repeated places."""

import math
import shlex

import numpy as np

from jaxsum._reading.numerals import number
from jaxsum._reading.sites.fields import Fields, Parser
from jaxsum._reading.sites.geography import (
    Frame,
    degrees,
    distance_to_nearest,
    distortion,
    first_nearby,
)
from jaxsum._reading.sites.names import POSITIONS, Found
from jaxsum._reading.table import folded

_PLANE, _DEGREES = POSITIONS
_ONE_SITE_M = 25.0
_FAR_M, _FAR_SPACINGS = 10_000.0, 20
_MOST_STRETCH = 0.05


def read_places(fields: Fields, wants_degrees: bool = False) -> tuple[np.ndarray, bool]:
    """`[rows, 2]`, east first, and whether that is in degrees."""
    roles = _coordinate_roles(fields, wants_degrees)
    columns = []
    for role in roles:
        if (found := fields.find(role)) is None:
            raise fields.sheet.fault(f"its {role} is empty throughout")
        columns.append(fields.values(role, _parser(fields, role, found)))
    if any(column is None for column in columns):
        raise fields.sheet.fault(f"its {' or '.join(roles)} holds no numbers")
    marks = fields.marks() - {"0"}  # The origin is a place.
    texts = (map(folded, fields.texts(role) or ()) for role in roles)
    is_marked = np.array([marks >= {*pair} for pair in zip(*texts, strict=True)])
    fields.refuse(is_marked, "no place", lambda _: "it has no place.")
    return np.array(columns, float).T, roles == _DEGREES


def _parser(fields: Fields, role: str, found: Found) -> Parser:
    if role in _PLANE:
        return fields.parser(role, found)
    return lambda text: (
        degrees(text, fields.sheet.decimal) if text.lower() not in ("", "nan") else None
    )


def _unchecked(fields: Fields, roles: tuple[str, str]) -> np.ndarray:
    """`[rows, 2]`, with NaN for what is no number."""
    claims = [(role, fields.claims[role][0]) for role in roles]
    columns = [[*map(_parser(fields, *own), fields.sheet.texts(own[1].column))] for own in claims]
    return np.array(columns, float).T


def _coordinate_roles(fields: Fields, wants_degrees: bool) -> tuple[str, str]:
    """Degrees or metres. Where a sheet has both, its metres count only if the two agree."""
    named = [pair for pair in POSITIONS if {*pair} <= fields.claims.keys() & fields.options.columns]
    is_geometry = _take_geometry(fields) if not named else False
    has_plane, has_degrees = ({*pair} <= fields.claims.keys() for pair in POSITIONS)
    # Tuned settings, which have a backoff, hold the sheet's degrees beside our own metres.
    if not has_plane or (
        has_degrees and (_DEGREES in named or wants_degrees or "backoff" in fields.claims)
    ):
        return _DEGREES
    plane, (x, y) = _unchecked(fields, _PLANE), (fields.claims[role][0] for role in _PLANE)
    if not any(claim.unit == "km" for claim in (x, y)) and _is_one_spot(plane):
        if has_degrees:
            return _DEGREES
        as_degrees = fields.flag(f"longitude={x.column + 1},latitude={y.column + 1}")
        as_kilometres = fields.flag(f"x-km={x.column + 1},y-km={y.column + 1}")
        raise fields.sheet.fault(
            f"as metres, these would all be one spot. Pass {as_degrees} if they are degrees, or "
            f"{as_kilometres} if kilometres",
            fields.sheet.rows[0].line,
            x.column,
        )
    if named or not has_degrees or fields.options.is_plain:
        return _PLANE
    in_degrees = _unchecked(fields, _DEGREES)
    in_degrees[abs(in_degrees[:, 1]) > 85] = math.nan
    if (found := distortion(plane, in_degrees)).is_slight or x.rank == 0:
        return _PLANE
    if is_geometry:
        return _DEGREES
    choices = (
        ",".join(f"{role}={fields.claims[role][0].column + 1}" for role in pair)
        for pair in POSITIONS[::-1]
    )
    problem = (
        f"x and y disagree with the degrees. Choose with {' or '.join(map(fields.flag, choices))}"
    )
    if abs(found.scale - 1) > 0.05 and found.misfit_m < _ONE_SITE_M:  # Feet, or Mercator's metres.
        raise fields.sheet.fault(problem, column=x.column)
    fields.doubt(f"took the metres, but {problem}", x.column)
    return _PLANE


def _take_geometry(fields: Fields) -> bool:
    """Give a geometry its roles, over any property. Says whether there is one."""
    if not (columns := fields.sheet.geometry):
        return False
    roles = _DEGREES if fields.sheet.names[columns[0]] == "longitude" else _PLANE
    fields.claims |= {role: [Found(k, None, 0)] for role, k in zip(roles, columns, strict=True)}
    return True


def _is_one_spot(metres: np.ndarray) -> bool:
    """Whether these would be distinct places that are all but the same."""
    known = metres[np.isfinite(metres).all(1)]
    is_small = len(known) and np.median(abs(known)) <= 360
    return bool(is_small and np.median(distance_to_nearest(known)) < 3)


def site_places(fields: Fields, places: np.ndarray, in_degrees: bool) -> tuple[Frame, np.ndarray]:
    """The plane of the good rows, and the place of each row's site in it."""
    good, within_m = fields.is_good, 0 if fields.options.is_plain else _ONE_SITE_M
    frame, metres = Frame.around(places[good], in_degrees), np.zeros(places.shape)
    first = first_nearby(frame.metres(places[good]), within_m)
    frame = Frame.around(places[good][first], in_degrees)
    metres[good] = frame.metres(places[good][first])
    return frame, metres


def refuse_strays(fields: Fields, places: np.ndarray, in_degrees: bool) -> None:
    """A site far from all others is mostly a slip, and would distort the map of the rest."""
    if in_degrees:
        fields.refuse(
            (places == 0).sum(1) == 2, "no place", lambda _: "0°, 0° stands for no place."
        )
    apart, good = np.zeros(len(places)), fields.is_good
    apart[good] = distance_to_nearest(site_places(fields, places, in_degrees)[1][good])
    far_m = max(_FAR_M, _FAR_SPACINGS * float(fields.options.spacing_m or np.median(apart[good])))

    def problem(row: int) -> str:
        return f"this site is {apart[row] / 1000:,.0f} km from all others."

    fields.refuse((apart > far_m) & (apart < np.inf), "a place far from all others", problem)


def refuse_repeats(
    fields: Fields, places: np.ndarray, in_degrees: bool, columns: dict[str, np.ndarray]
) -> None:
    """Two cells in one place, direction and carrier would jam each other."""
    sheet, seen, count = fields.sheet, dict[tuple[float, ...], int](), len(places)
    azimuth = np.where(
        columns.get("is_omni", True),
        -1,
        np.nan_to_num(columns.get("azimuth_deg", 0), posinf=0) % 360,
    )
    metres, carriers = site_places(fields, places, in_degrees)[1], columns.get("carrier_mhz", 0)
    keys = np.column_stack([metres, *(np.broadcast_to(x, count) for x in (azimuth, carriers))])
    first = np.arange(count)
    for row in np.flatnonzero(fields.is_good):
        first[row] = seen.setdefault(tuple(keys[row]), int(row))

    def problem(row: int) -> str:
        other = f"{sheet.row_word} {sheet.rows[first[row]].line}"
        if "azimuth_deg" in columns:
            return (
                f"this cell has the place, azimuth and carrier of {other}. If a column tells their "
                "carriers apart, give it the role earfcn, frequency or band."
            )
        likely = _likely_azimuth(fields)
        mend = (
            f"Name it with {fields.flag(f'azimuth={likely}')} if there is one"
            if likely
            else "If there is one, give it that role"
        )
        return (
            f"this place is that of {other}, and no column is an azimuth. {mend}. If not, each "
            "place is a site of three sectors, and needs one row."
        )

    is_repeated = first != np.arange(count)
    if "azimuth_deg" not in columns and _likely_azimuth(fields):
        for row in np.flatnonzero(is_repeated)[:1]:  # Leaving them out would lose real sectors.
            raise sheet.fault(problem(row).rstrip("."), sheet.rows[row].line)
    fields.refuse(is_repeated, "a repeated cell", problem)


def _likely_azimuth(fields: Fields) -> str | None:
    """The only unused column whose numbers go round the compass, as a flag names it."""
    sheet, likely = fields.sheet, []
    for column in fields.unused():
        values = np.array([number(text, sheet.decimal) for text in sheet.texts(column)], float)
        goes_round = ((values >= 0) & (values <= 360)).all() and np.ptp(values) >= 180
        if goes_round and "pci" not in folded(sheet.names[column]):
            likely.append(sheet.key(column))
    return likely[0] if len(likely) == 1 else None


def check_extent(fields: Fields, places: np.ndarray, in_degrees: bool) -> None:
    """Refuse an area that is too large for one flat map."""
    if not in_degrees:
        return
    latitudes = places[fields.is_good, 1]
    stretch = np.cos(np.deg2rad(latitudes.mean())) / np.cos(np.deg2rad(latitudes)) - 1
    if abs(stretch).max() > _MOST_STRETCH:
        middle, name = (
            np.sort(latitudes)[len(latitudes) // 2],
            fields.sheet.key(fields.used["latitude"].column),
        )
        area = shlex.quote(f"{name}={middle - 0.5:.1f}:{middle + 0.5:.1f}")
        raise fields.sheet.fault(
            f"the sites span {np.ptp(latitudes):.1f}° of latitude, too much for one flat map. "
            f"Choose an area, as with --keep {area}"
        )
