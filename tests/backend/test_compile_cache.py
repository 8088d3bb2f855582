import jax
import numpy as np
import pytest

from jaxsum._backend import compile_cache, devices
from jaxsum._cli import console

from cases import python

ROWS = np.arange(5, dtype="float32")
traced = []


def scaled(rows, factor):
    traced.append(factor)
    return rows * factor


def run(cache, factor=2):
    """As a new process would. Gives whether it had to trace."""
    devices._compiled.cache_clear()
    traced.clear()
    found = devices.Devices(tuple(jax.devices()[:1]), cache).run(scaled, (factor,), ROWS.take, 5, 4)
    assert found.tolist() == (ROWS * factor).tolist()
    return bool(traced)


def test_a_kept_program_is_not_traced_again_unless_something_differs(tmp_path, monkeypatch):
    assert [run(tmp_path), run(tmp_path), run(tmp_path, 3), run(tmp_path, 3)] == [True, False] * 2
    with jax.enable_x64():
        assert run(tmp_path)
    monkeypatch.setattr(compile_cache, "_environment", lambda: ("another release",))
    assert run(tmp_path)


@pytest.mark.parametrize("damage", [lambda x: x[:100], lambda x: b"", lambda x: x[:-1] + b"?"])
def test_a_damaged_program_is_replaced(tmp_path, damage):
    run(tmp_path)
    (entry,) = (tmp_path / "programs").iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [run(tmp_path), run(tmp_path)] == [True, False]


def test_a_table_is_made_once_for_its_arguments(tmp_path, monkeypatch):
    monkeypatch.setattr(compile_cache, "cache_in_use", lambda: tmp_path)
    traced.clear()
    found = [compile_cache.load_or_make(scaled, 3, factor) for factor in (2, 5, 2, 5)]
    assert (found, traced) == ([6, 15, 6, 15], [2, 5])


def test_a_cache_that_cannot_be_written(tmp_path):
    (tmp_path / "programs").touch()
    assert [run(tmp_path), run(tmp_path)] == [True, True]


def test_an_entry_that_jax_cannot_read_is_removed(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(compile_cache, "cache_in_use", lambda: tmp_path)
    for name in ("jit_f-12-cache", "jit_g-34-cache"):
        (tmp_path / name).touch()
    with console.reporting():
        console.warnings.warn("Error reading persistent compilation cache entry for 'jit_f': short")
    assert [x.name for x in tmp_path.iterdir()] == ["jit_g-34-cache"]
    assert not capsys.readouterr().err


def test_the_least_recently_used_program_goes_first(tmp_path):
    for factor in (2, 3, 2):
        run(tmp_path, factor)
    size = sum(x.stat().st_size for x in (tmp_path / "programs").iterdir())
    jax.config.update("jax_compilation_cache_max_size", size * 5 // 4)
    try:
        assert [run(tmp_path, 5), run(tmp_path, 2), run(tmp_path, 3)] == [True, False, True]
    finally:
        jax.config.update("jax_compilation_cache_max_size", -1)


def test_jax_goes_on_writing_when_a_limit_is_set_later(tmp_path):
    code = """
import sys, jax
from jaxsum._cli import startup
startup.use_compilation_cache()
jax.jit(lambda x: x + int(sys.argv[1]))(1)
"""
    env = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    env["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    for run, limit in enumerate(("-1", "100000000"), 1):
        done = python("-c", code, run, env=env | {"JAX_COMPILATION_CACHE_MAX_SIZE": limit})
        assert len(list(tmp_path.glob("jit__lambda*-cache"))) == run, done.stderr
