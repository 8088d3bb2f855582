"""What a sheet's columns hold, from their names.

A name counts without its case, spaces and punctuation. It is a quantity's own word, between any
words for the thing that has it, and perhaps with a unit: `Cell_Lat`, `ANTENNA HEIGHT (ft)`.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxsum._model.choices import check_name
from jaxsum._reading.columns import find_column
from jaxsum._reading.table import Table

_OWN = "cell|sector|antenna|ant|tx|trx|dl|downlink|小区|天线"
_SHARED = "site|bs|bts|station|tower|mast|structure|enodeb|enb|gnodeb|gnb|基站"
_FILLERS = "wgs84|wgs|gps|decimal|dec|dd|coord|coordinate|pos|position|loc|location|utm|max|in|of"
_TILT = "(down)?tilt(angle)?"
_ELECTRICAL, _MECHANICAL = (
    "(e|el|elec|elect|electr|electric|electrical|electronic|ret)",
    "(m|mec|mech|mechanic|mechanical)",
)
_LENGTHS = {"m": 1.0, "meters": 1.0, "metres": 1.0, "km": 1000.0, "ft": 0.3048, "feet": 0.3048}
_ANGLES = dict.fromkeys(("deg", "degree", "degrees"), 1.0)

UNITS: dict[str, Mapping[str, float]] = {
    **dict.fromkeys(("x", "y", "height"), _LENGTHS),
    **dict.fromkeys(("latitude", "longitude", "azimuth", "beamwidth"), _ANGLES),
    **dict.fromkeys(("tilt", "electrical-tilt", "mechanical-tilt"), _ANGLES),
    "power": {"dbm": 1.0, "dbw": 1e3, "w": 1e3, "watt": 1e3, "watts": 1e3, "mw": 1.0, "kw": 1e6},
    "backoff": {"db": 1.0},
    "frequency": {"mhz": 1.0, "ghz": 1e3, "khz": 1e-3, "hz": 1e-6},
}
"""Each quantity's units, in metres, degrees, mW or MHz."""

_WORDS = {
    "latitude": "lat|latitude|latitud|breite|纬度",
    "longitude": "lon|lng|long|longitude|longitud|länge|经度",
    "x": "x|east|easting",
    "y": "y|north|northing",
    "azimuth": "(az|azi|azim|azimut|azimuth|bearing|orientation|direction|heading)(angle)?"
    "|方位角|方向角",
    "beamwidth": "(h|horizontal)?(beamwidth|hbw)",
    "height": "(height|hgt|h(?=tx|bs)|hauteur|altura|höhe)(agl|aboveground(level)?)?"
    "|agl(height)?|挂高|站高",
    "tilt": f"(total|overall)?{_TILT}|{_TILT}total|总?下倾角?",
    "electrical-tilt": f"{_ELECTRICAL}{_TILT}|{_TILT}{_ELECTRICAL}|edt|电子?下倾角?",
    "mechanical-tilt": f"{_MECHANICAL}{_TILT}|{_TILT}{_MECHANICAL}|mdt|机械下倾角?",
    "power": "(transmit|output|total)?(power|pwr)|ptx|pmax|tx|发射功率",
    "backoff": "backoff",
    "earfcn": "earfcn|频点",
    "nr-arfcn": "(nr|ssb|n)arfcn",
    "arfcn": "arfcn",
    "frequency": "(carrier|center|centre)?(freq|frequency)|carrier|fc",
    "band": "(freq|frequency|lte|nr)?band(ind|indicator)?|频段",
    "pattern": "(antenna|ant)(model|type|name|file)|pattern(file|name)?|msi(file)?",
    "operator": "(operator|provider|licensee|licencee)(name)?|mno|(mcc)?mnc|plmn(id)?|net|运营商",
    "technology": "(radio)?(access)?(technology|tech)|radio(type)?|rat|generation|system|制式",
    "alpha": "alpha",
    "weight": "weight|users|population|pop|traffic|demand|count",
}
_NAMES = {
    "cell": "(cell|sector|eutrancell|nrcell)(name|label)|小区名称?"
    "|(cell|sector)(id)?|[en]ci|[en]?cgi|ecellid|name|label",
    "site": f"({_SHARED})(name|名称?|id|code)?",
}
ROLES = (*_WORDS, *_NAMES)
CARRIERS = ("earfcn", "nr-arfcn", "arfcn", "frequency", "band")

