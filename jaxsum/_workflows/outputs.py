"""No output of a command may replace one of its inputs, or another output."""

import contextlib
import itertools
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxsum._backend.keywords import as_flag

_INPUTS = ("sites", "link", "placement", "patterns")
_OUTPUTS = ("out", "tuned_out", "cells_out", "map_out", "plot")


def check_outputs(source: Any, keywords: Mapping[str, Any]) -> None:
    """Raise if an output among the keywords is, or holds, an input or another output."""

    def paths(names: tuple[str, ...]) -> dict[str, Any]:
        return {as_flag(name): keywords[name] for name in names if _is_path(keywords.get(name))}

    inputs = {f"the input of {flag}": path for flag, path in paths(_INPUTS).items()}
    inputs |= {"the input": source} if _is_path(source) else {}
    if _is_path(folder := keywords.get("patterns", "")) and Path(folder).is_dir():
        inputs |= {f"the pattern {file.name}": file for file in Path(folder).iterdir()}
    outputs = paths(_OUTPUTS)
    for (flag, out), (name, given) in itertools.product(outputs.items(), inputs.items()):
        if _is_same_file(out, given):
            raise ValueError(f"{flag} {os.fspath(out)} is {name}: choose another name")
    for (flag, out), (other, path) in itertools.permutations(outputs.items(), 2):
        if Path(out).resolve().is_relative_to(Path(path).resolve()) or _is_same_file(out, path):
            raise ValueError(
                f"{flag} {os.fspath(out)} would overwrite or clutter {other} {os.fspath(path)}: "
                "put it elsewhere"
            )


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) and os.fspath(value) != ""


def _is_same_file(out: Any, given: Any) -> bool:
    """Whether two names are one file, whatever link, letter case or redirection lies between."""
    with contextlib.suppress(OSError, ValueError):
        status = os.fstat(sys.stdin.fileno()) if os.fspath(given) == "-" else os.stat(given)
        return Path(out).resolve().is_file() and os.path.samestat(
            Path(out).resolve().stat(), status
        )
    return False
