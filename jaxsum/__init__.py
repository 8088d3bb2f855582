"""Exact ergodic sum rates for semi-orthogonal user selection, in JAX.

`__init__.pyi` lists the public names. They load on first use, so `jaxsum --help` needs no JAX.
"""

import lazy_loader as _lazy_loader

from jaxsum._version import __version__ as __version__

__getattr__, _, _names = _lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("gym", "torch", "__version__")]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
