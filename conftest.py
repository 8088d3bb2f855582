"""Shared by the tests, and by the examples in docstrings and documents."""

import gc
from types import SimpleNamespace

import hypothesis
import jax
import psutil
import pytest

gc.set_threshold(100_000)  # Tracing makes millions of objects that stay.
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile every test as users would")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each example compiles a shape of its own. The README's stand for them all on a second JAX."""
    for item in items:
        if isinstance(item, pytest.DoctestItem) and item.name != "README.md":
            item.add_marker("exhaustive")


@pytest.fixture(autouse=True)
def _compiler_effort(request, monkeypatch):
    """Compiling takes most of the time, so only marked tests get XLA's full effort."""
    full = request.config.getoption("--optimised") or request.node.get_closest_marker("optimised")
    runs_long = request.node.get_closest_marker("heavy")
    jax.config.update("jax_disable_most_optimizations", not (full or runs_long))
    if not full and jax.__version_info__ < (0, 11):
        # This line still has XLA's older code generator, which compiles in half the time.
        from jax._src import compiler

        usual = compiler.get_compile_options

        def quick(*args, env_options_overrides=None, **options):
            overrides = {"xla_cpu_use_fusion_emitters": False} | (env_options_overrides or {})
            return usual(*args, env_options_overrides=overrides, **options)

        monkeypatch.setattr(compiler, "get_compile_options", quick)


@pytest.fixture(scope="session")
def _memory():
    """A worker's size in bytes when it last dropped its programs. Freed pages stay, for reuse."""
    return SimpleNamespace(when_cleared=0)


@pytest.fixture(autouse=True, scope="module")
def _bounded_memory(_memory):
    """JAX keeps all that it has traced and compiled, which would reach 18 GB over the tests."""
    yield
    worker = psutil.Process()
    if worker.memory_info().rss > max(3e9, 1.1 * _memory.when_cleared):
        jax.clear_caches()
        gc.collect()
        _memory.when_cleared = worker.memory_info().rss


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param
