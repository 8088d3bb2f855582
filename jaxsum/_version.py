"""The version, and the revision of the source, which is what decides a result."""

import hashlib
from pathlib import Path

__version__ = "0.5.0"

_SOURCES = sorted(Path(__file__).parent.rglob("*.py"), key=Path.as_posix)


def _stamps() -> list[tuple[int, ...]]:
    try:
        return [
            (status.st_ino, status.st_size, status.st_mtime_ns)
            for status in map(Path.stat, _SOURCES)
        ]
    except OSError:
        return []


def _digest() -> str:
    texts = (path.read_bytes().replace(b"\r\n", b"\n") for path in _SOURCES)
    return hashlib.sha256(b"\0".join(texts)).hexdigest()[:16]


_STAMPS_AT_IMPORT, _DIGEST_AT_IMPORT = _stamps(), _digest()


def revision() -> str | None:
    """The version with a digest of the source as it was imported. None once a file has changed.

    Modules load on first use, so after a change this process may run parts of two revisions.
    """
    is_unchanged = _STAMPS_AT_IMPORT and _stamps() == _STAMPS_AT_IMPORT
    return f"{__version__}+{_DIGEST_AT_IMPORT}" if is_unchanged else None
