"""Evaluate chunks on Dask distributed. Chunks and rows travel by network, so no disk is shared."""

import contextlib
import logging
import os
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa

from jaxsum._machine.devices import Devices
from jaxsum._machine.extras import require
from jaxsum._machine.pipeline import in_order
from jaxsum._sweep.evaluation import evaluate
from jaxsum._sweep.plan import Plan
from jaxsum._sweep.sources import Chunk
from jaxsum._version import __version__

CONNECT_SECONDS = 5
_LOCAL_WORKERS = 2  # Each one's XLA already uses every core.


@contextlib.contextmanager
def connected(cluster: Any) -> Iterator[Any]:
    """A client for "local", for a scheduler's address, or the caller's own, which stays open."""
    distributed = require("distributed", "cluster", "--cluster")
    if isinstance(cluster, distributed.Client):
        yield cluster
    elif not isinstance(cluster, str):
        raise ValueError(f"cluster must be a Dask Client, an address or 'local', got {cluster!r}")
    elif cluster == "local":
        with (
            distributed.LocalCluster(
                n_workers=_LOCAL_WORKERS,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
                env=_sharing_a_gpu(),
            ) as local,
            distributed.Client(local, set_as_default=False) as client,
        ):
            yield client
    else:
        try:
            client = distributed.Client(cluster, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"cannot reach a Dask scheduler at {cluster} ({error}). Start one with "
                "`dask scheduler` and pass the address that it prints, or use --cluster local"
            ) from None
        with client:
            yield client


def _sharing_a_gpu() -> dict[str, str]:
    """The local workers' environment. By default, each would reserve 75% of every GPU at once."""
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    return {name: os.environ.get(name, "false")}


def _mismatch(worker: str, version: str | None) -> str:
    found = "no jaxsum" if version is None else f"jaxsum {version}"
    return (
        f"the Dask worker {worker} has {found}, but this is jaxsum {__version__}. "
        "Install the same version on every worker"
    )


def check_workers(client: Any) -> str:
    """Raise if a worker has another jaxsum. Return a description of their devices."""

    # Nested, so that it travels as code and runs where jaxsum is different or missing.
    def version() -> str | None:
        try:
            return str(__import__("jaxsum").__version__)
        except ImportError:
            return None

    def device() -> str:
        return str(__import__("jax").local_devices()[0].device_kind)

    versions = client.run(version, on_error="ignore")
    for worker, found in versions.items():
        if found != __version__:
            raise ValueError(_mismatch(worker, found))
    if not versions:
        warnings.warn("the Dask cluster has no workers yet: waiting for one", stacklevel=2)
        return "a Dask cluster"
    kinds = ", ".join(sorted(set(client.run(device, on_error="ignore").values())))
    return f"{len(versions)} Dask worker{'s' * (len(versions) > 1)} ({kinds})"


def _on_worker(version: str, plan: Plan, size: int, chunk: Chunk) -> pa.Table:
    """A worker may join after `check_workers`."""
    if version != __version__:
        raise ValueError(
            f"a Dask worker has jaxsum {__version__}, but the sweep runs jaxsum {version}. "
            "Install the same version on every worker"
        )
    return evaluate(plan, Devices.in_use(), size, chunk)


def on_cluster(client: Any, plan: Plan, size: int, chunks: Iterable[Chunk]) -> Iterator[pa.Table]:
    """Each chunk's rows, in order. Dask repeats the chunks of a worker that dies."""
    import distributed

    def submit(chunk: Chunk) -> Any:
        key = f"jaxsum-{uuid.uuid4().hex}"  # Spares Dask from hashing the gains.
        return client.submit(_on_worker, __version__, plan, size, chunk, key=key)

    try:
        yield from in_order(submit, chunks, _room_on(client))
    except distributed.KilledWorker:
        raise ConnectionError(
            "Dask workers died again and again on one chunk. If they ran out of memory, give them "
            "more, or pass a smaller --chunk-size"
        ) from None
    except Exception as error:
        if client.status == "running" and not type(error).__name__.endswith("CancelledError"):
            raise
        raise ConnectionError(f"lost the Dask scheduler ({error})".replace("\n", " ")) from None


def _room_on(client: Any) -> Callable[[], int]:
    """Two chunks a worker, counted anew now and then, as workers come and go."""
    workers, counted = 0, -float("inf")

    def room() -> int:
        nonlocal workers, counted
        if time.monotonic() - counted > 2:
            workers, counted = len(client.nthreads()), time.monotonic()
        return 2 * max(workers, 1)

    return room
