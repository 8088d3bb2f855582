import contextlib
import os
import pty
import re
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from jaxsum._cli.app import app

import oracle
from cases import UMA, UMA_FILE, python

QUICK = ["sweep", "--users", "3e0", "--scheme", "mus", "--beamformer", "zf", "--alpha", "0.5"]


def test_help_shows_examples_and_loads_no_jax():
    done = python("-X", "importtime", "-m", "jaxsum", "sweep", "--help")
    assert "jaxsum sweep --drops" in done.stdout
    loaded = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"jax", "numpy", "pyarrow"}


@pytest.mark.parametrize("command", ["", "sweep", "network", "compare", "check", "figures"])
def test_help_names_no_python_type(command):
    shown = CliRunner().invoke(app, [*command.split(), "--help"]).output
    assert "--help" in shown
    assert not re.search(r"<\w+>", shown)


@pytest.mark.exhaustive
def test_the_main_job(jaxsum, tmp_path):
    flags = "--values path-loss-db --tx-dbm 40 --noise-dbm -95 --out rates.csv --plot rates.png"
    done = jaxsum("sweep", UMA_FILE, *flags.split())
    assert done.exit_code == 0, done.output
    rows = pd.read_csv(tmp_path / "rates.csv")
    assert rows.scenario.tolist() == [i // 6 for i in range(6000)]
    for row in rows[::499].itertuples():
        truth = oracle.sum_rate(UMA[row.scenario], row.alpha, 135, row.scheme, row.beamformer)
        assert_allclose(row.sum_rate, truth, 1e-5)
    for mean in rows.groupby(["scheme", "beamformer"]).sum_rate.mean():
        assert f"{mean:.5f}"[:5] in done.stdout
    assert "Device: " in done.stdout
    assert (tmp_path / "rates.png").read_bytes().startswith(b"\x89PNG")


def test_negative_values_standard_input_and_absent_users(jaxsum, tmp_path):
    flags = [
        "-",
        "--values",
        "gain-db",
        "--missing",
        "-99",
        "--snr-db",
        "-10:0:10",
        "--out",
        "rows.parquet",
    ]
    done = jaxsum("sweep", *QUICK[3:], *flags, input="0,-3,-99\n")
    assert "1 scenario of 3 users as gain-db, 1 absent user." in done.stdout
    truth = [oracle.sum_rate([1, 10**-0.3], 0.5, snr_db) for snr_db in (-10, 0)]
    assert_allclose(pd.read_parquet(tmp_path / "rows.parquet").sum_rate, truth, 1e-5)


def test_names_are_not_markup(jaxsum, tmp_path):
    name = r"[bold]$\frac$.csv"
    (tmp_path / name).write_text("[/red]\x1b[2J,a,b,c\nx,3,1,2\n")
    done = jaxsum("sweep", name, "--values", "gain", *QUICK[3:], "--plot", "plot.svg")
    assert done.exit_code == 0, done.output
    assert name in done.stdout
    assert r"[/red]\x1b[2J" in done.stdout
    assert name in (tmp_path / "plot.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.csv", "missing.csv: No such file"),
        ("bad.csv --values gain --out rows", "bad.csv, line 3, column 2 ('b'): 'x' is not"),
        ("bad.csv --values gain --out bad.csv", "is the input"),
        ("--scheme mux --out rows.csv", "Did you mean 'mus'"),
        ("--plot plot.txt --out rows.csv", "must end in .png"),
        ("--antennas 100", "from 2 to 64"),
    ],
)
def test_a_mistake_exits_2_with_one_line_and_no_result(jaxsum, tmp_path, arguments, message):
    (tmp_path / "bad.csv").write_text("a,b\n5,7\n3,x\n")
    done = jaxsum("sweep", *arguments.split())
    assert (done.exit_code, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert message in done.stderr
    assert os.listdir(tmp_path) == ["bad.csv"]


@pytest.mark.exhaustive
def test_a_terminal_gets_a_progress_bar_and_compilations_are_cached(tmp_path):
    ours, theirs = pty.openpty()
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "TERM": "xterm"}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-m", "jaxsum", *QUICK]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs, env=env) as process:
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):  # How a terminal ends.
            while more := os.read(ours, 4096):
                shown += more
    os.close(ours)
    assert b"1000/1000" in shown
    assert process.returncode == 0
    assert list((tmp_path / "jaxsum").iterdir())


@pytest.mark.exhaustive
def test_a_local_cluster_and_a_cache_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    env = {"XDG_CACHE_HOME": str(tmp_path / "file")}
    done = python("-m", "jaxsum", *QUICK, "--cluster", "local", env=env)
    assert done.returncode == 0, done.stderr
    assert "Device: 2 Dask workers" in done.stdout
