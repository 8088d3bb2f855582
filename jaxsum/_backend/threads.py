"""The host's threads: work that runs ahead of its consumer, and what a fork does to JAX's."""

import collections
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


def on_threads(
    work: Callable[[T], R], items: Iterable[T], threads: int
) -> Generator[R, None, None]:
    """`map(work, items)`, running ahead on this many threads. An interrupt does not wait."""
    pool = ThreadPoolExecutor(threads)
    pending: collections.deque[Future[R]] = collections.deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def meanwhile(prepare: Callable[[], object]) -> Iterator[None]:
    """Start on work that will be asked for anyway, such as a compilation. Any error shows then."""
    pool = ThreadPoolExecutor(1)
    pool.submit(prepare)
    try:
        yield
    finally:
        pool.shutdown(wait=False)


def once_for_each(function: Callable[..., R], most: int | None = None) -> Callable[..., R]:
    """`functools.lru_cache`, where a thread waits for a result that another is working out."""
    cached, locks = functools.lru_cache(most)(function), dict[Any, threading.Lock]()

    def call(*arguments: Hashable) -> R:
        with locks.setdefault(arguments, threading.Lock()):
            return cached(*arguments)

    call.cache_clear = cached.cache_clear  # type: ignore[attr-defined]
    return functools.wraps(function, updated=())(call)


_first_process: list[int] = []


def check_not_forked() -> None:
    """Note that this process uses JAX, and raise in a forked child of one that did.

    JAX's threads do not survive a fork, so a call there would wait for ever.
    """
    if not _first_process:
        _first_process.append(os.getpid())
    elif _first_process[0] != os.getpid():
        raise RuntimeError(
            "jaxsum cannot run in a process that was forked after it had started JAX. Use the "
            "start method 'spawn': DataLoader(..., multiprocessing_context='spawn'), or "
            "gymnasium.make_vec(..., vector_kwargs={'context': 'spawn'})"
        )
