"""The settings that only the command line may change."""

import contextlib
import importlib
import re
import threading
from pathlib import Path

import jax

from jaxsum._backend import compile_cache
from jaxsum._figures.saving import check_plot_path
from jaxsum._runner.runner import Progress


def prepare(plot: Path | None) -> None:
    """Refuse a plot that could not be written, before the work."""
    if plot is not None:
        check_plot_path(plot)
    use_compilation_cache()


def loading_meanwhile(plot: Path | None, progress: Progress | None) -> Progress:
    """`progress`, whose first report starts loading Matplotlib, as Python then waits for XLA."""
    loader = threading.Thread(target=importlib.import_module, args=["matplotlib.figure"])

    def report(done: int, total: int) -> None:
        if plot is not None and loader.ident is None:
            loader.start()
        if progress is not None:
            progress(done, total)

    return report


def use_compilation_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX was told of another."""
    if jax.config.values["jax_compilation_cache_dir"] is None and (
        folder := compile_cache.usual_cache()
    ):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if folder := compile_cache.cache_in_use():
        compile_cache.evict(folder)


def repair_cache(complaint: str) -> None:
    """Remove the entries that JAX could not read. It is about to compile, but replaces none."""
    name, folder = (
        re.match(r"Error reading .*? for '([\w.-]+)'", complaint),
        compile_cache.cache_in_use(),
    )
    if name and folder:
        with contextlib.suppress(OSError):
            for entry in folder.glob(f"{name[1]}-*-cache"):
                entry.unlink()
