"""`jaxsum compare`."""

from typing import Annotated, Any

import typer

from jaxsum._cli import console, flags

EXAMPLES = """Examples:

jaxsum compare --users 10 --antennas 4 --snr-db 0:30:10 --plot methods.png

jaxsum compare channels.mat --axes users,antennas,draws --snr-db 120 --out rates.csv
"""


def compare(
    file: Annotated[
        str | None,
        typer.Argument(
            metavar="FILE",
            help="Complex channels with path loss included, as .npy, .npz or .mat. "
            "Without it, Rayleigh fading in random cells like the paper's.",
        ),
    ] = None,
    axes: Annotated[
        str | None, flags.scenarios("LIST", "The file's axes, such as draws,users,antennas.")
    ] = None,
    dataset: flags.Dataset = None,
    draws: Annotated[
        int | None, flags.scenarios("N", "Channels to draw (1000).", whole=True)
    ] = None,
    users: Annotated[int | None, flags.scenarios("K", "Users of those (10).", whole=True)] = None,
    antennas: Annotated[
        int | None, flags.scenarios("M", "Antennas of those (4).", whole=True)
    ] = None,
    seed: Annotated[int, flags.scenarios("N", "Seed of those, and of rus.", whole=True)] = 0,
    snr_db: Annotated[
        str, flags.setting("DB", "Transmit SNR: 10, a list 0,10 or a range 0:30:5.")
    ] = "10",
    alpha: Annotated[
        str, flags.setting("A", "best, 0.5, or a list or range to take the best of.")
    ] = "best",
    methods: Annotated[
        str | None,
        flags.setting(
            "LIST", "Of wmmse, exhaustive, greedy-waterfilling, greedy, sus, mus, cus, rus."
        ),
    ] = None,
    max_users: Annotated[
        int | None, flags.setting("N", "Users that a scheduler serves at once (M).", whole=True)
    ] = None,
    admit: flags.Admit = "span",
    precision: flags.Precision = "float32",
    out: Annotated[str | None, flags.output("PATH", "A .csv or .parquet file.")] = None,
    plot: flags.Plot = None,
) -> None:
    """Run the schedulers and the baselines on the same channels."""
    keywords = {name: x for name, x in locals().items() if name not in ("file", "plot")}
    with console.reporting():
        with console.progress_bar("Methods and SNRs") as progress:
            from jaxsum._cli import report, startup
            from jaxsum._sweep.comparison.command import compare as run_comparison

            startup.prepare(plot, file, out)
            result = run_comparison(file, progress=progress, **keywords)
        report.print_comparison(result)
        report.deliver(out, plot, lambda: _figure(result))


def _figure(result: Any) -> Any:
    from jaxsum._figures.comparison_plot import plot_comparison

    return plot_comparison(result)
