"""Optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ModuleNotFoundError(
            f"{purpose} needs the extra {extra!r}, which brings {module}. "
            f'In a checkout of jaxsum, run: pip install ".[{extra}]"',
            name=module,
        ) from None
