"""A network's cells and its users' rates, at their places, for files and for the plot."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxsum._backend.files import check_writable
from jaxsum._backend.keywords import as_flag
from jaxsum._runner.geojson import write_points
from jaxsum._runner.tables import FILE_SUFFIXES, beside, table_file
from jaxsum._workflows.network.joining import stacked
from jaxsum._workflows.network.source import NetworkSource
from jaxsum._workflows.network.summary import NetworkResult

_GEOJSON = ".geojson"
_OF_A_USER = ("carrier_mhz", "scenario", "user", "x", "y", "longitude", "latitude", "x_m", "y_m")
_OF_A_CELLS_PLACE = ("cell_longitude", "cell_latitude", "cell_x_m", "cell_y_m")
_OF_ITS_SERVICE = ("cell", "cell_name", "is_outer", "rate", "rate_mbps", "simulated_rate")
_OF_THE_UPLINK = ("power_dbm", "at_full_power")
_OF_TRAFFIC = (
    "traffic_mbps",
    "offered_mbps",
    "throughput_mbps",
    "load",
    "simulated_throughput_mbps",
    "simulated_load",
)


@dataclasses.dataclass(frozen=True)
class Files:
    """Where the tables of cells and of places go, if anywhere."""

    tuned_out: Path | None
    cells_out: Path | None
    map_out: Path | None

    @classmethod
    def parse(cls, keywords: Mapping[str, Any]) -> "Files":
        """From the keywords of `network`."""
        given = (keywords[field.name] for field in dataclasses.fields(cls))
        return cls(*(None if path is None else Path(path) for path in given))

    def check(self, source: NetworkSource) -> None:
        """Raise unless each can be written once the work is done."""
        if self.map_out is not None and not source.has_places:
            raise ValueError("--map-out needs places: give --sites, --scenario or a radio map")
        for name, path in dataclasses.asdict(self).items():
            has_points = source.layout is not None or name == "map_out"
            flag, suffixes = as_flag(name), (*FILE_SUFFIXES, *[_GEOJSON] * has_points)
            if path is not None and path.suffix.lower() not in suffixes:
                raise ValueError(f"{flag} {path} must end in {' or '.join(suffixes)}")
            if path is not None:
                check_writable(flag, path)

    def write_settings(self, tables: Sequence[Any], sources: Sequence[NetworkSource]) -> None:
        """Write all carriers' tuned settings in the order of the sheet, which `--load` follows."""
        if self.tuned_out is not None:
            order = np.argsort(np.concatenate([source.columns["index"] for source in sources]))
            write_table(self.tuned_out, pa.table(stacked(tables)).take(order))

    def write(self, result: NetworkResult) -> None:
        """Write the cells' means and the users' places."""
        carriers = result.carriers.values() or [result]
        each = [own for carrier in carriers for own in carrier.deployments or [carrier]]
        for path, table_of in ((self.cells_out, cell_table), (self.map_out, user_map)):
            if path is not None:
                write_table(path, stacked([*map(table_of, each)]))


def write_table(out: Any, table: pa.Table) -> None:
    """Write a table, in the format that the file's name ends in."""
    if Path(out).suffix.lower() == _GEOJSON:
        return write_points(Path(out), table)
    with table_file(Path(out)) as write:
        write(table)


def cell_table(result: NetworkResult) -> pa.Table:
    """The summary, with each cell's place and antenna."""
    table, source = result.summary, result._source
    if source.layout is None:
        return table
    table = table.drop_columns([name for name in table.column_names if name in _OF_A_CELLS_PLACE])
    return beside(table, source.sheet().drop_columns(["backoff_db", "bias_db"]).take(table["cell"]))


def user_map(result: NetworkResult) -> pa.Table:
    """The users of the first drops under the first setting, with any rate before a tuning."""
    table = result._source.with_places(result._first_drops)
    wanted = *result._swept, *_OF_A_USER, *_OF_ITS_SERVICE, *_OF_TRAFFIC, *_OF_THE_UPLINK
    table = table.select([name for name in dict.fromkeys(wanted) if name in table.column_names])
    for name in ("rate", "throughput_mbps", "load") if result._untuned else ():
        if result._untuned and name in table.column_names:
            table = table.append_column(f"{name}_before", result._untuned._first_drops[name])
    return table
