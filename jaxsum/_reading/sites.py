"""A table of base stations: where they stand, and perhaps their height, azimuth, tilt and power."""

import itertools
import re
from typing import Any

import numpy as np

from jaxsum._reading.formats import as_damage, as_table, open_input
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import Selection, Table

_EARTH_M = 6_371_000.0
_COLUMNS = {
    "x": ("x|east(ing)?", "m"),
    "y": ("y|north(ing)?", "m"),
    "latitude": ("lat(itude)?", "deg"),
    "longitude": ("lon(gitude)?|lng|long", "deg"),
    "height": ("(antenna )?height", "m"),
    "azimuth": ("azimuth|bearing", "deg"),
    "tilt": ("(down ?)?tilt", "deg"),
    "power": ("(tx )?power|tx", "dbm"),
}
"""The names of each quantity, and its only unit."""


def read_sites(source: Any) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """The columns "x" and "y" in metres, any of the other `_COLUMNS` that are there, and notes."""
    with open_input(source, ReadOptions()) as (content, _, _):
        table = as_table(content)
        found = _find_columns(table)
        with as_damage(table.source):
            blocks = list(table.blocks(Selection(tuple(found.values()))))
    values, lines = np.concatenate([x.values for x in blocks]), [n for x in blocks for n in x.lines]
    most = [
        {"latitude": 85, "longitude": 360, "power": 80, "azimuth": 360}.get(x, 1e9) for x in found
    ]
    for row, k in np.argwhere(~(abs(values) <= most))[:1]:
        name = list(found)[k]
        raise table.fault(f"this is no {name} in {_COLUMNS[name][1]}", lines[row], found[name])
    columns = dict(zip(found, values.T, strict=True))
    if "x" not in columns:
        # Over a city, the plane that touches the Earth at the sites' middle is good to metres.
        latitude, longitude = (np.deg2rad(columns.pop(x)) for x in ("latitude", "longitude"))
        longitude = np.unwrap(longitude)
        columns["x"] = _EARTH_M * np.cos(latitude.mean()) * (longitude - longitude.mean())
        columns["y"] = _EARTH_M * (latitude - latitude.mean())
    notes = [
        f"left out {table.heading(k)} of the sites"
        for k in range(len(table.names))
        if k not in found.values()
    ]
    return columns, (*notes, *["took azimuths as clockwise from north"] * ("azimuth" in found))


def _find_columns(table: Table) -> dict[str, int]:
    found: dict[str, int] = {}
    for k, heading in enumerate(table.names):
        words = re.sub(r"[\W_]+", " ", heading.casefold().replace("°", " deg")).strip()
        for name, (pattern, unit) in _COLUMNS.items():
            if match := re.fullmatch(rf"(?:{pattern})(?: (?P<unit>\w+))?", words):
                if (match["unit"] or unit).removesuffix("rees") != unit or name in found:
                    raise table.fault(f"there must be one {name}, in {unit}", column=k)
                found[name] = k
    for pair, other in itertools.permutations([{"x", "y"}, {"latitude", "longitude"}]):
        if pair <= found.keys():
            return {name: k for name, k in found.items() if name not in other}
    raise table.fault("sites need columns named x and y, in metres, or latitude and longitude")
