"""The cells of one carrier, and where their users stand: a hexagonal grid, or a sheet's own."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from jaxsum._backend.keywords import as_flag
from jaxsum._propagation.large_scale import check_carrier
from jaxsum._propagation.layouts import (
    PLACEMENTS,
    SCENARIOS,
    SECTORS_DEG,
    USUAL_TILT_DEG,
    Layout,
    check_cells,
    hex_layout,
    median_spacing,
    origin_of,
    site_layout,
)
from jaxsum._propagation.patterns import Antennas
from jaxsum._propagation.regions import Regions, site_reaches
from jaxsum._reading.sites import Sites, read_sites, read_user_places
from jaxsum._reading.sites.geography import Frame
from jaxsum._reading.sites.options import SheetOptions
from jaxsum._workflows.scenario_request import ScenarioRequest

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
    """How users are placed. None if the rows say nothing of the cells and of the users' places."""
    users: int | None = None
    """How many stand at places that a file lists."""
    notes: tuple[str, ...] = ()
    stored_digest: str | None = None
    """If given, it stands for the digest of the sites in a folder's manifest."""

    @property
    def carrier_mhz(self) -> float:
        """The cells' carrier, or 0 if the sheet gives none."""
        return float(self.columns["carrier_mhz"][0]) if "carrier_mhz" in self.columns else 0.0

    @property
    def is_counted(self) -> np.ndarray:
        """The cells that count. Outer ones lack neighbours, and count only if few are inner."""
        is_inner = ~self.columns.get("is_outer", np.zeros(len(self.layout.site), bool))
        return is_inner | (is_inner.sum() < _FEWEST_INNER_CELLS)

    def about_cells(self) -> pa.Table | None:
        """What the rows and the summary say of each cell."""
        if self.placement is None:
            return None
        names = {name: name for name in ("carrier_mhz", "cell_name", "site_name", "is_outer")}
        names |= {name: f"cell_{name}" for name in self.frame.names}
        return pa.table(
            {shown: self.columns[name] for name, shown in names.items() if name in self.columns}
        )

    def powers(self, has_flag: bool) -> tuple[float | None, np.ndarray]:
        """The highest power in dBm unless a flag is to give it, and how far each cell is below."""
        power_dbm = self.columns.get("power_dbm")
        backoff_db = np.nan_to_num(self.columns.get("backoff_db", np.zeros(len(self.layout.site))))
        if power_dbm is None:
            return None, backoff_db
        if not has_flag:
            return float(power_dbm.max()), power_dbm.max() - power_dbm
        if "backoff_db" in self.columns and np.ptp(power_dbm + backoff_db) < 0.01:
            return None, backoff_db  # Tuned settings, under the flag that they were tuned with.
        raise ValueError(
            "--tx-dbm and --snr-db do not apply to sites that give their own power: drop the flag, "
            "or pass --site-columns power=none"
        )


