"""The JAX settings that only the command line may change."""

import contextlib
from pathlib import Path

import jax
import platformdirs

from jaxsum._figures.saving import check_plot_path


def prepare(plot: Path | None, *in_use: str | None) -> None:
    """Refuse a plot that could not be written, before the work."""
    if plot is not None:
        check_plot_path(plot, *in_use)
    use_compilation_cache()


def use_compilation_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX was told of another."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with contextlib.suppress(OSError):  # Without a cache, a command only starts more slowly.
        folder = platformdirs.user_cache_path("jaxsum", appauthor=False, ensure_exists=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
