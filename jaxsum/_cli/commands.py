"""The commands that run a workflow. Each calls its Python function, and prints the result."""

import decimal
import importlib
import inspect
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer
from typer.core import TyperCommand, TyperGroup

from jaxsum._backend.keywords import Keyword, as_flag, declared
from jaxsum._cli import console
from jaxsum._workflows.keywords import CompareKeywords, SweepKeywords
from jaxsum._workflows.network_keywords import NetworkKeywords
from jaxsum._workflows.outputs import check_outputs

_PLOT = Keyword(None, "PNG", "Draw the summary: .png, .pdf or .svg.", Path, "Output and running")


class _PlainHelp:
    """Lists `--help` as a switch, where Typer would show its type."""

    def get_help_option(self, ctx: Any) -> Any:
        if option := super().get_help_option(ctx):  # type: ignore[misc]
            option.metavar = ""
        return option


class PlainCommand(_PlainHelp, TyperCommand):
    """A command whose help names no Python type."""


class PlainGroup(_PlainHelp, TyperGroup):
    """A list of commands whose help names no Python type."""


class Command(NamedTuple):
    """A workflow on the command line."""

    name: str
    """The name of both the command and the public function."""
    keywords: Any
    plot: str
    """The name of the public function that draws its result."""
    help: str
    file_help: str
    examples: tuple[str, ...]


COMMANDS = (
    Command(
        "sweep",
        SweepKeywords,
        "plot_sweep",
        "Find the best threshold alpha and the sum rate of many single cells.",
        "CSV, TSV, text, .npy, .npz, .parquet, .xlsx or .mat, or - for standard input: "
        "each row is a cell, and each column a user. Without it, random cells like the paper's.",
        (
            "--drops 10000 --snr-db 0:30:5 --plot rates.png",
            "losses.csv --values path-loss-db --tx-dbm 40 --noise-dbm -95 --out rates.csv",
            'drive.csv --column "P_rx (dBm)" --users 10 --noise-dbm -100 --missing NP',
            "--scheme mus --antennas 2,4,8 --max-users 2,4,8 --admit span",
            "--csi-error-db -20,-10 --link nr --coverage-db 0,10",
            "--drops 2e7 --scheme mus --beamformer zf --out results",
        ),
    ),
    Command(
        "network",
        NetworkKeywords,
        "plot_network",
        "Find every cell's best alpha and rate under its neighbours' interference.",
        "A table with a user a row and a cell a column, in any format of sweep. "
        "Or a radio map of cells by y by x, of linear gains with 0 for no coverage.",
        (
            "losses.csv --values path-loss-db --tx-dbm 46 --noise-dbm -95 --load 0.5",
            "rsrp.csv --values power-dbm --noise-dbm -125 --link nr --out users.csv",
            "--scenario uma --array 8x8x2 --ports 32 --user-antennas 4 --link nr --simulate 100",
            "--sites cells.csv --tune tilt,power --tuned-out tuned.csv --plot map.png",
            "--scenario uma --array 8x8x2 --link nr --traffic-mbps 20:200:20 --plot traffic.png",
            "--scenario uma --array 8x8x2 --uplink --p0-dbm -100:-70:5 --plot uplink.png",
            "--scenario umi --spacing-m 150:400:25 --carrier-ghz 2,3.5 --plot spacing.png",
            "map.npy --snr-db 135 --drops 100 --users 200 --plot map.png",
        ),
    ),
    Command(
        "compare",
        CompareKeywords,
        "plot_comparison",
        "Compare schedulers with the capacity and WMMSE, on channel matrices.",
        "Complex channels with path loss included, as .npy, .npz or .mat. "
        "Without it, Rayleigh fading in random cells like the paper's.",
        (
            "--users 10 --antennas 4 --snr-db 0:30:10 --plot methods.png",
            "channels.mat --axes users,antennas,draws --snr-db 120 --out rates.csv",
        ),
    ),
)


def add_command(app: typer.Typer, command: Command) -> None:
    """Give `app` this command, with a flag for each keyword of its function."""

    def run(file: str | None, plot: Path | None, **keywords: Any) -> None:
        with console.reporting():
            with console.progress_bar() as bar:
                from jaxsum._cli import report, startup

                check_outputs(file, keywords | {"plot": plot})
                startup.prepare(plot)
                if any(":" in (keywords.get(name) or "") for name in ("scheme", "methods")):
                    sys.path.append(os.getcwd())  # A policy's module may stand there.
                progress = startup.loading_meanwhile(plot, bar)
                result = _public(command.name)(file, progress=progress, **keywords)
            getattr(report, f"print_{command.name}")(result)
            if keywords["out"] is not None:
                console.say(f"Rows are in {keywords['out']}")
            if plot is not None:
                _public(command.plot)(result, plot)
                console.say(f"The plot is in {plot}")

    epilog = "\n\n".join(
        ["Examples:", *(f"jaxsum {command.name} {example}" for example in command.examples)]
    )
    text = f"{command.help}\n\nFILE: {command.file_help}"
    register = app.command(command.name, cls=PlainCommand, help=text, epilog=epilog)
    register(with_flags(run, command.keywords))


def _public(name: str) -> Any:
    """A public function, loaded only now, as it brings JAX or Matplotlib with it."""
    return getattr(importlib.import_module("jaxsum"), name)


def with_flags(run: Callable[..., None], keywords: Any) -> Callable[..., None]:
    """`run(file, plot, **keywords)`, with a signature from which Typer makes the flags."""
    flags = {name: keyword for name, (_, keyword) in declared(keywords).items() if keyword.help}
    flags["plot"] = _PLOT
    file = Annotated[str | None, typer.Argument(metavar="FILE", hidden=True)]
    parameters = [
        inspect.Parameter("file", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=file),
        *(_parameter(name, flag) for name, flag in flags.items()),
    ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _parameter(name: str, flag: Keyword) -> inspect.Parameter:
    # A switch that is off by default has no negative form.
    names = [as_flag(name)] * (flag.default is False)
    option = typer.Option(
        *names,
        metavar=flag.metavar,
        help=flag.help,
        rich_help_panel=flag.panel,
        parser=_whole_number if flag.kind is int else None,
    )
    annotation: Any = Annotated[flag.kind | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=flag.default, annotation=annotation
    )


def _whole_number(text: Any) -> int:
    """Parse a whole number, also as people write large ones: 1e6."""
    try:
        number = decimal.Decimal(text)
        if abs(number) < 10**30 and number == number.to_integral_value():
            return int(number)
    except ArithmeticError:
        pass
    raise typer.BadParameter(f"{text!r} is not a whole number")