@dataclasses.dataclass(frozen=True)
class SitesRequest:
    """A sheet of sites, and where its users stand."""

    sites: Any
    options: SheetOptions
    placement: Any
    """A name, a file or a table, or None for the default."""
    placement_options: SheetOptions
    names_scenario: bool

    def areas(self, scenarios: Sequence[ScenarioRequest]) -> list[list[Area]]:
        """Under each of these, one network for each carrier."""
        sites = read_sites(self.sites, self.options)
        placement = self._placement(sites.frame)
        return [self._areas(_overruled(sites, own), own, *placement) for own in scenarios]

    def _areas(
        self,
        sites: Sites,
        scenario: ScenarioRequest,
        placement: str,
        places: Any,
        notes: tuple[str, ...],
    ) -> list[Area]:
        cells, metres = _cells(sites)
        notes = (*sites.notes, *_assumptions(sites, scenario.scenario, self.names_scenario), *notes)
        carriers = np.unique(cells.get("carrier_mhz", 0))
        if len(carriers) > 1 and scenario.carrier_ghz is not None:
            raise ValueError(
                f"--carrier-ghz does not apply to a sheet of {len(carriers)} carriers: drop it"
            )
        if len(carriers) > _MOST_CARRIERS:
            raise ValueError(
                f"the sheet has {len(carriers):,} carriers, past the limit of {_MOST_CARRIERS}: "
                "choose some with --keep, or merge close ones with --join-carriers-mhz"
            )
        areas = []
        for carrier in carriers:
            is_own = np.broadcast_to(cells.get("carrier_mhz", 0) == carrier, len(metres))
            own = {name: column[is_own] for name, column in cells.items()}
            if carrier and scenario.carrier_ghz is not None:
                own["carrier_mhz"] = np.full(is_own.sum(), 1000 * scenario.carrier_ghz)
            try:
                area = self._area(own, metres[is_own], sites, placement, scenario)
                area = area if places is None else _at_places(area, *places)
            except ValueError as error:
                if len(carriers) == 1:
                    raise
                raise ValueError(f"at {carrier:g} MHz, {error}. --keep chooses carriers") from None
            areas.append(dataclasses.replace(area, notes=notes + area.notes))
        return areas

    def _placement(self, frame: Frame) -> tuple[str, Any, tuple[str, ...]]:
        """The placement's name, any places in the sheet's coordinates with weights, and notes."""
        name = "sites" if self.placement is None else self.placement
        if isinstance(name, str) and name in PLACEMENTS:
            if self.placement_options.columns:
                raise ValueError("--placement-columns needs a file for --placement")
            return name, None, (_PLACEMENT_NOTES[name],)
        if isinstance(name, str | os.PathLike) and name != "-" and not os.path.exists(name):
            known = ", ".join(PLACEMENTS)
            raise ValueError(f"--placement {name} is neither a file nor one of {known}")
        metres, weights, notes = read_user_places(name, self.placement_options, frame)
        return "places", (frame.columns(metres), weights), tuple(notes)

    def _area(
        self,
        cells: dict[str, np.ndarray],
        metres: np.ndarray,
        sites: Sites,
        placement: str,
        request: ScenarioRequest,
    ) -> Area:
        if len(metres) > MOST_CELLS:
            raise ValueError(
                f"the sites have {len(metres):,} cells on one carrier, past the limit of "
                f"{MOST_CELLS:,}: choose an area with --keep COLUMN=LOW:HIGH"
            )
        usual, spacing_m, added = SCENARIOS[request.scenario], request.spacing_m, {}
        if "carrier_mhz" in cells:
            check_carrier(request.scenario, cells["carrier_mhz"][0] / 1000)
        if "power_dbm" in cells:
            highest = _filled(np.fmax.reduce(cells["power_dbm"]), usual.power_dbm)
            added["power_dbm"] = _filled(cells["power_dbm"], highest)
        antennas, beam_tilt = _antennas(cells, sites)
        if antennas is not None and request.panel is not None:
            raise ValueError(
                "--array gives each cell a panel, so none can have a pattern or be "
                "omnidirectional: drop --patterns, and leave such cells out with --keep"
            )
        distinct, room_m = np.unique(metres, axis=0), 2 * usual.nearest_m
        is_dense = len(distinct) > 1 and median_spacing(distinct) < room_m
        if placement == "places" and spacing_m is None and is_dense:  # Given places need no room.
            spacing_m = room_m
        tilt = _filled(_filled(beam_tilt, 0) + cells.get("added_tilt_deg", np.nan), beam_tilt)
        layout = site_layout(
            *metres.T,
            scenario=request.scenario,
            height_m=_filled(cells.get("height_m", np.nan), usual.height_m),
            azimuth_deg=(90 - _filled(cells["azimuth_deg"], 0)) % 360,
            tilt_deg=_filled(cells.get("tilt_deg", np.nan), _filled(tilt, USUAL_TILT_DEG)),
            spacing_m=spacing_m,
            placement="sites" if placement == "places" else placement,
        )._replace(antennas=antennas)
        frame = sites.frame.moved(origin_of(metres))
        if self.options.is_plain:
            return Area(layout, cells | added, frame)
        reaches = site_reaches(np.asarray(layout.sites_m, float), layout.spacing_m, usual.range_m)
        return Area(
            layout, cells | added | {"is_outer": reaches[1][list(layout.site)]}, frame, placement
        )


