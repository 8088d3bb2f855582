"""What each quantity of a sheet can be, and what it usually is. All are checked against this table.

A value that is not possible makes its row a bad one. A column that is mostly unusual gets a
warning, with the flag for its likeliest other reading.
"""

import math
from typing import NamedTuple

import numpy as np


class Range(NamedTuple):
    """One quantity, in its standard unit."""

    meaning: str
    """What a column must hold to have this role."""
    possible: tuple[float, float]
    usual: tuple[float, float] = (-math.inf, math.inf)
    unit: str = ""
    if_low: tuple[str, str] | None = None
    """What a column that is too low may be, and the ROLE=COLUMN that reads it so."""
    if_high: tuple[str, str] | None = None


_TILT = Range(
    "a tilt in degrees below the horizon",
    (-90, 90),
    (0, 20),
    "°",
    ("Tilts count downwards. If these count upwards", "{role}-up={column}"),
    ("If they are in tenths of a degree", "{role}-tenths={column}"),
)
_WATTS = "If they are watts", "power-w={column}"
_CHANNEL = Range(
    "the downlink's carrier",
    (300, 100_000),
    (410, 71_000),
    " MHz",
    *[("If the column is no carrier", "{role}=none")] * 2,
)

RANGES = {
    "longitude": Range("a longitude in degrees", (-360, 360)),
    "latitude": Range("a latitude in degrees", (-85, 85)),
    **dict.fromkeys("xy", Range("a coordinate in metres", (-1e9, 1e9))),
    "azimuth": Range("an azimuth in degrees clockwise from north", (-360, 360)),
    "height": Range(
        "the antenna's height above the ground, and not above the sea",
        (2, 300),
        (2, 100),
        " m",
        if_high=("If they count from the sea", "height=none"),
    ),
    **dict.fromkeys(("tilt", "electrical-tilt", "mechanical-tilt", "additional-tilt"), _TILT),
    "power": Range(
        "a cell's whole transmit power, and neither its EIRP nor one subcarrier's",
        (-80, 80),
        (24, 60),
        " dBm",
        _WATTS,
        _WATTS,
    ),
    **dict.fromkeys(("earfcn", "nr-arfcn", "arfcn", "frequency", "band"), _CHANNEL),
    "backoff": Range("a backoff in dB", (0, 200)),
    "bias": Range("a bias in dB", (-100, 100)),
    "alpha": Range("a threshold", (0, 1)),
    "p0": Range(
        "the uplink's P0 on one resource block",
        (-300, 300),
        (-202, -30),
        " dBm",
        *[("If the column is no P0", "p0=none")] * 2,
    ),
    "compensation": Range("the share of its path loss that a handset makes up for", (0, 1)),
    "weight": Range("the number of users at each place", (0, 1e18)),
    "traffic": Range("each cell's traffic, in any one unit", (0, 1e18)),
    "active": Range("whether each cell is in service", (0, 1)),
}
MAY_BE_MISSING = tuple(role for role in RANGES if role in ("height", "power") or "tilt" in role)
"""The roles to which `--missing` gives their default."""


def is_outside(values: np.ndarray | float, span: tuple[float, float]) -> np.ndarray:
    """Where the values lie outside a span. NaN does not."""
    return np.asarray((values < span[0]) | (values > span[1]))


def unusual(role: str, values: np.ndarray) -> tuple[str, str] | None:
    """If so, the remark that most values are unusual, and the ROLE=COLUMN for another reading."""
    known, own = values[~np.isnan(values)], RANGES[role]
    known = known[known != 0] if (known < 0).any() else known  # A 0 has no sign convention.
    if not len(known) or not is_outside(middle := float(np.median(known)), own.usual):
        return None
    other = own.if_low if middle < own.usual[0] else own.if_high
    span = "{:g} to {:g}".format(*own.usual) + own.unit
    return other and (
        f"its median is {middle:g}{own.unit}, and {span} is usual. {other[0]}",
        other[1],
    )
