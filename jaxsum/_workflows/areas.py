"""The cells of one carrier, and where their users stand: a hexagonal grid, or a sheet's own."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxsum._backend.keywords import declared, refuse_given
from jaxsum._model.choices import check_name
from jaxsum._propagation.large_scale import check_carrier
from jaxsum._propagation.layouts import (
    PLACEMENTS,
    SCENARIOS,
    SECTORS_DEG,
    USUAL_TILT_DEG,
    Layout,
    hex_layout,
    origin_of,
    site_layout,
)
from jaxsum._propagation.patterns import Antennas
from jaxsum._propagation.regions import Regions, site_reaches
from jaxsum._reading.patterns import Pattern, find_patterns, read_pattern
from jaxsum._reading.sites import Sites, read_sites, read_user_places
from jaxsum._reading.sites.geography import Frame
from jaxsum._runner.folder import stored_entry
from jaxsum._workflows.keywords import SheetKeywords

MOST_CELLS, _MOST_CARRIERS = 30_000, 32
_FEWEST_INNER_CELLS = 3
_PLACEMENT_NOTES = {
    "sites": "users cover the whole area, with the same number around each site. See --placement",
    "even": "users cover the whole area at one density",
    "hexagons": "users keep to a hexagon around each site, which flatters an irregular layout",
}


@dataclasses.dataclass(frozen=True)
class Area:
    """A layout, with all that its sheet says besides."""

    layout: Layout
    columns: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """By cell: those of `Sites`, its own coordinates, `is_outer`, and its `index` in the sheet."""
    frame: Frame = dataclasses.field(default_factory=Frame)
    placement: str | None = None
    """How users are placed. None for a grid, and for a folder of version 0.2."""
    users: int | None = None
    """How many stand at places that a file lists."""
    notes: tuple[str, ...] = ()

    @property
    def carrier_mhz(self) -> float | None:
        """The cells' carrier, if the sheet gives one."""
        return float(self.columns["carrier_mhz"][0]) if "carrier_mhz" in self.columns else None

    @property
    def is_counted(self) -> np.ndarray | None:
        """The cells of the network's figures, unless they all are. Outer ones lack neighbours."""
        is_inner = ~self.columns["is_outer"] if "is_outer" in self.columns else np.zeros(0, bool)
        return is_inner if is_inner.sum() >= _FEWEST_INNER_CELLS else None

    def about_cells(self) -> pa.Table | None:
        """What the rows and the summary say of each cell."""
        if self.placement is None:
            return None
        names = {name: name for name in ("carrier_mhz", "cell_name", "site_name", "is_outer")}
        names |= {name: f"cell_{name}" for name in self.frame.names}
        return pa.table(
            {shown: self.columns[name] for name, shown in names.items() if name in self.columns}
        )


def scenario_of(keywords: Mapping[str, Any]) -> str:
    """The checked name, "uma" by default."""
    name = "uma" if keywords["scenario"] is None else str(keywords["scenario"]).lower()
    return check_name("--scenario", name, tuple(SCENARIOS))


def one_site(keywords: Mapping[str, Any]) -> Area:
    """Three sectors with no neighbours."""
    return Area(hex_layout(scenario_of(keywords), 0, keywords["spacing_m"]))


def areas_of(keywords: Mapping[str, Any]) -> list[Area]:
    """The networks that the keywords of `network` ask for, one for each carrier."""
    if keywords["sites"] is None:
        rings = 2 if keywords["rings"] is None else keywords["rings"]
        return [Area(hex_layout(scenario_of(keywords), rings, keywords["spacing_m"]))]
    refuse_given(keywords, ["rings"], "to --sites")
    begun = stored_entry(keywords["out"], "input") or {}
    if "sites" in begun and "placement" not in begun:
        return [_as_released(keywords)]

    sites = read_sites(keywords["sites"], keywords)
    cells, metres = _cells(sites)
    placement, places, notes = _placement(keywords["placement"], sites.frame)
    patterns, pattern_notes = _patterns(keywords, cells)
    notes = (*sites.notes, *pattern_notes, _assumptions(sites, keywords, bool(patterns)), *notes)
    carriers = np.unique(cells.get("carrier_mhz", 0))
    if len(carriers) > 1:
        refuse_given(keywords, ["carrier_ghz"], f"to a sheet of {len(carriers)} carriers")
    if len(carriers) > _MOST_CARRIERS:
        raise ValueError(
            f"the sheet has {len(carriers):,} carriers, past the limit of {_MOST_CARRIERS}: choose "
            "some with --keep, or name a column of bands with --site-columns band=NAME"
        )
    areas = []
    for carrier in carriers:
        is_own = np.broadcast_to(cells.get("carrier_mhz", 0) == carrier, len(metres))
        own = {name: column[is_own] for name, column in cells.items()}
        if carrier and keywords["carrier_ghz"] is not None:
            own["carrier_mhz"] = np.full(is_own.sum(), 1000 * float(keywords["carrier_ghz"]))
        try:
            area = _area(own, metres[is_own], sites.frame, placement, patterns, keywords)
            area = area if places is None else _at_places(area, *places)
        except ValueError as error:
            if len(carriers) == 1:
                raise
            raise ValueError(f"at {carrier:g} MHz, {error}. --keep chooses carriers") from None
        areas.append(dataclasses.replace(area, notes=notes + area.notes))
    return areas


