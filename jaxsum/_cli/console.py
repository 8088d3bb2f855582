"""The terminal: messages, progress and interrupts. Users' text is never taken as markup."""

import contextlib
import errno
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TextIO

import typer

_MISTAKE, _FAILURE, _INTERRUPTED = 2, 1, 130
_RESUME = "A sweep into a folder goes on where it stopped when the command is repeated"
_TIDY_SECONDS = 2.5


def printable(text: str) -> str:
    """The text with its control characters made visible, so that they cannot drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def say(text: str, stream: TextIO | None = None) -> None:
    """Print a line."""
    print(printable(text), file=stream)


def _stop(message: str, status: int) -> NoReturn:
    say(f"jaxsum: {message}", sys.stderr)
    raise typer.Exit(status)


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    """Turn errors and warnings into one line each."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        # A cache that cannot be used costs time, and nothing else.
        if re.match("Error (reading|writing) persistent compilation cache", str(message)):
            from jaxsum._cli.startup import repair_cache

            repair_cache(str(message))
        else:
            say(f"jaxsum: warning: {message}", sys.stderr)

    tolerate_any_encoding()
    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except (ValueError, ModuleNotFoundError) as error:
            _stop(f"error: {error}", _MISTAKE)
        except BrokenPipeError:
            raise
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            problem = f"error: {place}{error.strerror or error}"
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                _stop(f"{problem}. Make room on the disk. {_RESUME}", _FAILURE)
            _stop(problem, _MISTAKE)
        except KeyboardInterrupt:
            _stop(f"interrupted. {_RESUME}", _INTERRUPTED)


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None] | None]:
    """A bar on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = *progress.Progress.get_default_columns(), progress.MofNCompleteColumn()
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Working", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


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


def tolerate_any_encoding() -> None:
    """Escape what the output's encoding lacks, as a Windows pipe's lacks Greek letters."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
