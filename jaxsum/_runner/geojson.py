"""Write a table of places as GeoJSON points, which QGIS opens."""

import json
from pathlib import Path

import pyarrow as pa

from jaxsum._backend.files import whole_file

_COORDINATES = ("longitude", "latitude"), ("x_m", "y_m"), ("x", "y")
_PLANE = {"type": "name", "properties": {"name": 'LOCAL_CS["plane",UNIT["metre",1]]'}}


def write_points(path: Path, table: pa.Table) -> None:
    """A feature for each row. Without degrees, the file says that its plane has no known place."""
    axes = next(pair for pair in _COORDINATES if pair[0] in table.column_names)
    head = {"type": "FeatureCollection"} | ({} if axes == _COORDINATES[0] else {"crs": _PLANE})
    features = (
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [row.pop(axis) for axis in axes]},
            "properties": row,
        }
        for batch in table.to_batches(4096)
        for row in batch.to_pylist()
    )
    with whole_file(path, precious=True) as file:
        file.write(f'{json.dumps(head)[:-1]}, "features": ['.encode())
        for index, feature in enumerate(features):
            text = json.dumps(feature, ensure_ascii=False, allow_nan=False)
            file.write(f"{',' * (index > 0)}\n{text}".encode())
        file.write(b"\n]}\n")