def _as_released(keywords: Mapping[str, Any]) -> Area:
    """Version 0.2 had one carrier, kept users to hexagons, and knew fewer names of columns."""
    newer = {
        name: keywords[name] for name in declared(SheetKeywords) if keywords[name] is not False
    }
    if isinstance(placement := newer["placement"], str) and placement == "hexagons":
        del newer["placement"]
    refuse_given(newer, newer, f"to {keywords['out']}, which was begun without it")
    try:
        sites = read_sites(keywords["sites"], keywords, as_released=True)
    except ValueError:
        read_sites(keywords["sites"], keywords)
        raise ValueError(f"--out {keywords['out']} holds another sweep: choose another") from None
    area = _area(*_cells(sites), sites.frame, "hexagons", {}, keywords)
    columns = {name: column for name, column in area.columns.items() if name != "is_outer"}
    note = "this folder was begun with users in hexagons and one carrier, and goes on so"
    return Area(area.layout, columns, area.frame, notes=(*sites.notes, note))


def _cells(sites: Sites) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns by cell, and each cell's place. A row with no azimuth is three sectors."""
    columns = sites.columns | dict(zip(sites.frame.names, sites.places.T, strict=True))
    metres = sites.metres
    if "azimuth_deg" not in columns:
        columns, metres = (
            {name: column.repeat(3) for name, column in columns.items()},
            metres.repeat(3, 0),
        )
        columns["azimuth_deg"] = (90 - np.resize(SECTORS_DEG, len(metres))) % 360
        if "cell_name" in columns:
            columns["cell_name"] += np.resize(np.array(["/1", "/2", "/3"], object), len(metres))
    return columns | {"index": np.arange(len(metres))}, metres


def _assumptions(sites: Sites, keywords: Mapping[str, Any], has_patterns: bool) -> str:
    """One note on all that the sheet leaves open."""
    usual, columns = SCENARIOS[scenario_of(keywords)], sites.columns
    tilt = "each pattern's own tilt" if has_patterns else f"a tilt of {USUAL_TILT_DEG:g}°"
    if "mechanical_tilt_deg" in columns:
        tilt = f"{tilt} plus the mechanical" if has_patterns else "no electrical tilt"
    defaults = {"height_m": f"a height of {usual.height_m:g} m", "tilt_deg": tilt}
    defaults |= {"power_dbm": "the highest power"} if "power_dbm" in columns else {}
    taken = [
        "azimuths as clockwise from north"
        if "azimuth_deg" in columns
        else "three sectors at each place"
    ]
    for name, text in defaults.items():
        if name not in columns:
            taken.append(text)
        elif lacking := np.isnan(columns[name]).sum():
            taken.append(f"{text} for {lacking:,} rows")
    taken += [f"--scenario {scenario_of(keywords)}"] * (keywords["scenario"] is None)
    return f"took {', '.join(taken)}"


def _patterns(
    keywords: Mapping[str, Any], cells: dict[str, np.ndarray]
) -> tuple[dict[str, Pattern], tuple[str, ...]]:
    """The pattern of each name in the column "pattern", which one file for all cells fills."""
    if keywords["patterns"] is None:
        return {}, ()
    if (path := Path(keywords["patterns"])).is_dir():
        if "pattern" not in cells:
            raise ValueError(
                f"--patterns {path} is a folder, and no column names each cell's antenna: name it "
                "with --site-columns pattern=NAME, or give one file for all cells"
            )
        names = [name for name in dict.fromkeys(cells["pattern"]) if name]
        found = dict(zip(names, map(read_pattern, find_patterns(path, names)), strict=True))
    else:
        found = {path.name: read_pattern(path)}
        cells["pattern"] = np.full(len(cells["index"]), path.name, object)
    notes = [pattern.note for pattern in found.values()]
    return found, (", ".join(notes[:3]) + f" and {len(notes) - 3} more" * (len(notes) > 3),)


def _placement(given: Any, frame: Frame) -> tuple[str, Any, tuple[str, ...]]:
    """The placement's name, any places in metres with their weights, and notes."""
    name = "sites" if given is None else given
    if isinstance(name, str) and name in PLACEMENTS:
        return name, None, (_PLACEMENT_NOTES[name],)
    if isinstance(name, str | os.PathLike) and name != "-" and not os.path.exists(name):
        raise ValueError(f"--placement {name} is neither a file nor one of {', '.join(PLACEMENTS)}")
    metres, weights, notes = read_user_places(name, frame)
    return "places", (frame.columns(metres), weights), tuple(notes)


