"""A network's table of rows, with one for each drop, setting and user."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from jaxsum._backend.devices import Devices
from jaxsum._workflows.network.source import SomeDrops
from jaxsum._workflows.plan import Plan


def place_rows(
    devices: Devices,
    chunk: SomeDrops,
    plan: Plan,
    about_cells: pa.Table | None,
    found: Mapping[str, np.ndarray],
    levels: Mapping[str, np.ndarray] | None = None,
) -> pa.Table:
    """The columns that say whose each row is, and then those that were `found`, with NaN as null.

    Those are `[drops, settings, levels, U]`, and hold the `cell`. `levels` names that third axis.
    """
    drop, setting, level, user = np.indices(shape := found["cell"].shape).reshape(4, -1)
    columns: dict[str, Any] = {"scenario": chunk.start + drop}
    for name, column in chunk.about_users(devices).items():
        columns[name] = column.take(drop * shape[3] + user)
    columns["cell"] = cell = found["cell"].ravel().astype(np.int64)
    if about_cells is not None:
        own = about_cells.take(pa.array(cell, mask=cell < 0))
        columns |= dict(zip(own.column_names, own.columns, strict=True))
    columns |= {name: pa.array(own).take(setting) for name, own in plan.setting_values().items()}
    columns |= {name: values[level] for name, values in (levels or {}).items()}
    for name, values in found.items():
        columns.setdefault(name, pa.array(values.ravel(), mask=np.isnan(values).ravel()))
    return pa.table(columns)