_RELEASED = {
    "x": "x|east(ing)?",
    "y": "y|north(ing)?",
    "latitude": "lat(itude)?",
    "longitude": "lon(gitude)?|lng|long",
    "height": "(antenna )?height",
    "azimuth": "azimuth|bearing",
    "tilt": "(down ?)?tilt",
    "power": "(tx )?power|tx",
}
"""The names that version 0.2 knew, each with at most a unit after it."""


class Found(NamedTuple):
    """A column that may hold a quantity."""

    column: int
    unit: str | None
    rank: int
    """Lower for a better claim. 0 is for a column that a flag names."""


def _claim(name: str, role: str) -> tuple[str | None, int] | None:
    """The unit and the rank with which a column of this name holds a role, if it does."""
    squashed = re.sub(r"[\W_]+", "", name.casefold().replace("°", "deg"))
    if role in _NAMES:
        is_name = squashed.endswith(("name", "名称")) and squashed != "name"
        return (None, 2 - is_name) if re.fullmatch(_NAMES[role], squashed) else None
    around, units = f"(?:{_OWN}|{_SHARED}|{_FILLERS})*", "|".join(UNITS.get(role, ()))
    match = re.fullmatch(f"{around}(?:{_WORDS[role]}){around}(?P<unit>{units})?", squashed)
    # "tilt (m)" is no mechanical tilt, and a lone letter within a word is no coordinate.
    if not match or (
        role in "xy" and not re.search(rf"(?<![a-z]){role}|east|north", name.casefold())
    ):
        return None
    # A cell's own value outranks a plain one, and that outranks its site's.
    rank = 3 if re.search(_SHARED, squashed) else 1 if re.search(_OWN, squashed) else 2
    return match["unit"] or None, rank


def claims(names: list[str]) -> dict[str, list[Found]]:
    """For each role, the columns that may hold it, the likeliest first."""
    found = {
        role: [Found(k, *claim) for k, name in enumerate(names) if (claim := _claim(name, role))]
        for role in ROLES
    }
    return {role: sorted(own, key=lambda claim: claim.rank) for role, own in found.items() if own}


def released_role(name: str) -> str | None:
    """The role that version 0.2 gave a column of this name."""
    words = re.sub(r"[\W_]+", " ", name.casefold().replace("°", " deg")).strip()
    return next(
        (
            role
            for role, pattern in _RELEASED.items()
            if re.fullmatch(rf"({pattern})( \w+)?", words)
        ),
        None,
    )


def parse_mapping(given: Mapping[str, str] | str | None) -> dict[str, tuple[str | None, str]]:
    """`--site-columns`: each role's unit, if it is said, and the name of its column or "none"."""
    if isinstance(given, str):
        pairs = [item.partition("=")[::2] for item in re.split(r",(?=[^,=]+=)", given)]
        given = dict(pairs)
    mapping = {}
    for key, column in (given or {}).items():
        role, unit = key.strip().lower().replace("_", "-"), None
        stem, _, suffix = role.rpartition("-")
        if suffix in UNITS.get(stem, ()):
            role, unit = stem, suffix
        if not str(column).strip():
            raise ValueError(
                f"--site-columns takes ROLE=COLUMN, such as azimuth=angle, got {key!r}"
            )
        mapping[check_name("role in --site-columns", role, ROLES)] = unit, str(column).strip()
    return mapping


def with_mapping(
    table: Table, found: dict[str, list[Found]], mapping: Mapping[str, tuple[str | None, str]]
) -> dict[str, list[Found]]:
    """The claims, with those of the flag in place of all others on its roles and its columns."""
    named = {}
    for role, (unit, name) in mapping.items():
        if name.lower() != "none":
            column = find_column(table, name, "--site-columns")
            last = re.split(r"[\W_]+", table.names[column].casefold().strip(" )]"))[-1]
            named[role] = [
                Found(column, unit or (last if last in UNITS.get(role, ()) else None), 0)
            ]
    taken = {own[0].column for own in named.values()}
    rest = {
        role: [claim for claim in own if claim.column not in taken] for role, own in found.items()
    }
    return {role: own for role, own in rest.items() if own and role not in mapping} | named