def _area(
    cells: dict[str, np.ndarray],
    metres: np.ndarray,
    frame: Frame,
    placement: str,
    patterns: Mapping[str, Pattern],
    keywords: Mapping[str, Any],
) -> Area:
    if len(metres) > MOST_CELLS:
        raise ValueError(
            f"the sites have {len(metres):,} cells on one carrier, past the limit of "
            f"{MOST_CELLS:,}: choose an area with --keep COLUMN=LOW:HIGH"
        )
    usual = SCENARIOS[scenario := scenario_of(keywords)]
    if "carrier_mhz" in cells:
        check_carrier(scenario, cells["carrier_mhz"][0] / 1000)
    if "power_dbm" in cells:
        highest = np.fmax.reduce(cells["power_dbm"])
        cells["power_dbm"] = _filled(cells["power_dbm"], _filled(highest, usual.power_dbm))
    antennas, beam_tilt = _antennas(cells, patterns)
    if antennas is not None and keywords["array"] is not None:
        raise ValueError(
            "--array gives each cell a panel, so none can have a pattern or be omnidirectional: "
            "drop --patterns, and leave such cells out with --keep"
        )
    tilt = _filled(_filled(beam_tilt, 0) + cells.get("mechanical_tilt_deg", np.nan), beam_tilt)
    layout = site_layout(
        metres[:, 0],
        metres[:, 1],
        scenario=scenario,
        height_m=_filled(cells.get("height_m", np.nan), usual.height_m),
        azimuth_deg=(90 - _filled(cells["azimuth_deg"], 0)) % 360,
        tilt_deg=_filled(cells.get("tilt_deg", np.nan), _filled(tilt, USUAL_TILT_DEG)),
        spacing_m=keywords["spacing_m"],
        placement="sites" if placement == "places" else placement,
    )
    is_outer = site_reaches(np.asarray(layout.sites_m, float), layout.spacing_m, usual.range_m)[1]
    cells["is_outer"] = is_outer[list(layout.site)]
    return Area(
        layout._replace(antennas=antennas), cells, frame.moved(origin_of(metres)), placement
    )


def _filled(values: Any, usual: Any) -> np.ndarray:
    return np.where(np.isnan(values), usual, values)


def _antennas(
    cells: Mapping[str, np.ndarray], patterns: Mapping[str, Pattern]
) -> tuple[Antennas | None, Any]:
    """Unless all are 3GPP's sectors, their kinds. Also each pattern's own tilt, or NaN."""
    is_omni = cells.get("is_omni", np.zeros(len(cells["index"]), bool))
    if not (patterns or is_omni.any()):
        return None, np.nan
    place, each = {name: k for k, name in enumerate(patterns)}, list(patterns.values())
    index = np.array([place.get(name, -1) for name in cells.get("pattern", is_omni)], np.int32)
    horizontal = np.reshape([pattern.horizontal_db for pattern in each], (-1, 360))
    turns = (np.arange(360) + pattern.tilt_deg for pattern in each)
    vertical = [
        np.interp(turn, np.arange(360), pattern.vertical_db, period=360)
        for pattern, turn in zip(each, turns, strict=True)
    ]
    gains = np.array([pattern.gain_dbi for pattern in each])
    antennas = Antennas(is_omni, index, gains, horizontal, np.reshape(vertical, (-1, 360)))
    return antennas, np.array([*(pattern.tilt_deg for pattern in each), np.nan])[index]


def _at_places(area: Area, places: Mapping[str, np.ndarray], weights: np.ndarray | None) -> Area:
    """The area, with its users at those of the given places that a site reaches."""
    from scipy.spatial import KDTree

    metres, range_m = (
        area.frame.metres(np.column_stack(list(places.values()))),
        area.layout.regions.range_m,
    )
    is_near = KDTree(np.asarray(area.layout.sites_m)).query(metres)[0] < 0.999 * range_m
    shares = is_near * (1.0 if weights is None else weights)
    far = f"more than {range_m / 1000:g} km from every site"
    if not shares.any():
        raise ValueError(
            f"all places of --placement are {far}: are they in the sites' coordinates?"
        )
    regions = Regions.of(metres, np.zeros((len(metres), 1)), shares, range_m)
    note = "users stand at the given places" + ", in proportion to their weights" * (
        weights is not None
    )
    note += f". Left out {(~is_near).sum():,} that are {far}" * (not is_near.all())
    users = int(is_near.sum()) if weights is None else None
    return dataclasses.replace(
        area, layout=area.layout._replace(regions=regions), users=users, notes=(note,)
    )
