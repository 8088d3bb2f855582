"""The commands and their flags. Loads no JAX, so that --help answers at once."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxsum._cli import console
from jaxsum._version import __version__

app = typer.Typer(
    help="Exact ergodic sum rates for semi-orthogonal user selection.",
    epilog="Examples:\n\njaxsum sweep --plot rates.png\n\njaxsum figures --out figures",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_SWEEP_EXAMPLES = """Examples:

jaxsum sweep --drops 10000 --snr-db 0:30:5 --plot rates.png

jaxsum sweep losses.csv --values path-loss-db --tx-dbm 40 --noise-dbm -95 --out rates.csv

jaxsum sweep drive.csv --column "P_rx (dBm)" --users 10 --noise-dbm -100 --missing NP

jaxsum sweep --scheme mus --antennas 2,4,8 --max-users 2,4,8 --admit span

jaxsum sweep --drops 20000000 --scheme mus --beamformer zf --out results
"""


def _flags(panel: str) -> Any:
    def option(metavar: str | None, text: str, *names: str) -> Any:
        return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)

    return option


_input, _doubt = _flags("Scenarios"), _flags("Where a file is in doubt")
_setting, _output = _flags("Settings"), _flags("Output and running")


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"jaxsum {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _version: Annotated[
        bool,
        typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Holds the flags that come before a command."""


@app.command(epilog=_SWEEP_EXAMPLES)
def sweep(
    file: Annotated[
        str | None,
        typer.Argument(
            metavar="FILE",
            help="CSV, TSV, text, .npy, .npz, .parquet, .xlsx or .mat, or - for standard input: "
            "a scenario a row, a user a column. Without it, random cells like the paper's.",
        ),
    ] = None,
    values: Annotated[
        str | None,
        _input("UNIT", "gain, gain-db, path-loss-db, power-dbm, distance-m or distance-km."),
    ] = None,
    column: Annotated[str | None, _input("NAME", "Read this column: one user a row.")] = None,
    users: Annotated[int | None, _input("K", "Users a random cell or group (10).")] = None,
    drops: Annotated[int | None, _input("N", "Random cells (1000), or random groups.")] = None,
    seed: Annotated[int | None, _input("N", "Seed of drops and simulation (0).")] = None,
    missing: Annotated[
        list[str] | None, _input("TEXT", "Marks an absent user. May be repeated.")
    ] = None,
    dataset: Annotated[str | None, _input("NAME", "The array or sheet to read.")] = None,
    path_loss_exponent: Annotated[float | None, _input("N", "For distances (4).")] = None,
    user_columns: Annotated[
        str | None, _doubt("LIST", "The users: names, ue*, numbers, 3:12 or all.")
    ] = None,
    label_column: Annotated[str | None, _doubt("NAME", "The scenarios' labels.")] = None,
    header: Annotated[
        bool | None, _doubt(None, "Whether there is a header.", "--header/--no-header")
    ] = None,
    delimiter: Annotated[str | None, _doubt("CHAR", "One of , ; | : tab space.")] = None,
    decimal: Annotated[str | None, _doubt("CHAR", "The decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, _doubt("NAME", "Such as cp1251.")] = None,
    ragged: Annotated[bool, _doubt(None, "Short rows have fewer users.", "--ragged")] = False,
    snr_db: Annotated[
        str | None, _setting("DB", "Transmit SNR: 10, a list 0,10 or a range 0:30:5 (10).")
    ] = None,
    tx_dbm: Annotated[str | None, _setting("DBM", "Transmit power, with --noise-dbm.")] = None,
    noise_dbm: Annotated[float | None, _setting("DBM", "Noise power.")] = None,
    alpha: Annotated[str, _setting("A", "best, 0.5 or 0:1:0.1.")] = "best",
    scheme: Annotated[
        str | None, _setting("LIST", "Of rus, mus, cus (all three), weighted, sus, exhaustive.")
    ] = None,
    beamformer: Annotated[
        str | None, _setting("LIST", "Of mrt, zf (both, or zf for span groups), rzf.")
    ] = None,
    antennas: Annotated[str, _setting("LIST", "From 2 to 64, such as 2,4,8.")] = "2",
    max_users: Annotated[str, _setting("LIST", "Users served at once, such as 2,4,8.")] = "2",
    admit: Annotated[
        str, _setting("TEST", "pairwise, or span, which is exact for up to 16 users served.")
    ] = "pairwise",
    weight_exponent: Annotated[float | None, _setting("B", "Rank with weights g^B.")] = None,
    simulate: Annotated[
        int | None, _setting("DRAWS", "Add simulated rates. Admits sus, exhaustive and rzf.")
    ] = None,
    precision: Annotated[str, _setting("TYPE", "float32 or float64.")] = "float32",
    per_user: Annotated[
        bool, _output(None, "Add each user's rate and the Jain index.", "--per-user")
    ] = False,
    out: Annotated[
        str | None, _output("PATH", "A .csv or .parquet file, or a resumable folder.")
    ] = None,
    plot: Annotated[Path | None, _output("PNG", "Draw the summary: .png, .pdf or .svg.")] = None,
    cluster: Annotated[str | None, _output("ADDRESS", "A Dask scheduler, or local.")] = None,
    chunk_size: Annotated[int | None, _output("N", "Scenarios a chunk or part.")] = None,
) -> None:
    """Find the best α and the sum rate of many scenarios."""
    keywords = {name: x for name, x in locals().items() if name not in ("file", "plot")}
    with console.reporting():
        from jaxsum._cli import report, startup
        from jaxsum._figures.saving import check_plot_path
        from jaxsum._sweep.api import sweep as run_sweep

        if plot is not None:
            check_plot_path(plot, file, out)
        startup.use_compilation_cache()
        with console.progress_bar() as progress:
            result = run_sweep(file, progress=progress, **keywords)
        report.print_sweep(result)
        if out is not None:
            console.say(f"Rows are in {out}")
        if plot is not None:
            from jaxsum._figures.sweep_plot import plot_sweep

            plot_sweep(result, plot)
            console.say(f"The plot is in {plot}")


@app.command(epilog="Example:\n\njaxsum figures --out figures")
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


@app.command()
def check() -> None:
    """Try this device's accuracy and speed. Exits 1 if a promise fails."""
    with console.reporting():
        from jaxsum._cli import startup
        from jaxsum._cli.check import print_check

        startup.use_compilation_cache()
        holds = print_check()
    raise typer.Exit(0 if holds else 1)


def main() -> None:
    """The `jaxsum` script."""
    app(prog_name="jaxsum")
