"""Compiled programs and their tables, kept on disk. JAX's own cache does not spare the tracing."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import time
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jaxsum._backend.files import whole_file
from jaxsum._version import revision

T = TypeVar("T")
_USUAL_LIMIT = 1 << 30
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
    if cache is None or (source := revision()) is None:
        return build("tile")
    settings = sorted(
        (name, repr(value)) for name, value in jax.config.values.items() if "cache" not in name
    )
    kinds = [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    path = _path(cache, what, source, kinds, settings)
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        if (stored := _read(path)) is not None:
            code, arguments, results = stored
            loaded: jax.stages.Compiled = serialize_executable.deserialize_and_load(
                code, arguments, results, devices[0].client, devices
            )
            return loaded
    # What JAX loads from its own cache cannot be stored again, so that must never know the name.
    program = build(unknown := f"tile_{uuid.uuid4().hex}")
    with contextlib.suppress(OSError, ValueError, NotImplementedError):
        for copy in cache.glob(f"jit_{unknown}-*"):
            copy.unlink()
        _write(path, serialize_executable.serialize(program), source)
    return program


def load_or_make(make: Callable[..., T], *arguments: Any) -> T:
    """`make(*arguments)`, for a table that the host works out. Their `repr` must say all."""
    if (cache := cache_in_use()) is None or (source := revision()) is None:
        return make(*arguments)
    path = _path(cache, make.__module__, make.__name__, arguments, source)
    table: T | None = _read(path)
    if table is None:
        _write(path, table := make(*arguments), source)
    return table


def _path(cache: Path, *described: Any) -> Path:
    name = hashlib.sha256(repr((*described, _environment())).encode()).hexdigest()
    return cache / "programs" / name


def _read(path: Path) -> Any:
    """None if the entry is missing or damaged."""
    try:
        content = memoryview(path.read_bytes())
    except OSError:
        return None
    digest, body = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    if hashlib.sha256(body).digest() != digest:
        return None
    with contextlib.suppress(OSError):
        # Its time says when it was last used. The file system's own clock is too coarse.
        os.utime(path, ns=(time.time_ns(),) * 2)
    return pickle.loads(body)


def _write(path: Path, entry: Any, source: str) -> None:
    if revision() != source:  # Making it may have loaded a module that had changed.
        return
    body = pickle.dumps(entry)
    with contextlib.suppress(OSError):  # Without a cache, the next process only starts more slowly.
        path.parent.mkdir(parents=True, exist_ok=True)
        with whole_file(path) as file:
            file.write(hashlib.sha256(body).digest() + body)
        evict(path.parents[1])


def evict(cache: Path) -> None:
    """Remove the least recently used entries past `JAX_COMPILATION_CACHE_MAX_SIZE`, or 1 GiB.

    Without that setting, JAX's own entries in any but the usual folder are left alone.
    """
    limit = jax.config.values["jax_compilation_cache_max_size"]
    is_ours = limit >= 0 or cache == platformdirs.user_cache_path("jaxsum", appauthor=False)
    entries = []
    for path in (*cache.glob("programs/[0-9a-f]*"), *(cache.glob("*-cache") if is_ours else ())):
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((max(status.st_mtime_ns, status.st_atime_ns), status.st_size, path))
    bytes_left = limit if limit >= 0 else _USUAL_LIMIT
    for used_ns, size, path in sorted(entries, reverse=True):
        # Under a limit, JAX writes nothing unless each of its entries has a time of use beside it.
        stamp = path.with_name(f"{path.name.removesuffix('-cache')}-atime")
        with contextlib.suppress(OSError):
            if (bytes_left := bytes_left - size) < 0:
                path.unlink()
                stamp.unlink(missing_ok=True)
            elif limit >= 0 and path.name.endswith("-cache") and not stamp.exists():
                stamp.write_bytes(used_ns.to_bytes(8, "little"))


@functools.cache
def _environment() -> tuple[Any, ...]:
    """All else that a program depends on: the libraries and the processor."""
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    return versions, os.environ.get("XLA_FLAGS"), _processor()


def _processor() -> str:
    """The processor's instruction set where the system lists it, and else the machine's name."""
    with contextlib.suppress(OSError):
        listed = re.search(r"^(flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text(), re.M)
        if listed:
            return listed[0]
    return f"{platform.machine()} {platform.node()}"
