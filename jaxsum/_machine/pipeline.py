"""Overlap work with its consumer, in bounded memory."""

import collections
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


def in_order(submit: Callable[[T], Any], items: Iterable[T], room: Callable[[], int]) -> Iterator:
    """The results of the futures that `submit` returns, with at most `room()` of them pending."""
    pending: collections.deque = collections.deque()
    try:
        for item in items:
            pending.append(submit(item))
            while len(pending) >= room():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def on_threads(work: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """`map(work, items)`, running ahead on this many threads."""
    with ThreadPoolExecutor(threads) as pool:
        yield from in_order(lambda item: pool.submit(work, item), items, lambda: threads + 1)
