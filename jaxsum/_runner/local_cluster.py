"""A scheduler in this process, and workers that end the moment that it lets go of them.

Dask's own local workers share the terminal's Ctrl-C, and are waited for while they compute.
"""

import asyncio
import contextlib
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import Any

import dask
import distributed
import jax

_WORKERS = 2  # Each one's XLA already uses every core.
_START_SECONDS = 120
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.work-stealing-interval": "2s",
}
"""Dask's watch over itself, which serves a dashboard, costs more than handing out the work."""
_CACHE_SETTINGS = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")


@contextlib.contextmanager
def local_client() -> Iterator[Any]:
    """A client whose workers have all started."""
    with contextlib.ExitStack() as stack:
        with dask.config.set(_QUIET):
            local = distributed.LocalCluster(
                n_workers=0,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
        stack.enter_context(local)
        client = stack.enter_context(distributed.Client(local, set_as_default=False))
        for _ in range(_WORKERS):
            stack.enter_context(_kept_alive(local.scheduler_address))
        try:
            client.wait_for_workers(_WORKERS, timeout=_START_SECONDS)
        except TimeoutError:
            raise ConnectionError("the local Dask workers did not start: drop --cluster") from None
        yield client


@contextlib.contextmanager
def _kept_alive(address: str) -> Iterator[None]:
    """A worker, which is started again if it dies."""

    def start() -> subprocess.Popen:
        command = [sys.executable, "-P", "-m", __name__, address]
        return subprocess.Popen(command, stdin=subprocess.PIPE, env=env, start_new_session=True)

    env, done, replacing = _environment(), threading.Event(), threading.Lock()
    process = start()

    def restart() -> None:
        nonlocal process
        while process.wait() is not None and not done.wait(1):
            with replacing:
                process = process if done.is_set() else start()

    threading.Thread(target=restart, daemon=True).start()
    try:
        yield
    finally:
        with replacing, process:
            done.set()
            process.kill()


def _environment() -> dict[str, str]:
    cache = {
        name.upper(): str(value)
        for name in _CACHE_SETTINGS
        if (value := jax.config.values[name]) is not None
    }
    # By default, each worker would reserve 75% of every GPU.
    sharing = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    return sharing | dict(os.environ) | cache | {"PYTHONPATH": os.pathsep.join(sys.path)}


async def _work_for(address: str) -> None:
    options: dict[str, Any] = {"dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    async with distributed.Worker(address, nthreads=1, host="127.0.0.1", **options) as worker:
        await worker.finished()


def _end_with_the_command() -> None:
    """Exit once the command's end of the pipe closes, as it does however that dies."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    dask.config.set(_QUIET)
    threading.Thread(target=_end_with_the_command, daemon=True).start()
    asyncio.run(_work_for(sys.argv[1]))
