"""Whole sweeps, and reading their input."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pyarrow as pa
import pyarrow.csv

import jaxsum
from benchmarks import workloads
from benchmarks.speed.timing import Result, cost, race, shown


def _command(drops: int, out: Path) -> tuple[float, int]:
    """The seconds and the peak bytes of `jaxsum sweep`, start-up included."""
    arguments = f"sweep --drops {drops} --scheme mus --beamformer zf --out".split()
    code = f"from jaxsum._cli.app import app\napp({[*arguments, str(out)]}, standalone_mode=False)"
    start = time.perf_counter()
    peak = int(workloads.in_new_process(code + "\nprint(peak())"))
    return time.perf_counter() - start, peak


def whole_sweep() -> Iterator[Result]:
    gains = jax.device_put(workloads.standard(1 << 20)[0])

    def bare() -> float:
        return race(lambda: jaxsum.optimal_alpha(gains, 10.0), rounds=1)[0].best / len(gains)

    with tempfile.TemporaryDirectory() as folder:
        _command(1, Path(folder, "warm"))  # So that both runs find the compilation cached.
        _, small_peak = _command(2_000_000, Path(folder, "small"))
        before = bare()
        whole, peak = _command(20_000_000, Path(folder, "large"))
    base = 20_000_000 * (before + bare()) / 2
    detail = f"{shown(whole)} against {shown(base)}"
    work = "`jaxsum sweep`, 20 million drops to a folder"
    yield Result(work, "bare `optimal_alpha`", base / whole, 0.7, True, detail)
    detail = f"{peak >> 20} MiB against {small_peak >> 20} MiB"
    yield Result("its peak memory", "2 million drops", peak / small_peak, 1.25, False, detail)


def _cluster_seconds(drops: int, out: Path) -> np.ndarray:
    """The processor time of the command with its scheduler, and that of the workers."""
    settings = {"drops": drops, "scheme": "mus", "beamformer": "zf", "out": str(out)}
    code = f"import jaxsum, os\njaxsum.sweep(cluster='local', **{settings})\nprint(*os.times()[:4])"
    return np.array(workloads.in_new_process(code).split(), float).reshape(2, 2).sum(1)


def cluster() -> Iterator[Result]:
    few, many = 4_000_000, 64_000_000
    with tempfile.TemporaryDirectory() as folder:
        small, large = (_cluster_seconds(x, Path(folder, str(x))) for x in (few, many))
    command, workers = (large - small) / (many - few)
    work = "a further scenario on a cluster: the command's and scheduler's processor time"
    detail = f"{shown(command)} against {shown(workers)}"
    yield Result(work, "the workers'", command / workers, 1 / 200, False, detail)


def read_csv() -> Iterator[Result]:
    losses = np.random.default_rng(0).uniform(80, 170, (10, 10**6)).round(2)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "losses.csv")
        pyarrow.csv.write_csv(pa.table(list(losses), [f"user_{k}" for k in range(10)]), path)
        ours, theirs = race(
            lambda: jaxsum.read_gains(path, values="path-loss-db"),
            lambda: pyarrow.csv.read_csv(path),
        )
    result = cost("`read_gains`, a million rows of CSV", "PyArrow alone", ours, theirs, 2)
    yield result._replace(detail=result.detail.split(";")[0])
