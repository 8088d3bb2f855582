import ast
import re
from pathlib import Path

import pytest

import jaxsum

from cases import python

PACKAGE = Path(jaxsum.__file__).parent
LAYERS = [
    *["_backend", "_model", "_exact", "_search", "_simulation", "_baselines", "_propagation"],
    *["_network", "_reading", "_runner", "_workflows", "_figures", "_bridges", "_cli"],
]
APART = {"_simulation": {"_exact", "_search"}}
"""The simulator and the quadrature are each other's check."""


def test_importing_changes_no_jax_setting_and_loads_little():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxsum
jaxsum.sum_rate, jaxsum.optimal_alpha, jaxsum.simulate
heavy = {"pyarrow", "matplotlib", "typer", "distributed", "torch", "gymnasium"}
assert not heavy & set(sys.modules)
[getattr(jaxsum, name) for name in jaxsum.__all__]
assert before == jax.config.values
"""
    done = python("-c", code)
    assert done.returncode == 0, done.stderr


def imported(path):
    """The parts of jaxsum that a file imports, anywhere in it. "" is the package itself."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {x.name for x in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, path
            names |= {node.module} if node.module == "jaxsum" else members(node)
    return {x.partition(".")[2] for x in names if x.partition(".")[0] == "jaxsum"}


def members(node):
    return {f"{node.module}.{x.name}" for x in node.names}


def test_every_folder_is_a_layer():
    folders = {x.parent.name for x in PACKAGE.glob("*/__init__.py")}
    assert folders == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    allowed = {"_version", *LAYERS[: LAYERS.index(layer) + 1]} - APART.get(layer, set())
    for path in (PACKAGE / layer).rglob("*.py"):
        assert {x.split(".")[0] for x in imported(path)} <= allowed, path


def test_the_networks_simulation_uses_no_exact_rate():
    shared = "attachment", "links", "directions"
    shared = [
        PACKAGE / "_network" / f"{x}.py" for x in (*shared, "uplink/control", "uplink/hearing")
    ]
    exact = ("_exact", "_search", "_network.downlink", "_network.objective", "_network.traffic")
    exact += ("_network.uplink.rates", "_network.uplink.api")
    for path in (*shared, *(PACKAGE / "_network" / "simulation").glob("*.py")):
        assert not [x for x in imported(path) if x.startswith(exact)], path


def test_only_the_table_of_paths_knows_the_fast_kernels():
    fast = (
        "_exact.pairs.ladders",
        "_exact.pairs.averaged",
        "_exact.pairs.grid",
        "_exact.lookup.rates",
    )
    users = {x.name for x in PACKAGE.rglob("*.py") if any(y.startswith(fast) for y in imported(x))}
    assert users == {"dispatch.py", "averaged.py"}


def test_the_backend_knows_no_wireless_word():
    words = re.compile(r"(?<![a-z])(antenna|beam|channel|fading|gain|scheme|si?nr|user)", re.I)
    assert all(map(words.search, ("snr_db", "max_users", "beamformer")))
    for path in (PACKAGE / "_backend").glob("*.py"):
        # Other libraries' names for the person at the keyboard.
        text = re.sub("user_cache_path|make_user_context|UserWarning", "", path.read_text("utf-8"))
        assert not words.findall(text), path


def test_the_manual_has_every_equation_that_the_code_cites():
    cited = set()
    for path in PACKAGE.rglob("*.py"):
        text = " ".join(path.read_text("utf-8").split())
        cited |= set(re.findall(r"\((\d+)\) of (docs/[\w-]+\.md)", text))
    assert len(cited) > 15
    for number, page in cited:
        assert rf"\qquad ({number})" in (PACKAGE.parent / page).read_text("utf-8"), (number, page)
