"""Compiled programs, kept on disk. JAX's own cache spares a process compiling, but not tracing."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jaxsum._backend.files import whole_file

_DIGEST_BYTES = hashlib.sha256().digest_size


def cache_in_use() -> Path | None:
    """The folder of JAX's cache, if it has one on this machine."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    is_on = folder and jax.config.values["jax_enable_compilation_cache"]
    return Path(folder) if is_on and "://" not in str(folder) else None


def usual_cache() -> Path | None:
    """The account's own folder for it, if that can be made."""
    with contextlib.suppress(OSError):
        return platformdirs.user_cache_path("jaxsum", appauthor=False, ensure_exists=True)
    return None


def load_or_compile(
    build: Callable[[str], jax.stages.Compiled],
    what: str,
    devices: Sequence[Any],
    cache: Path | None,
) -> jax.stages.Compiled:
    """The program that `what` describes in full. A damaged one is built again, and replaced.

    `build` takes a name for the function that it compiles.
    """
    if cache is None:
        return build("tile")
    settings = sorted((x, repr(y)) for x, y in jax.config.values.items() if "cache" not in x)
    kinds = [(x.id, x.device_kind, x.client.platform_version) for x in devices]
    name = hashlib.sha256(repr((what, kinds, settings, _environment())).encode()).hexdigest()
    path = cache / "programs" / name
    with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
        content = path.read_bytes()
        digest, body = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if hashlib.sha256(body).digest() == digest:
            code, arguments, results = pickle.loads(body)
            loaded: jax.stages.Compiled = serialize_executable.deserialize_and_load(
                code, arguments, results, devices[0].client, devices
            )
            return loaded
    # What JAX loads from its own cache cannot be stored again, so that must never know the name.
    program = build(unknown := f"tile_{uuid.uuid4().hex}")
    # Without a cache, the next process only starts more slowly.
    with contextlib.suppress(OSError, ValueError, NotImplementedError):
        for copy in cache.glob(f"jit_{unknown}-*"):
            copy.unlink()
        body = pickle.dumps(serialize_executable.serialize(program))
        path.parent.mkdir(parents=True, exist_ok=True)
        with whole_file(path) as file:
            file.write(hashlib.sha256(body).digest() + body)
    return program


@functools.cache
def _environment() -> tuple[Any, ...]:
    """All else that a program depends on: this source, its libraries and the processor."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    return source.hexdigest(), versions, os.environ.get("XLA_FLAGS"), _processor()


def _processor() -> str:
    """The processor's instruction set where the system lists it, and else the machine's name."""
    with contextlib.suppress(OSError):
        listed = re.search(r"^(flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text(), re.M)
        if listed:
            return listed[0]
    return f"{platform.machine()} {platform.node()}"
