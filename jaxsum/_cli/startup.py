"""The JAX settings that only the command line may change."""

import contextlib

import jax
import platformdirs


def use_compilation_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX was told of another."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with contextlib.suppress(OSError):  # Without a cache, a command only starts more slowly.
        folder = platformdirs.user_cache_path("jaxsum", appauthor=False, ensure_exists=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
