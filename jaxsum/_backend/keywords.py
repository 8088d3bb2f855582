"""Keywords that are declared once, in a `TypedDict`, and shared by many functions and flags.

Editors read the `TypedDict` through `Unpack`. `help()`, `inspect.signature` and the command line
read the `Keyword` with which each field is annotated. Loads no JAX.
"""

import functools
import inspect
import typing
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar, cast

T = TypeVar("T", bound=Callable[..., Any])


class Keyword(NamedTuple):
    """A keyword's default and, if it is a flag too, how the command line shows and parses it."""

    default: Any = None
    metavar: str = ""
    help: str = ""
    kind: Any = str
    """The type of the flag's value."""
    panel: str = ""
    """The heading under which `--help` lists the flag."""


def declared(keywords: Any) -> dict[str, tuple[Any, Keyword]]:
    """The type and the `Keyword` of each field of a `TypedDict`, by name."""
    return {
        name: typing.get_args(annotation) for name, annotation in keywords.__annotations__.items()
    }


def lists_keywords(function: T) -> T:
    """Spell out a function's `**keywords: Unpack[...]` in its signature, and fill in defaults."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    shared = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=keyword.default, annotation=kind
        )
        for name, (kind, keyword) in declared(*typing.get_args(rest.annotation)).items()
    ]
    defaults, known = (
        {parameter.name: parameter.default for parameter in shared},
        {parameter.name for parameter in (*own, *shared)},
    )

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if not keywords.keys() <= known:
            name = min(keywords.keys() - known)
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}")
        return function(*arguments, **defaults | keywords)

    call.__signature__ = signature.replace(parameters=[*own, *shared])  # type: ignore[attr-defined]
    return cast(T, call)


def as_flag(keyword: str) -> str:
    """The keyword as the command line spells it."""
    return "--" + keyword.replace("_", "-")


def refuse_given(keywords: Mapping[str, Any], names: Iterable[str], reason: str) -> None:
    """Raise if one of `names` was set, as it would have no effect."""
    for name in names:
        if keywords.get(name) is not None:
            raise ValueError(f"{as_flag(name)} does not apply {reason}: drop it")


def warn(message: str) -> None:
    """A `UserWarning` that points at the first line outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxsum."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
