"""From a sheet's own coordinates to metres, and back."""

import math
import re
from typing import NamedTuple

import numpy as np

from jaxsum._reading.numerals import number

_EARTH_M = 6_371_000.0
_PART = r"(\d+(?:[.,]\d+)?)"
_SEXAGESIMAL = re.compile(
    rf"([NSEW-])? *{_PART} *([°ºd: NSEW])? *"
    rf"(?:{_PART} *['′’m: ]? *(?:{_PART} *(?:[\"″”]|'')?)?)? *([NSEW])?"
)


class Frame(NamedTuple):
    """A plane in metres, and the coordinates in which its user knows it."""

    names: tuple[str, str] = ("x_m", "y_m")
    origin: tuple[float, float] = (0.0, 0.0)
    metres_a_unit: tuple[float, float] = (1.0, 1.0)

    @classmethod
    def around(cls, places: np.ndarray, in_degrees: bool) -> "Frame":
        """The flat frame for places `[N, 2]`.

        For a city, the plane that touches its middle will do.
        """
        if not in_degrees:
            return cls()
        longitude, latitude = np.unwrap(places[:, 0], period=360).mean(), places[:, 1].mean()
        north = math.radians(_EARTH_M)
        scales = north * math.cos(math.radians(latitude)), north
        return cls(("longitude", "latitude"), (longitude, latitude), scales)

    @property
    def in_degrees(self) -> bool:
        """Whether its coordinates are longitude and latitude."""
        return self.names[0] == "longitude"

    def moved(self, origin_m: np.ndarray) -> "Frame":
        """The same plane, with its metres counted from this place."""
        east, north = self.origin + origin_m / self.metres_a_unit
        return self._replace(origin=(east, north))

    def metres(self, places: np.ndarray) -> np.ndarray:
        """`[N, 2]`, east and north."""
        offsets = places - self.origin
        if self.in_degrees:
            offsets -= 360 * np.round(offsets / 360)
        return np.asarray(offsets * self.metres_a_unit)

    def columns(self, metres: np.ndarray) -> dict[str, np.ndarray]:
        """Places in metres on this plane, as named columns in the sheet's own coordinates."""
        places = np.asarray(metres, float) / self.metres_a_unit + self.origin
        if self.in_degrees:
            places -= 360 * np.round(places / 360)
        return dict(zip(self.names, places.T.round(7 if self.in_degrees else 2), strict=True))


def degrees(text: str, decimal: str) -> float | None:
    """A latitude or longitude: a number, or as 47°18'36"N and 8E07'12" are written."""
    if (value := number(text, decimal)) is not None or not (match := _SEXAGESIMAL.fullmatch(text)):
        return value
    before, whole, between, minutes, seconds, after = match.groups()
    parts = [float((part or "0").replace(",", ".")) for part in (whole, minutes, seconds)]
    if max(parts[1:]) >= 60 or not (before or between or after) or (minutes and not between):
        return None
    sign = -1 if {before, between, after} & {"-", "S", "W"} else 1
    return sign * (parts[0] + parts[1] / 60 + parts[2] / 3600)


class Distortion(NamedTuple):
    """How a plane's coordinates differ from true metres east and north."""

    scale: float
    turn_deg: float
    misfit_m: float
    """The most that a place is off besides, beyond 1% of its distance from the middle."""

    @property
    def is_slight(self) -> bool:
        """Whether the plane will do as a map, as the grids of surveyors do."""
        return abs(self.scale - 1) < 0.015 and abs(self.turn_deg) < 5 and self.misfit_m < 25


def distortion(plane: np.ndarray, degrees: np.ndarray) -> Distortion:
    """Compare the same places, `[N, 2]`, in a plane and in degrees. Unknown ones do not count."""
    is_known = np.isfinite(plane + degrees).all(1) & degrees.any(1)
    if not is_known.any():
        return Distortion(1, 0, 0)
    true = Frame.around(degrees[is_known], True).metres(degrees[is_known])
    given, true = ((points - points.mean(0)) @ [1, 1j] for points in (plane[is_known], true))
    factor = np.vdot(true, given) / np.vdot(true, true) if abs(true).max() > 25 else 1
    misfit = abs(given - factor * true) - 0.01 * abs(true)
    return Distortion(abs(factor), float(np.angle(factor, deg=True)), misfit.max())


def first_nearby(metres: np.ndarray, within_m: float) -> np.ndarray:
    """For each place, the first of those that steps of at most `within_m` join it to."""
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    distinct, which = np.unique(metres, axis=0, return_inverse=True)
    pairs = KDTree(distinct).query_pairs(within_m, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(distinct),) * 2)
    group = csgraph.connected_components(graph, directed=False)[1][which.ravel()]
    return np.asarray(np.unique(group, return_index=True)[1][group])


def distance_to_nearest(metres: np.ndarray) -> np.ndarray:
    """For each place, how far it is to the nearest other one. Infinite if there is none."""
    from scipy.spatial import KDTree

    return np.asarray(KDTree(np.unique(metres, axis=0)).query(metres, 2)[0][:, 1])
