"""GeoJSON's points as a table, at their true places whatever their coordinate system."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsum._backend.extras import require
from jaxsum._backend.keywords import warn
from jaxsum._reading.formats import as_damage
from jaxsum._reading.inputs import Input
from jaxsum._reading.sites.geography import distortion
from jaxsum._reading.table import Block, Row, Selection, Table, shown

_DEGREES, _METRES = ("longitude", "latitude"), ("x_m", "y_m")
_IN_DEGREES = re.compile(r"CRS84|\b(4326|4258)\b")
# Without pyproj: our own plane, the zones of UTM and some national grids are true to scale.
_IN_METRES = re.compile(
    r'^LOCAL_CS\["plane"|\b(32[67][0-6]\d|258[23]\d|269[0-2]\d|283[45]\d|78[45]\d|27700|2056|21781'
    r"|2154|28992|3067|3006|2180|2193)$"
)
# Mercator's projections, and the state planes in feet.
_NOT_IN_METRES = re.compile(r"\b(3857|900913|3785|3395|102100|102113|222[2-9]|22[3-8]\d)$")


class Points(Table):
    """A row for each feature, with a column for each property, and two for the geometry."""

    row_word = "feature"

    def __init__(self, file: Input) -> None:
        super().__init__(file.name, [], [])
        with as_damage(file.name), file.open("rt", encoding="utf-8-sig") as stream:
            whole = json.load(stream)
            system = (whole.get("crs") or {}).get("properties") or {}
            crs = f"EPSG:{system['code']}" if "code" in system else str(system.get("name", "CRS84"))
            features = whole.get("features", [whole])
            places = [self._place(k, feature) for k, feature in enumerate(features, 1)]
            properties = [feature.get("properties") or {} for feature in features]
        axes = _DEGREES
        if not _IN_DEGREES.search(crs) and any(places):
            axes, places = self._true_places(crs, places)
        self._records = [
            own | dict(zip(axes, place or ("", ""), strict=False))
            for own, place in zip(properties, places, strict=True)
        ]
        self.names = list(dict.fromkeys(name for record in self._records for name in record))
        self.geometry = tuple(map(self.names.index, axes)) if any(places) else ()

    def _place(self, index: int, feature: Any) -> list[Any]:
        shape = feature.get("geometry") or {"type": "Point", "coordinates": []}
        if shape["type"] != "Point":
            raise self.fault(f"it is a {shape['type']}, and only points can be read", index)
        return list(shape["coordinates"][:2])

    def _true_places(self, crs: str, places: list[list[Any]]) -> tuple[tuple[str, str], list[Any]]:
        """Metres where the system is true to scale and to north, and degrees where it is not."""
        if _IN_METRES.search(crs):
            return _METRES, places
        try:
            pyproj = require(
                "pyproj", "files", f"{self.source}: its coordinate system {shown(crs)}"
            )
        except ModuleNotFoundError as error:
            if _NOT_IN_METRES.search(crs):
                raise
            warn(f"took its coordinates as true metres, unchecked. {error}")
            return _METRES, places
        with as_damage(self.source):
            given = np.array([place or (np.nan, np.nan) for place in places], float)
        try:
            system = pyproj.CRS.from_user_input(crs)
            to_degrees = pyproj.Transformer.from_crs(system, "OGC:CRS84", always_xy=True)
        except pyproj.exceptions.ProjError:
            warn(f"{self.source}: took its coordinates as true metres, as {shown(crs)} is unknown")
            return _METRES, places
        degrees = np.column_stack(to_degrees.transform(*given.T))
        metres = given * system.axis_info[0].unit_conversion_factor
        is_true = system.is_projected and distortion(metres, degrees).is_slight
        found = zip((metres if is_true else degrees).tolist(), places, strict=True)
        return _METRES if is_true else _DEGREES, [place and new for new, place in found]

    def blocks(self, selection: Selection) -> Iterator[Block]:
        raise TypeError("points are read as text")

    def text_rows(self) -> Iterator[Row]:
        for index, record in enumerate(self._records, 1):
            cells = (record.get(name) for name in self.names)
            yield Row(index, ["" if cell is None else str(cell) for cell in cells])
