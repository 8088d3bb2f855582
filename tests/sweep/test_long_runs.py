"""Changed inputs, signals, locks and late workers."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pyarrow.parquet as pq
import pytest

import jaxsum
from jaxsum._runner import lock
from jaxsum._runner.job import Task, run_task
from jaxsum._workflows.sources import RandomCells
from jaxsum._workflows.sweep.job import SweepJob

ONE = {"scheme": "mus", "beamformer": "zf", "alpha": 0.5}
SMALL = ONE | {"drops": 50, "users": 3, "chunk_size": 8}


def test_no_part_comes_from_an_input_that_was_overwritten(tmp_path):
    path, out = tmp_path / "gains.npy", tmp_path / "rows"
    gains = np.random.default_rng(0).uniform(0.1, 9, (300_000, 3))
    np.save(path, gains)
    settings = ONE | {"values": "gain", "chunk_size": 30_000}

    def overwrite(done, _):
        if done == 30_000:
            np.save(path, 2 * gains)

    with pytest.raises(ValueError, match="changed while"):
        jaxsum.sweep(path, out=out, progress=overwrite, **settings)
    np.save(path, gains)
    resumed = jaxsum.sweep(path, out=out, **settings)
    assert "already done" in resumed.notes[-1]
    assert pq.read_table(out).equals(jaxsum.sweep(gains, keep_rows=True, **settings).rows)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("stop", "flags"),
    [(signal.SIGINT, "--out rows --cluster local"), (signal.SIGTERM, "--out rows.csv")],
)
def test_a_signal_does_not_wait_for_the_chunk(tmp_path, stop, flags):
    # A test run in the background ignores SIGINT, and the command would inherit that.
    code = (
        "import signal; signal.signal(2, signal.SIG_DFL); from jaxsum._cli.app import main; main()"
    )
    command = [sys.executable, "-c", code, "sweep", "--simulate", "1e10", *flags.split()]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            while not list(tmp_path.rglob(".*.draft")):
                assert process.poll() is None
                time.sleep(0.1)
            time.sleep(2)
            for _ in range(2):
                os.killpg(process.pid, stop)
            errors = process.communicate(timeout=60)[1]  # Ends once the workers are gone too.
        finally:
            process.kill()
    assert process.returncode == 128 + stop
    assert "Traceback" not in errors
    assert not list(tmp_path.rglob("*.draft"))


def test_without_flock_a_dead_run_gives_way_and_a_live_one_does_not(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.4)
    with lock.locked(tmp_path) as drafts, pytest.raises(ValueError, match=f"lock .*{drafts.name}"):
        jaxsum.sweep(out=tmp_path, **SMALL)
    drafts.mkdir()
    (drafts / "pulse").write_text("another-host 7")
    jaxsum.sweep(out=tmp_path, **SMALL)
    assert len(pq.read_table(tmp_path)) == 50
    assert not drafts.exists()


def test_a_late_worker_adds_nothing(tmp_path, monkeypatch):
    errands = []

    def noted(*fields):
        errands.append(Task(*fields, pieces=(RandomCells(8, 8, 3, 0),)))
        if len(errands) == 1:
            outcome = run_task(errands[0])
            assert (outcome.tally.scenarios, outcome.rows) == (8, [])
        return errands[-1]

    monkeypatch.setattr("jaxsum._runner.runner.Task", noted)
    assert "found 8" in jaxsum.sweep(out=tmp_path, **SMALL).notes[0]
    (tmp_path / "part-00000001.parquet").unlink()
    late = run_task(errands[0])
    assert isinstance(errands[0].job, SweepJob)
    assert (late.tally, len(late.rows[0])) == (None, 8)
    assert len(pq.read_table(tmp_path)) == 42


def test_flags_that_would_surprise_are_named(tmp_path):
    with pytest.warns(UserWarning, match="will be a folder"):
        jaxsum.sweep(out=tmp_path / "rates.xlsx", **SMALL)
    with (
        pytest.warns(UserWarning, match="no effect on exhaustive"),
        pytest.raises(ValueError, match="sets"),
    ):
        jaxsum.sweep(users=4000, scheme="exhaustive", alpha="0:1:0.5", simulate=2)
