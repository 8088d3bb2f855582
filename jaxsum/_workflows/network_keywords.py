"""The keywords of `network`. They stand outside its package, which loads JAX."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypedDict

from jaxsum._workflows.axes import Axis
from jaxsum._workflows.keywords import (
    Column,
    ColumnKeywords,
    FileKeywords,
    FilePath,
    Names,
    RunKeywords,
    ScenarioKeywords,
    SettingKeywords,
    in_panel,
)

_input, _doubt = in_panel("Scenarios"), in_panel("Where a file is in doubt")
_sheet, _traffic, _uplink = in_panel("Your own sites"), in_panel("Traffic"), in_panel("The uplink")
_setting, _output = in_panel("Settings"), in_panel("Output and running")


class SheetKeywords(TypedDict, total=False):
    """How to read the sheet of `--sites`, and where its users stand."""

    site_columns: Annotated[
        str | Sequence[str] | Mapping[str, str] | None,
        _sheet(
            "LIST",
            "Say which column holds what, if its name is unusual: "
            "azimuth=angle,power-w=P,tilt=none. May be repeated.",
            list[str],
        ),
    ]
    keep: Annotated[
        str | Sequence[str] | Mapping[str, Any] | None,
        _sheet(
            "COLUMN=VALUE",
            "Use only the rows that match, such as band=3 or lat=47.3:47.4. May be repeated.",
            list[str],
        ),
    ]
    skip_bad_rows: Annotated[
        bool, _sheet("", "Leave out the rows that would stop the run, and count them.", bool, False)
    ]
    omni: Annotated[bool, _sheet("", "Take cells with no azimuth as omnidirectional.", bool, False)]
    patterns: Annotated[
        FilePath | None,
        _sheet(
            "PATH",
            "An antenna pattern (MSI/Planet) for all cells, or a folder of those that a column "
            "names.",
        ),
    ]
    placement: Annotated[
        Any,
        _sheet(
            "HOW",
            "Where users stand: sites (as many around each), even (one density), hexagons, or a "
            "file of places. Default: sites.",
        ),
    ]
    placement_columns: Annotated[
        str | Sequence[str] | Mapping[str, str] | None,
        _sheet(
            "LIST",
            "As --site-columns, for the file of --placement: longitude=X,latitude=Y,weight=Z.",
            list[str],
        ),
    ]
    join_carriers_mhz: Annotated[
        float | None,
        _sheet("MHZ", "Take carriers that are at most so far apart as one. Default: 0.", float),
    ]
    tune_only: Annotated[
        str | Sequence[str] | Mapping[str, Any] | None,
        _sheet(
            "COLUMN=VALUE",
            "Tune only the cells that match, as in --keep. The others stay as they are.",
            list[str],
        ),
    ]


class TrafficKeywords(TypedDict, total=False):
    """Files that arrive at random, in place of users who always have data."""

    traffic_mbps: Annotated[
        Axis | None,
        _traffic("MBPS", "A cell's mean offered traffic: 50, a list 20,50 or a range 20:200:20."),
    ]
    target_mbps: Annotated[
        float | None,
        _traffic("MBPS", "Find the most traffic at which the 5% user still gets this much.", float),
    ]
    most_active: Annotated[
        int | None,
        _traffic(
            "N", "A cell with so many files in progress turns new ones away. Default: 32.", int
        ),
    ]
    file_mb: Annotated[
        float | None,
        _traffic(
            "MB", "A file's size, where --simulate counts slots of 1 ms. Default: 0.5.", float
        ),
    ]
    watts: Annotated[
        Axis | None,
        _traffic(
            "IDLE,FULL",
            "A cell's draw when idle and when sending, such as 600,1200. Default: TR 38.864's "
            "55 to 280, as shares of the full draw.",
        ),
    ]


class UplinkKeywords(TypedDict, total=False):
    """Handsets that send, in place of the cells."""

    uplink: Annotated[bool, _uplink("", "The users send, under 3GPP's power control.", bool, False)]
    p0_dbm: Annotated[
        Axis | None,
        _uplink(
            "DBM",
            "P0: a handset's power on one block of 180 kHz, before it makes up for its path loss. "
            "A number, a list or a range. Default: -80.",
        ),
    ]
    compensation: Annotated[
        Axis | None,
        _uplink("SHARE", "The share of its path loss in dB that it makes up for. Default: 0.8."),
    ]
    handset_dbm: Annotated[Axis | None, _uplink("DBM", "A handset's highest power. Default: 23.")]


class SweptKeywords(ScenarioKeywords, total=False):
    """A scenario's deployment. Each may be a list or a range, and all are crossed."""

    spacing_m: Annotated[
        Axis | None,
        _input(
            "M",
            "The distance between sites: 500, a list 300,500 or a range 200:800:50. Default: 500 "
            "in uma, 200 in umi, 1732 in rma.",
        ),
    ]
    carrier_ghz: Annotated[
        Axis | None, _input("GHZ", "The carrier frequency, or several. Default: 3.5.")
    ]
    tilt_deg: Annotated[
        Axis | None,
        _input(
            "DEG", "Every cell's tilt below the horizon, or several. Default: 12, or the sites'."
        ),
    ]
    height_m: Annotated[
        Axis | None,
        _input("M", "Every cell's height, or several. Default: the scenario's, or the sites'."),
    ]
    array: Annotated[
        Any,
        _input(
            "RxCxP",
            "A panel's rows, columns and polarisations, such as 8x8x2, or a list of panels. The "
            "model is then fitted to 3GPP's channels for it.",
        ),
    ]