def grid_area(request: ScenarioRequest, rings: int) -> Area:
    """Hexagonal sites, at any tilt and height that the flags give."""
    layout = hex_layout(request.scenario, rings, request.spacing_m)
    aims = {name: np.full(len(layout.site), value) for name, value in _aims(request).items()}
    check_cells(request.scenario, aims.get("height_m"), aims.get("tilt_deg"))
    return Area(layout._replace(**aims))


def _aims(request: ScenarioRequest) -> dict[str, float]:
    given = {"tilt_deg": request.tilt_deg, "height_m": request.height_m}
    return {name: value for name, value in given.items() if value is not None}


def _overruled(sites: Sites, request: ScenarioRequest) -> Sites:
    """The sites, with any tilt and height that the flags give them all."""
    aims = {name: np.full(len(sites.places), value) for name, value in _aims(request).items()}
    listed = {name.removeprefix("added_") for name in sites.columns}
    notes = [f"{as_flag(name)} takes the place of the sheet's" for name in aims if name in listed]
    return dataclasses.replace(sites, columns=sites.columns | aims, notes=(*sites.notes, *notes))


def _antennas(cells: Mapping[str, np.ndarray], sites: Sites) -> tuple[Antennas | None, Any]:
    """Unless all are 3GPP's sectors, their kinds. Also each pattern's own tilt, or NaN."""
    is_omni = cells.get("is_omni", np.zeros(len(cells["index"]), bool))
    if not (sites.patterns or is_omni.any()):
        return None, np.nan
    place, each = {name: k for k, name in enumerate(sites.patterns)}, [*sites.patterns.values()]
    index = np.array([place.get(name, -1) for name in cells.get("pattern", is_omni)], np.int32)
    tilts = np.array([*(pattern.tilt_deg for pattern in each), np.nan])
    return Antennas.of(is_omni, index, each), tilts[index]


def _cells(sites: Sites) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns by cell, and each cell's place. A row with no azimuth is three sectors."""
    columns = sites.columns | dict(zip(sites.frame.names, sites.places.T, strict=True))
    metres = sites.metres
    if "azimuth_deg" not in columns:
        columns = {name: column.repeat(3) for name, column in columns.items()}
        metres = metres.repeat(3, 0)
        columns["azimuth_deg"] = (90 - np.resize(SECTORS_DEG, len(metres))) % 360
        if "cell_name" in columns:
            columns["cell_name"] += np.resize(np.array(["/1", "/2", "/3"], object), len(metres))
    return columns | {"index": np.arange(len(metres))}, metres


def _assumptions(sites: Sites, scenario: str, is_named: bool) -> list[str]:
    """A note on the patterns, and one on all that the sheet leaves open."""
    usual, columns = SCENARIOS[scenario], sites.columns
    tilt = "each pattern's own tilt" if sites.patterns else f"a tilt of {USUAL_TILT_DEG:g}°"
    if "added_tilt_deg" in columns:
        tilt = f"{tilt} plus the sheet's" if sites.patterns else "no electrical tilt of its own"
    defaults = {"height_m": f"a height of {usual.height_m:g} m", "tilt_deg": tilt}
    defaults |= {"power_dbm": "the highest power"} if "power_dbm" in columns else {}
    has_azimuths = "azimuth_deg" in columns
    taken = ["azimuths as clockwise from north" if has_azimuths else "three sectors at each place"]
    for name, text in defaults.items():
        if name not in columns:
            taken.append(text)
        elif lacking := np.isnan(columns[name]).sum():
            taken.append(f"{text} for {lacking:,} rows")
    taken += [f"--scenario {scenario}"] * (not is_named)
    each = [pattern.note for pattern in sites.patterns.values()]
    patterns = ", ".join(each[:3]) + f" and {len(each) - 3} more" * (len(each) > 3)
    return [*[patterns] * bool(each), f"took {', '.join(taken)}"]


def _filled(values: Any, usual: Any) -> np.ndarray:
    return np.where(np.isnan(values), usual, values)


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
