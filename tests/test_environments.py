"""Forks, changed files, odd encodings and JAX's stricter modes."""

import errno
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import jaxsum
from jaxsum._backend import devices
from jaxsum._runner.tables import table_file

from cases import python

KEY, H = jax.random.key(0), np.array([[1, 0.5j], [0.3, 1]], "complex64")


def test_a_forked_child_is_told_to_spawn():
    code = """
import os, signal, jaxsum
jaxsum.paper_cell(3)
if os.fork() == 0:
    signal.alarm(60)
    jaxsum.sum_rate([1.0], 0.5, 10)
os.wait()
"""
    assert "Use the start method 'spawn'" in python("-c", code).stderr


def test_help_in_a_windows_pipe(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    for command in ([], ["sweep"], ["network"], ["compare"]):
        done = subprocess.run(
            [sys.executable, "-m", "jaxsum", *command, "--help"], capture_output=True
        )
        assert (done.returncode, b"Usage" in done.stdout) == (0, True)


def test_a_process_whose_files_changed_leaves_no_program_behind(tmp_path, monkeypatch):
    shutil.copytree(Path(jaxsum.__file__).parent, tmp_path / "jaxsum")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    code = f"""
import pathlib, sys
sys.path.insert(0, {str(tmp_path)!r})
import jaxsum, jaxsum._model.units as units
path = pathlib.Path(units.__file__)
if len(sys.argv) > 1:
    path.write_bytes(path.read_bytes().replace(b"NAT = 1 /", b"NAT = 2.0 /"))
print(jaxsum.sweep([1.0], alpha=0, scheme="rus", beamformer="zf").summary["sum_rate"][0])
"""
    before, after = (float(python("-c", code, *x).stdout) for x in (["pull"], []))
    assert after == pytest.approx(2 * before)


def test_the_random_stream_is_pinned():
    def simulated():
        devices._compiled.cache_clear()
        return jaxsum.sweep(
            drops=2, users=2, scheme="rus", beamformer="zf", alpha=0.5, simulate=50
        ).summary

    usual = simulated()
    jax.config.update("jax_threefry_partitionable", False)
    try:
        assert simulated().equals(usual)
    finally:
        jax.config.update("jax_threefry_partitionable", True)


def test_a_result_is_kept_if_its_name_is_in_use(tmp_path, monkeypatch):
    def held(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(Path, "replace", held)
    with (
        pytest.raises(PermissionError, match="The result is in") as caught,
        table_file(tmp_path / "rows.csv") as write,
    ):
        write(pa.table({"a": [1]}))
    (kept,) = tmp_path.glob("rows-*.csv")
    assert (kept.read_text(), str(kept) in str(caught.value)) == ("a\n1\n", True)


def one_slot():
    state = jaxsum.slots.reset(KEY, [1.0, 2.0], 10, csi_error=0.1, link=jaxsum.nr_cqi_table())
    policies = jaxsum.slots.proportional_fair(state) * jaxsum.slots.round_robin(state)
    return jaxsum.slots.step(state, policies, 0.9)[0].throughput


CALLS = {
    "slots": one_slot,
    "sum_capacity": lambda: jaxsum.sum_capacity(H, 10),
    "wmmse": lambda: jaxsum.wmmse(H, 10, iterations=2).rates,
    "schedule": lambda: jaxsum.schedule(H, 0.9, 10, scheme="greedy", power="waterfilling").rates,
    "simulate": lambda: jaxsum.simulate(KEY, [1.0, 2.0], 0.5, 10, draws=8).rate,
    "effective_dimensions": lambda: jaxsum.effective_dimensions(H[None]),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", CALLS)
def test_strict_promotion_and_no_jit_change_nothing(name):
    usual = CALLS[name]()
    for mode in (jax.numpy_dtype_promotion("strict"), jax.disable_jit()):
        with mode:
            found = CALLS[name]()
        assert_allclose(found, usual, 1e-4)


def test_a_symbolic_batch_is_refused_by_name():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), "float32")
    with pytest.raises(ValueError, match=r"gains has the symbolic shape.*fixed batch"):
        jax.export.export(jax.jit(lambda gains: jaxsum.sum_rate(gains, 0.5, 10)))(shape)
