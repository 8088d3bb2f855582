"""The largest errors of large batches under `cus` and `rus`, against float64 without the table."""

from typing import Any

import jax
import numpy as np

import jaxsum
from jaxsum._network.downlink import CellModel
from jaxsum._network.tabulated import with_table

from cases import ragged_cells

# Users, antennas, layers served, the scheme, and the layers' gains.
_MODELS = (
    (3, 3, 3, "rus", None),
    (16, 20, 12, "cus", None),
    (20, 16, 16, "cus", (2.6, 1.0)),
    (8, 64, 16, "rus", (5.0, 1.0, 0.01)),
    (40, 64, 16, "cus", None),
    (256, 32, 8, "cus", None),
)


def errors(users: int, has_link: bool, **model: Any) -> list[float]:
    """Of the functions' table and of the commands'.

    They are relative to the sum rate, or under a link table to 1 bit/s/Hz if that is more.
    """
    cells, found = ragged_cells(512, users), []
    model |= {"admit": "span", "link": jaxsum.nr_cqi_table() if has_link else None}
    for dtype in ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            found.append(np.asarray(jaxsum.sum_rate(*(x.astype(dtype) for x in cells), **model)))
    usual = {"beamformer": "zf", "csi_error": 0.0, "dimensions": None}
    table = with_table(CellModel.of(usual | model), users, "float32")
    of_commands = jax.jit(lambda table: table.user_rates(*cells).rate.sum(1))(table)
    scale = np.maximum(found[1], has_link)
    return [float((abs(np.asarray(x) - found[1]) / scale).max()) for x in (found[0], of_commands)]


def main() -> None:
    print(
        "| users | antennas | served | scheme | layers | Shannon | NR table |\n" + "|---" * 7 + "|"
    )
    names = "antennas", "max_users", "scheme", "layer_gains"
    for users, *values in _MODELS:
        model = dict(zip(names, values, strict=True))
        found = (errors(users, has_link, **model) for has_link in (False, True))
        shown = (f"{own:.1e}, commands {of_commands:.1e}" for own, of_commands in found)
        print("|", " | ".join([*map(str, (users, *values)), *shown]), "|", flush=True)
