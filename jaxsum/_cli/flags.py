"""A command's flags, made from the keywords of its Python function."""

import decimal
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxsum._backend.keywords import Keyword, as_flag, declared

_PLOT = Keyword(None, "PNG", "Draw the summary: .png, .pdf or .svg.", Path, "Output and running")


def with_flags(run: Callable[..., None], keywords: Any, file_help: str) -> Callable[..., None]:
    """`run(file, plot, **keywords)`, with a signature from which Typer makes the flags."""
    flags = {name: x for name, (_, x) in declared(keywords).items() if x.help} | {"plot": _PLOT}
    file = Annotated[str | None, typer.Argument(metavar="FILE", help=file_help)]
    parameters = [
        inspect.Parameter("file", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=file),
        *(_parameter(name, flag) for name, flag in flags.items()),
    ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {x.name: x.annotation for x in parameters}
    return run


def _parameter(name: str, flag: Keyword) -> inspect.Parameter:
    # A switch that is off by default has no negative form.
    names = [as_flag(name)] * (flag.default is False)
    option = typer.Option(
        *names,
        metavar=flag.metavar or None,
        help=flag.help,
        rich_help_panel=flag.panel,
        parser=_whole_number if flag.kind is int else None,
    )
    annotation: Any = Annotated[flag.kind | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=flag.default, annotation=annotation
    )


def _whole_number(text: Any) -> int:
    """Also as people write large ones: 1e6."""
    try:
        number = decimal.Decimal(text)
        if abs(number) < 10**30 and number == number.to_integral_value():
            return int(number)
    except ArithmeticError:
        pass
    raise typer.BadParameter(f"{text!r} is not a whole number")