class NetworkKeywords(
    SweptKeywords,
    UplinkKeywords,
    ColumnKeywords,
    SheetKeywords,
    TrafficKeywords,
    FileKeywords,
    SettingKeywords,
    RunKeywords,
    total=False,
):
    """The keywords of `network`."""

    users: Annotated[
        int | None,
        _input("K", "Users in each drop, over the whole network. Default: 10 a cell.", int),
    ]
    drops: Annotated[
        int | None,
        _input(
            "N",
            "Random drops of users. Default: up to 100 in a scenario. All users of a file form "
            "one.",
            int,
        ),
    ]
    cell_columns: Annotated[
        str | Sequence[Column] | None,
        _doubt(
            "LIST", "The columns that are cells: names, a pattern (pci*), numbers, 3:12 or all."
        ),
    ]
    cell_id_columns: Annotated[
        str | Sequence[Column] | None,
        _doubt(
            "LIST", "The columns that say which cell each of --cell-columns holds, such as PCI*."
        ),
    ]
    carrier_columns: Annotated[
        str | Sequence[Column] | None,
        _doubt(
            "LIST", "The columns that give the carrier of each of --cell-columns, such as EARFCN*."
        ),
    ]
    place_columns: Annotated[
        str | Sequence[Column] | None,
        _doubt(
            "LIST",
            "For a row for each place and cell: rows that agree in these columns are one place.",
        ),
    ]
    axes: Annotated[
        Names | None,
        _doubt("LIST", "Name an array's axes in order, out of cells, users, drops, y and x."),
    ]
    sites: Annotated[
        Any,
        _sheet(
            "FILE",
            "A table or GeoJSON of your own cells: places, and any azimuths, heights, tilts and "
            "powers.",
        ),
    ]
    rings: Annotated[
        int | None,
        _input(
            "N",
            "Rings of hexagonal sites around the central one, without --sites. Default: 2 (57 "
            "cells).",
            int,
        ),
    ]
    tune: Annotated[
        Names | None,
        _setting(
            "LIST",
            "First optimise each cell's alpha, and any of its tilt, power and bias (tilt,power). "
            "In the uplink: p0, compensation, or power for both.",
        ),
    ]
    fairness: Annotated[
        float | None,
        _setting(
            "F",
            "What --tune maximises: 0 is the users' mean rate, 1 its geometric mean, 2 its "
            "harmonic mean. Default: 1.",
            float,
        ),
    ]
    tuned_out: Annotated[
        FilePath | None,
        _output("PATH", "Write each cell's tuned settings, in a table that --sites reads."),
    ]
    cells_out: Annotated[
        FilePath | None,
        _output("PATH", "Write every cell's mean results: .csv, .parquet or .geojson."),
    ]
    map_out: Annotated[
        FilePath | None,
        _output("PATH", "Write the users' places and rates: .csv, .parquet or .geojson."),
    ]
    load: Annotated[
        Axis,
        _setting(
            "SHARE",
            "The share of its power that a cell's neighbours hear, from 0 to 1: one for all, or "
            "one a cell. Any other number of values is swept. Its own users get their full rate, "
            "even at 0.",
            default=1,
        ),
    ]
