"""From what a user names, to a file that can be read more than once."""

import bz2
import contextlib
import gzip
import lzma
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxsum._reading import limits

_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}


class Input(NamedTuple):
    """A regular file, which may be compressed."""

    path: Path
    name: str
    """What messages call it."""
    unpack: Callable[..., Any] | None
    scratch: Callable[[], Path]
    """Gives a folder that lasts as long as the input."""
    stamp: tuple[int, ...]

    def has_changed(self) -> bool:
        """Whether the file system knows of a change since it was opened."""
        return not self.path.exists() or _stamp(self.path) != self.stamp

    def open(self, mode: str, **options: Any) -> Any:
        """The input's content, unpacked as it is read."""
        return (self.unpack or open)(self.path, mode, **options)

    def seekable(self) -> Path:
        """The input's content as a file, for the formats that are not read from start to end."""
        if self.unpack is None:
            return self.path
        copy = self.scratch() / "unpacked"
        with self.open("rb") as packed, copy.open("wb") as target:
            while piece := packed.read(1 << 20):
                if target.tell() + target.write(piece) > (most := 8 * limits.LOADED_VALUES + 4096):
                    raise ValueError(
                        f"{self.name}: it unpacks to more than {most >> 20} MiB, past the limit "
                        "for a compressed file that is not text. Unpack it first"
                    )
        return copy


def _stamp(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


@contextlib.contextmanager
def opened(given: str | os.PathLike[str]) -> Iterator[Input]:
    """The file at a path, or for "-" standard input. A pipe can be read once, so it is copied."""
    is_stdin, path = os.fspath(given) == "-", Path(given)
    name = "standard input" if is_stdin else os.fspath(given)
    with contextlib.ExitStack() as stack:

        def scratch() -> Path:
            return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="jaxsum-")))

        if not is_stdin and path.is_dir():
            raise ValueError(f"{name} is a folder: name one file in it")
        if is_stdin or not path.is_file():
            stream = sys.stdin.buffer if is_stdin else stack.enter_context(path.open("rb"))
            with (path := scratch() / "input").open("wb") as target:
                shutil.copyfileobj(stream, target)
        with path.open("rb") as file:
            head = file.read(16)
        unpack = next(
            (unpacker for magic, unpacker in _UNPACKERS.items() if head.startswith(magic)), None
        )
        yield Input(path, name, unpack, scratch, _stamp(path))
