"""A network's cells and its users' rates, at their places, for files and for the plot."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxsum._backend.devices import Devices
from jaxsum._backend.files import check_writable
from jaxsum._backend.keywords import as_flag
from jaxsum._runner.geojson import write_points
from jaxsum._runner.tables import FILE_SUFFIXES, beside, table_file
from jaxsum._workflows.network.carriers import stacked
from jaxsum._workflows.network.summary import NetworkResult

_GEOJSON = ".geojson"
_OF_A_USER = ("carrier_mhz", "scenario", "user", "x", "y", "longitude", "latitude", "x_m", "y_m")
_OF_A_CELLS_PLACE = ("cell_longitude", "cell_latitude", "cell_x_m", "cell_y_m")
_OF_ITS_SERVICE = ("cell", "cell_name", "is_outer", "rate", "rate_mbps", "simulated_rate")


def check_files(keywords: Mapping[str, Any], has_sites: bool, has_places: bool) -> None:
    """Raise unless each file of cells or of users can be written once the work is done."""
    for name in (
        name for name in ("tuned_out", "cells_out", "map_out") if keywords[name] is not None
    ):
        flag, path = as_flag(name), Path(keywords[name])
        suffixes = (*FILE_SUFFIXES, *[_GEOJSON] * (has_sites or name == "map_out"))
        if name == "map_out" and not has_places:
            raise ValueError("--map-out needs places: give --sites, --scenario or a radio map")
        if path.suffix.lower() not in suffixes:
            raise ValueError(f"{flag} {path} must end in {' or '.join(suffixes)}")
        check_writable(flag, path)


def write_files(result: NetworkResult, keywords: Mapping[str, Any]) -> None:
    """Write the tables that the keywords ask for."""
    for name, table_of in (("cells_out", cell_table), ("map_out", user_map)):
        if keywords[name] is not None:
            tables = [table_of(carrier) for carrier in result.carriers.values() or [result]]
            write_table(keywords[name], stacked(tables))


def write_table(out: Any, table: pa.Table) -> None:
    """Write a table, in the format that the file's name ends in."""
    if Path(out).suffix.lower() == _GEOJSON:
        return write_points(Path(out), table)
    with table_file(Path(out)) as write:
        write(table)


def cell_table(result: NetworkResult) -> pa.Table:
    """The summary, with each cell's place and antenna."""
    table = result.summary
    if result._scenario is None:
        return table
    table = table.drop_columns([name for name in table.column_names if name in _OF_A_CELLS_PLACE])
    return beside(table, result._scenario.sheet().take(table["cell"]))


def user_map(result: NetworkResult) -> pa.Table:
    """The users of the first drops under the first setting, with any rate before a tuning."""
    table = result._first_drops
    if (source := result._scenario) is not None and source.area.placement is None:
        drops = np.unique(table["scenario"])
        places = source.deployment.places(Devices.in_use(), drops).reshape(-1, 2)
        table = beside(table, pa.table(source.area.frame.columns(places)))
    table = table.select(
        [name for name in (*_OF_A_USER, *_OF_ITS_SERVICE) if name in table.column_names]
    )
    if result._untuned is not None:
        table = table.append_column("rate_before", result._untuned._first_drops["rate"])
    return table
