"""Against a real scheduler and worker processes, on loopback."""

import os
import socket
import subprocess
import sys
import warnings

import distributed
import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import jaxsum
from jaxsum._backend.threads import on_threads
from jaxsum._runner.cluster import connected

pytestmark = [pytest.mark.optimised, pytest.mark.exhaustive]
SWEEP = {"drops": 600, "users": 3, "chunk_size": 20, "scheme": "mus", "beamformer": "zf"}
SWEEP |= {"alpha": 0.5, "precision": "float64", "keep_rows": True}


@pytest.fixture
def cluster(tmp_path):
    """A client, and its two workers' processes."""

    def start(*arguments):
        common = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        command = [sys.executable, "-m", "dask", *arguments, *common]
        return subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)

    file = ["--scheduler-file", str(tmp_path / "scheduler.json")]
    processes = [start("scheduler", "--port", "0", *file)]
    processes += [start("worker", "--no-nanny", "--nthreads", "1", *file) for _ in range(2)]
    try:
        with distributed.Client(scheduler_file=file[1], timeout=90) as client:
            client.wait_for_workers(2, timeout=90)
            yield client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_rows_equal_a_local_runs_though_a_worker_dies(cluster, tmp_path, monkeypatch):
    (client, workers), local = cluster, jaxsum.sweep(**SWEEP).rows
    found = jaxsum.sweep(cluster=client, **SWEEP)
    assert found.rows.equals(local)
    assert found.device == "2 Dask workers (cpu)"

    # The workers write, and only summaries come back.
    with monkeypatch.context() as patch:
        patch.setattr("jaxsum._runner.folder.Folder.write", None)
        found = jaxsum.sweep(cluster=client, out=tmp_path / "own", **SWEEP | {"keep_rows": False})
    assert pq.read_table(tmp_path / "own").equals(local)
    assert_allclose(found.summary["rate_std"], np.std(local["sum_rate"]), 1e-12)

    def kill_one(done, _):
        if done == 20_000:
            workers[0].kill()

    address, out = client.scheduler.address, tmp_path / "rows"
    gains = np.random.default_rng(0).uniform(0.1, 9, (100_000, 3))  # Travels as data.
    large = SWEEP | {"drops": None, "users": None, "chunk_size": 5000}
    found = jaxsum.sweep(gains, cluster=address, out=out, progress=kill_one, **large)
    assert found.rows.equals(jaxsum.sweep(gains, **large).rows)
    assert workers[0].wait(10) < 0

    monkeypatch.setattr("jaxsum._runner.cluster.revision", lambda: "99.0")
    with pytest.raises(ValueError, match=r"worker has jaxsum .* this is jaxsum 99.0"):
        jaxsum.sweep(cluster=client, **SWEEP)
    # As if the workers had joined after the check.
    monkeypatch.setattr("jaxsum._runner.cluster.check_workers", str)
    with pytest.raises(ValueError, match="Install the same revision"):
        jaxsum.sweep(cluster=client, **SWEEP)
    monkeypatch.undo()

    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*has no workers")
        with pytest.raises(UserWarning, match="has no workers"):
            jaxsum.sweep(cluster=client, progress=lambda *_: workers[1].kill(), **SWEEP)


def test_an_unreachable_scheduler(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # Bound but not listening, so nobody else can take it.
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(ConnectionError, match="cannot reach a Dask scheduler"):
            jaxsum.sweep(cluster=address, out=tmp_path / "rows", **SWEEP)
    assert not os.listdir(tmp_path)


def test_work_in_flight_is_bounded():
    items = iter(range(100))
    assert next(on_threads(str, items, threads=2)) == "0"
    assert next(items) == 3


def test_local_workers_do_not_reserve_the_gpu(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    with connected("local") as client:
        found = client.run(lambda: __import__("os").environ["XLA_PYTHON_CLIENT_PREALLOCATE"])
    assert list(found.values()) == ["false"] * 2
