"""The commands. Loads no JAX, so that --help answers at once."""

import atexit
import gc
from pathlib import Path
from typing import Annotated

import typer

from jaxsum._cli import console
from jaxsum._cli.commands import COMMANDS, PlainCommand, PlainGroup, add_command
from jaxsum._version import __version__

app = typer.Typer(
    cls=PlainGroup,
    help="Exact mean rates of multi-user MIMO cells and networks, and their best user selection.",
    epilog="Examples:\n\njaxsum sweep --plot rates.png\n\njaxsum figures --out figures",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"jaxsum {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _version: Annotated[
        bool,
        typer.Option(
            "--version",
            metavar="",
            help="Print the version.",
            callback=_show_version,
            is_eager=True,
        ),
    ] = False,
) -> None:
    """Holds the flags that come before a command."""


for command in COMMANDS:
    add_command(app, command)


@app.command(cls=PlainCommand, epilog="Example:\n\njaxsum figures --out figures")
def figures(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write them.")],
) -> None:
    """Draw the paper's seven figures as PNG, each with its numbers as CSV."""
    with console.reporting():
        from jaxsum._cli import startup
        from jaxsum._figures.paper import paper_figures

        startup.use_compilation_cache()
        for path in paper_figures(out):
            console.say(str(path))


@app.command(cls=PlainCommand)
def check() -> None:
    """Measure this device's accuracy and speed. Exits 1 if an error is too large."""
    with console.reporting():
        from jaxsum._cli import startup
        from jaxsum._cli.check import print_check

        startup.use_compilation_cache()
        holds = print_check()
    raise typer.Exit(0 if holds else 1)


def main() -> None:
    """The `jaxsum` script."""
    gc.set_threshold(100_000)  # Importing and tracing make many objects, nearly all of which stay.
    atexit.register(gc.freeze)  # Or leaving would search them all.
    console.tolerate_any_encoding()
    with console.stopping_at_once():
        app(prog_name="jaxsum")
