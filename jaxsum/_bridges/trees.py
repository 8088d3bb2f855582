"""Pytrees, such as a drop's links, as the flat arrays of one float type that PyTorch can pass."""

import threading
from typing import Any

import jax
import numpy as np
from torch import Tensor

_STRUCTURES: list[tuple[Any, tuple[Any, ...]]] = []
"""Each tree's structure, and the type of each leaf that is no float. A call holds an index."""
_LOCK = threading.Lock()
_MARK = "tree"


def flattened(name: str, tree: Any) -> dict[str, Any]:
    """The arguments that stand for a tree: `name.0` and so on, and `name` for its structure."""
    leaves, structure = jax.tree.flatten(tree)
    leaves = [leaf if isinstance(leaf, Tensor) else np.asarray(leaf) for leaf in leaves]
    types = tuple(
        None if isinstance(leaf, Tensor) or leaf.dtype.kind == "f" else leaf.dtype
        for leaf in leaves
    )
    with _LOCK:
        if (structure, types) not in _STRUCTURES:
            _STRUCTURES.append((structure, types))
    arrays = (
        leaf if kind is None else np.asarray(leaf, float)
        for leaf, kind in zip(leaves, types, strict=True)
    )
    place = _STRUCTURES.index((structure, types))
    return {f"{name}.{k}": array for k, array in enumerate(arrays)} | {name: (_MARK, place)}


def is_leaf(name: str) -> bool:
    """Whether an argument is a part of a tree."""
    return name.rpartition(".")[2].isdecimal()


def rebuilt(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments, with each flattened tree whole again."""
    whole = {name: value for name, value in arguments.items() if not is_leaf(name)}
    for name, value in whole.items():
        if isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], str):
            structure, types = _STRUCTURES[value[1]]
            leaves = (arguments[f"{name}.{k}"] for k in range(len(types)))
            typed = (
                x if kind is None else x.astype(jax.dtypes.canonicalize_dtype(kind))
                for x, kind in zip(leaves, types, strict=True)
            )
            whole[name] = jax.tree.unflatten(structure, typed)
    return whole
