"""What a sheet's columns hold, from their names.

A name counts without its case, spaces and punctuation. It is a quantity's own word, between any
words for the thing that has it, and perhaps with a unit: `Cell_Lat`, `ANTENNA HEIGHT (ft)`.
"""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

POSITIONS = ("x", "y"), ("longitude", "latitude")
TILTS = ("tilt", "electrical-tilt", "mechanical-tilt", "additional-tilt")
POWER_CONTROL = ("p0", "compensation")
CARRIERS = ("earfcn", "nr-arfcn", "frequency", "arfcn", "band")
"""In the order in which they are preferred."""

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
_DECIBELS = {"db": 1.0}

UNITS: dict[str, Mapping[str, float]] = {
    **dict.fromkeys(("x", "y", "height"), _LENGTHS),
    **dict.fromkeys(("latitude", "longitude", "azimuth", "beamwidth"), _ANGLES),
    **dict.fromkeys(TILTS, _ANGLES | {"up": -1.0, "tenths": 0.1}),
    "power": {"dbm": 1.0, "dbw": 1e3, "w": 1e3, "watt": 1e3, "watts": 1e3, "mw": 1.0, "kw": 1e6},
    **dict.fromkeys(("backoff", "bias"), _DECIBELS),
    "p0": {"dbm": 1.0},
    "band": {"number": 1.0, "mhz": 1.0, "100mhz": 100.0},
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
    "height": "(height|hgt|ht|h(?=tx|bs)|hauteur|altura|höhe)(agl|aboveground(level)?)?"
    "|agl(height)?|挂高|站高",
    "tilt": f"(total|overall)?{_TILT}|{_TILT}total|总?下倾角?",
    "electrical-tilt": f"{_ELECTRICAL}{_TILT}|{_TILT}{_ELECTRICAL}|edt|电子?下倾角?",
    "mechanical-tilt": f"{_MECHANICAL}{_TILT}|{_TILT}{_MECHANICAL}|mdt|机械下倾角?",
    "additional-tilt": f"additional{_ELECTRICAL}?{_TILT}",
    "power": "(transmit|output|total)?(power|pwr)|ptx|pmax|tx|发射功率",
    "backoff": "backoff",
    "bias": "bias",
    "active": "(is)?(active|enabled|onair|inservice)",
    "earfcn": "earfcn|频点",
    "nr-arfcn": "(nr|ssb|n)arfcn",
    "arfcn": "arfcn",
    "frequency": "(carrier|center|centre)?(freq|frequency)|carrier|fc",
    "band": "(freq|frequency|lte|nr)?band(ind|indicator)?|频段",
    "pattern": "(antenna|ant)(model|type|name|file)|pattern(file|name)?|msi(file)?",
    "operator": "(operator|provider|licensee|licencee)(name)?|mno|(mcc)?mnc|plmn(id)?|net|运营商",
    "technology": "(radio)?(access)?(technology|tech)|radio(type)?|rat|generation|system|制式",
    "alpha": "alpha",
    "p0": "p0",
    "compensation": "compensation",
    "traffic": "(offered|mean|avg|average|busyhour|bh)?(data)?(traffic|demand)(volume)?"
    "(mbps|mbits|kbps|gb|mb|tb|erl)?",
    "weight": r"(weight|users|population|pop|traffic|demand|count)((19|20)\d\d)?",
}
_NAMES = {
    "cell": "(cell|sector|eutrancell|nrcell)(name|label)|小区名称?"
    "|(cell|sector)(id)?|[en]ci|[en]?cgi|ecellid|name|label",
    "site": f"({_SHARED})(name|名称?|id|code)?",
}
ROLES = (*_WORDS, *_NAMES)

_HINTS = {
    "azimuth": r"azi|\baz\b|bearing|orient|direct|heading|boresight|richtung|方[位向]",
    "height": r"height|hgt|\bht?\b|agl|haut|altura|altezza|höhe|hoehe|hoogte|\balt|\belev|高",
    "tilt": r"tilt|\b[em]dt\b|\bel\b|\bret\b|inclin|neigung|倾",
    "power": r"power|pwr|\bp?tx\b|e[ir]+p\b|dbm|watt|leistung|puissance|potencia|功率",
    "frequency": r"freq|fcn|carrier|band(?! ?width)|channel|\b[mg] ?hz|频",
    "weight": r"weight|user|pop|traffic|demand|count|dens|inhab|people|einwohner|^(z|value|n)$",
    "traffic": r"traffic|demand|volume|throughput|payload|[mk]bps|\b[gmt]b\b|erlang|流量",
    "p0": r"pusch|^p ?(zero|nominal)",
    "compensation": r"compensat|alpha|\bfpc\b",
    "active": r"activ|status|state|service",
}
"""Parts of names that are too loose to claim a role."""

_PLAIN = {
    "x": "x|east(ing)?",
    "y": "y|north(ing)?",
    "latitude": "lat(itude)?",
    "longitude": "lon(gitude)?|lng|long",
    "height": "(antenna )?height",
    "azimuth": "azimuth|bearing",
    "tilt": "(down ?)?tilt",
    "power": "(tx )?power|tx",
}
"""The plain names, each with at most a unit after it. They win over any other."""


class Found(NamedTuple):
    """A column that may hold a quantity."""

    column: int
    unit: str | None
    rank: int
    """Lower for a better claim. 0 is for a column that a flag names."""


def _squashed(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold().replace("°", "deg"))


def _claim(name: str, role: str) -> tuple[str | None, int] | None:
    """The unit and the rank with which a column of this name holds a role, if it does."""
    squashed = _squashed(name)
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


def plain_role(name: str) -> str | None:
    """The role whose plain name this is."""
    words = re.sub(r"[\W_]+", " ", name.casefold().replace("°", " deg")).strip()
    return next(
        (role for role, pattern in _PLAIN.items() if re.fullmatch(rf"({pattern})( \w+)?", words)),
        None,
    )


def resembles(name: str, role: str) -> bool:
    """Whether a name that no role claims still reminds of this one."""
    words = re.sub(r"[\W\d_]+|(?<=[a-z]{2})(?=[A-Z])", " ", name).casefold()
    return re.search(_HINTS["tilt" if role in TILTS else role], words) is not None


def is_elevation(name: str) -> bool:
    """Whether a column holds an angle of elevation, and not the elevation of the ground."""
    angle = "(angle)?(deg|degrees?)|angle"
    return re.fullmatch(f"(?:{_OWN})*(el|elev|elevation)({angle})", _squashed(name)) is not None


def last_unit(name: str, role: str) -> str | None:
    """The role's unit in which a name ends, if any."""
    last = re.split(r"[\W_]+", name.casefold().strip(" )]"))[-1]
    return last if last in UNITS.get(role, ()) else None


def split_unit(text: str, role: str | None = None) -> tuple[str, str | None]:
    """The number and the unit of a text such as "18 m". The unit is the role's, or any role's."""
    match = re.fullmatch(r"(.*\d) ?([a-z]+)", text.casefold().replace("°", "deg"))
    tables = UNITS.values() if role is None else [UNITS.get(role, {})]
    return (match[1], match[2]) if match and any(match[2] in x for x in tables) else (text, None)


def in_standard_unit(value: float, role: str, unit: str | None) -> float | None:
    """A value in metres, degrees below the horizon, dBm or MHz. None for no power at all."""
    scale = UNITS[role][unit] if unit else 1.0
    if role != "power":
        return value * scale
    if unit is None or "db" in unit:
        return value + 10 * math.log10(scale)
    return 10 * math.log10(value * scale) if value > 0 else None
