"""Hand tasks to Dask distributed."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import importlib
import itertools
import pickle
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

from jaxsum._backend.extras import require
from jaxsum._runner.job import Chunk, Piece, Task, TaskResult
from jaxsum._version import revision

CONNECT_SECONDS = 5
_COUNT_SECONDS = 5
_TASK_SECONDS = 4
"""Long enough that Dask's milliseconds for each are nothing, and short enough to do again."""
_GRAPH_BYTES = 1 << 16
_ATTEMPTS = 5


@contextlib.contextmanager
def connected(cluster: Any) -> Iterator[Any]:
    """A client for "local", for a scheduler's address, or the caller's own, which stays open."""
    distributed = require("distributed", "cluster", "--cluster")
    if isinstance(cluster, distributed.Client):
        yield cluster
    elif not isinstance(cluster, str):
        raise ValueError(f"cluster must be a Dask Client, an address or 'local', got {cluster!r}")
    elif cluster == "local":
        from jaxsum._runner.local_cluster import local_client

        with local_client() as client:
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


def _on_a_worker() -> Callable[..., Any]:
    """A function that checks a worker's revision, and then runs a pickled task if it has one.

    It is nested, so that it travels as code and runs where jaxsum is different or missing.
    """
    if (wanted := revision()) is None:
        raise ValueError("jaxsum's files have changed since it was imported: start Python again")

    def checked(task: bytes | None = None) -> Any:
        try:
            module = importlib.import_module("jaxsum._version")
            found = module.revision() if hasattr(module, "revision") else module.__version__
            has = f"jaxsum {found}" if found else "a jaxsum that has changed since it started"
        except Exception:
            found, has = None, "no jaxsum that it can import"
        if found != wanted:
            return (
                f"a Dask worker has {has}, but this is jaxsum {wanted}. "
                "Install the same revision on every worker, and start them again"
            )
        if task is None:
            return None
        return importlib.import_module("jaxsum._runner.job").run_task(pickle.loads(task))

    return checked


def check_workers(client: Any) -> str:
    """Raise if a worker has another revision of jaxsum. Return a description of their devices."""

    def device() -> str:
        return str(__import__("jax").local_devices()[0].device_kind)

    refusals = client.run(_on_a_worker(), on_error="ignore")
    for worker, refusal in refusals.items():
        if refusal is not None:
            raise ValueError(f"{worker}: {refusal}")
    if not refusals:
        return "a Dask cluster"
    kinds = ", ".join(sorted(set(client.run(device, on_error="ignore").values())))
    return f"{len(refusals)} Dask worker{'s' * (len(refusals) > 1)} ({kinds})"


def on_cluster(
    client: Any, task: Task, pieces: Iterable[Piece]
) -> Generator[TaskResult, None, None]:
    """The outcomes, in order. The work of a worker that dies is done again."""
    import distributed

    try:
        yield from _Dispatcher(client, task).outcomes(iter(pieces))
    except distributed.KilledWorker:
        raise ConnectionError(
            "Dask workers died again and again on one chunk. If they ran out of memory, give them "
            "more, or pass a smaller --chunk-size"
        ) from None
    except Exception as error:
        if client.status == "running" and not isinstance(error, concurrent.futures.CancelledError):
            raise
        raise ConnectionError(f"lost the Dask scheduler ({error})".replace("\n", " ")) from None


class _Dispatcher:
    """Keeps two tasks a worker in flight."""

    def __init__(self, client: Any, task: Task) -> None:
        self._client, self._task, self._run = client, task, _on_a_worker()
        self._workers, self._counted = 1, -float("inf")
        self._pieces_a_task = 1

    def outcomes(self, pieces: Iterator[Piece]) -> Iterator[TaskResult]:
        pending: collections.deque[tuple[Task, Any]] = collections.deque()
        try:
            for first in pieces:
                more = itertools.islice(pieces, self._batch_from(first) - 1)
                task = dataclasses.replace(self._task, pieces=(first, *more))
                pending.append((task, self._submit(task)))
                while len(pending) >= 2 * max(self._count_workers(), 1):
                    yield self._outcome(*pending[0])
                    pending.popleft()
            while pending:
                yield self._outcome(*pending[0])
                pending.popleft()
        finally:
            for _, future in pending:
                future.release()

    def _batch_from(self, first: Piece) -> int:
        """Chunks that take up memory go alone, and the last tasks are small, to end together."""
        left = (self._task.scenarios - first.start) // self._task.size
        share = left // (2 * max(self._workers, 1))
        return 1 if isinstance(first, Chunk) else max(1, min(self._pieces_a_task, share))

    def _submit(self, task: Task) -> Any:
        sent: Any = pickle.dumps(task)
        if any(
            isinstance(piece, Chunk) and piece.gains.nbytes > _GRAPH_BYTES for piece in task.pieces
        ):
            while not self._count_workers():
                time.sleep(0.2)
            with contextlib.suppress(OSError):  # Its worker just died. The graph can carry one.
                (sent,) = self._client.scatter([sent], hash=False)
        # A key of our own spares Dask from hashing the arguments.
        return self._client.submit(self._run, sent, key=f"jaxsum-{uuid.uuid4().hex}")

    def _outcome(self, task: Task, future: Any) -> TaskResult:
        for _ in range(_ATTEMPTS - 1):
            try:
                return self._awaited(task, future)
            except concurrent.futures.CancelledError:  # Its data died with a worker.
                if self._client.status != "running":
                    raise
                self._counted = -float("inf")
                future = self._submit(task)
        return self._awaited(task, future)

    def _awaited(self, task: Task, future: Any) -> TaskResult:
        while True:
            try:
                outcome: TaskResult | str = future.result(timeout=_COUNT_SECONDS)
                break
            except TimeoutError:
                if future.status == "error":
                    raise
                self._count_workers()
        if isinstance(outcome, str):  # A worker that joined late has refused.
            raise ValueError(outcome)
        fitting = int(_TASK_SECONDS * len(task.pieces) / max(outcome.seconds, 1e-3))
        self._pieces_a_task = 1 if outcome.rows else min(fitting, 256)
        return outcome

    def _count_workers(self) -> int:
        """Anew now and then, as they come and go."""
        if time.monotonic() - self._counted > (_COUNT_SECONDS if self._workers else 1) - 0.1:
            before, self._workers = self._workers, len(self._client.nthreads())
            self._counted = time.monotonic()
            if before and not self._workers:
                warnings.warn("the Dask cluster has no workers: waiting for one", stacklevel=2)
        return self._workers
