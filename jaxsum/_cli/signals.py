"""Ctrl-C and SIGTERM: tidy up, and leave without waiting for a computation."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_TIDY_SECONDS = 2.5


@contextlib.contextmanager
def stopping_at_once() -> Iterator[None]:
    """The first signal raises `KeyboardInterrupt`. Later ones would only cut the tidying short."""
    received: list[int] = []

    def leave() -> None:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError, RuntimeError):
                stream.flush()
        os._exit(128 + received[0])

    def interrupt(number: int, _: Any) -> None:
        if not received:
            received.append(number)
            threading.Timer(_TIDY_SECONDS, leave).start()
            raise KeyboardInterrupt

    def unraisable(failure: Any) -> None:
        """An interrupt that lands in the garbage collector is lost, so it is sent again."""
        if failure.exc_type is KeyboardInterrupt and received:
            signal.signal(received[0], once_more)
            threading.Timer(0.01, os.kill, (os.getpid(), received[0])).start()
        else:
            sys.__unraisablehook__(failure)

    def once_more(number: int, _: Any) -> None:
        signal.signal(number, interrupt)
        raise KeyboardInterrupt

    sys.unraisablehook = unraisable
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, interrupt)
    try:
        yield
    finally:
        if received:
            leave()
