"""A whole city from the command line, and what the range of its links costs in accuracy."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

import jaxsum
from benchmarks import workloads
from benchmarks.speed.timing import Result, shown
from jaxsum._propagation.layouts import SCENARIOS


def sites(count: int) -> pa.Table:
    """So many sites of a hexagonal grid, 500 m apart, over a square."""
    row, column = np.divmod(np.arange(count), round((count * 0.866) ** 0.5))
    return pa.table({"x": 500 * (column + row % 2 / 2), "y": 433.0127 * row})


def _cold_command(count: int) -> tuple[float, float]:
    """The seconds and the peak memory of one drop, in a new Python with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        pyarrow.csv.write_csv(sites(count), path := Path(folder, "city.csv"))
        code = f"""
import os, time
start = time.perf_counter()
os.environ["JAX_COMPILATION_CACHE_DIR"] = {os.path.join(folder, "cache")!r}
from jaxsum._cli.app import app
app(["network", "--sites", {str(path)!r}, "--drops", "1"], standalone_mode=False)
print(time.perf_counter() - start, peak())
"""
        time, memory = map(float, workloads.in_new_process(code).split())
    return time, memory


def city() -> Iterator[Result]:
    imports, (time, memory), (longer, larger) = (
        workloads.import_seconds(),
        *map(_cold_command, (1800, 7200)),
    )
    work = "one drop of 5,400 cells and 54,000 users, with an empty cache"
    detail = f"{shown(time)} against {shown(imports)}"
    yield Result(work, "importing the libraries", time / imports, 15, False, detail)
    yield Result("its peak memory", "2 GiB", memory / 2**31, 1, False, f"{memory / 2**20:.0f} MiB")
    detail = f"{shown(longer)}, {larger / 2**20:.0f} MiB"
    yield Result("four times that area", "that city", longer / time, 5, False, detail)


def city_range() -> Iterator[Result]:
    """The same drops of 1,002 cells, with the standard's range and with none."""
    usual, rates = SCENARIOS["uma"], []
    for range_m in (usual.range_m, 1e6):
        SCENARIOS["uma"] = usual._replace(range_m=range_m)
        rates.append(jaxsum.network(sites=sites(334), drops=4).overview["rate"].to_numpy())
    SCENARIOS["uma"] = usual
    for place, (name, target) in enumerate((("cell rate", 1.01), ("5% user", 1.03))):
        ratio = rates[0][place] / rates[1][place]
        work, detail = f"the {name} of 1,002 cells, within 5 km", f"{ratio - 1:+.2%}"
        yield Result(work, "counting every link", max(ratio, 1 / ratio), target, False, detail)
