import ast
from pathlib import Path

import jaxsum

from cases import python

LAYERS = ["_model", "_exact", "_search", "_simulation", "_sweep", "_figures", "_cli"]


def test_importing_changes_no_jax_setting_and_loads_little():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxsum
jaxsum.sum_rate, jaxsum.optimal_alpha, jaxsum.simulate
assert not {"pyarrow", "matplotlib", "typer", "distributed"} & set(sys.modules)
[getattr(jaxsum, name) for name in jaxsum.__all__]
assert before == jax.config.values
"""
    done = python("-c", code)
    assert done.returncode == 0, done.stderr


def test_imports_point_one_way():
    for depth, layer in enumerate(LAYERS):
        allowed = {"_model", layer} if layer == "_simulation" else set(LAYERS[: depth + 1])
        for path in (Path(jaxsum.__file__).parent / layer).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            modules = [x.module for x in nodes if isinstance(x, ast.ImportFrom)]
            assert {x.split(".")[1] for x in modules if x.startswith("jaxsum.")} <= allowed, path
