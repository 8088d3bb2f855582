"""`jaxsum check`."""

import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

from jaxsum._cli import check as report
from jaxsum._cli import startup
from jaxsum._cli.app import app
from jaxsum._workflows.check import accuracy, compiler
from jaxsum._workflows.check.accuracy import CASES


@pytest.fixture(autouse=True)
def _no_cache_setting(monkeypatch):
    monkeypatch.setattr(startup, "use_compilation_cache", lambda: None)


@pytest.mark.exhaustive
@pytest.mark.heavy
def test_this_machine_keeps_every_promise():
    done = CliRunner().invoke(app, ["check"])
    assert done.exit_code == 0, done.output
    assert "Devices: " in done.output
    assert done.output.count("| ok ") >= len(CASES) + 1 + len(compiler.CALLS)


@pytest.mark.exhaustive
@pytest.mark.parametrize("fault", [1.0001, float("nan")])
def test_a_wrong_digit_fails_the_check(monkeypatch, fault):
    def spoilt(gains, alpha, snr_db, **_):
        return gains * (fault if gains.dtype == "float32" else 1)

    monkeypatch.setattr(accuracy, "CASES", [CASES[0]._replace(function=spoilt)])
    monkeypatch.setattr(compiler, "CALLS", [])
    done = CliRunner().invoke(app, ["check"])
    assert done.exit_code == 1
    assert done.output.count("FAILED") == 1


def test_the_check_of_the_compiler_fails_where_the_compiler_does():
    identity = jnp.eye(3)

    def squares(rows):
        return jax.vmap(lambda row: ((identity @ row) ** 2).sum())(1 + rows.gains[:, :3] / 16)

    rows = compiler._rows()
    truth = ((1 + rows.gains[:, :3] / 16) ** 2).sum(1)
    is_sound = np.allclose(jax.jit(squares)(rows), truth, 1e-4)
    assert compiler.compared(compiler.Call("squares", squares), jax.devices()[0]).holds == is_sound


@pytest.mark.parametrize(
    ("listed", "extra"),
    [
        ("NVIDIA A100-SXM4-80GB, 580.65.06, 8.0\n", "cuda13"),
        ("Tesla T4, 550.54.15, 7.5\nTesla T4, 550.54.15, 7.5\n", "cuda12"),
        ("Tesla V100, 580.65.06, 7.0\n", "cuda12"),
    ],
)
def test_an_idle_gpu_gets_the_extra_that_its_driver_takes(monkeypatch, listed, extra):
    monkeypatch.setattr(report.jax, "default_backend", lambda: "cpu")
    monkeypatch.setattr(subprocess, "run", lambda x, **_: subprocess.CompletedProcess(x, 0, listed))
    assert f'".[{extra}]"' in report.idle_gpu_advice()
    monkeypatch.setattr(report.jax, "default_backend", lambda: "gpu")
    assert report.idle_gpu_advice() is None


def test_no_advice_without_a_driver(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert report.idle_gpu_advice() is None
