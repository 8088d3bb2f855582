"""`jaxsum network`."""

from typing import Annotated, Any

import typer

from jaxsum._cli import console, flags

EXAMPLES = """Examples:

jaxsum network losses.csv --values path-loss-db --tx-dbm 46 --noise-dbm -95 --load 0.5

jaxsum network rsrp.csv --values power-dbm --noise-dbm -125 --link nr --out users.csv

jaxsum network map.npy --snr-db 135 --drops 100 --users 200 --plot map.png
"""


def network(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="A table with a user a row and a cell a column, in any format of sweep. "
            "Or a radio map of cells by y by x, of linear gains with 0 for no coverage.",
        ),
    ],
    values: flags.Values = None,
    users: Annotated[
        int | None, flags.scenarios("K", "Users to draw a drop, in all (10 a cell).", whole=True)
    ] = None,
    drops: Annotated[
        int | None, flags.scenarios("N", "Random drops. Without, all users at once.", whole=True)
    ] = None,
    seed: flags.Seed = None,
    missing: flags.Missing = None,
    dataset: flags.Dataset = None,
    path_loss_exponent: flags.Exponent = None,
    cell_columns: Annotated[
        str | None, flags.doubt("LIST", "The cells: names, pci*, numbers, 3:12 or all.")
    ] = None,
    label_column: flags.LabelColumn = None,
    header: flags.Header = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    ragged: flags.Ragged = False,
    snr_db: flags.SnrDb = None,
    tx_dbm: flags.TxDbm = None,
    noise_dbm: flags.NoiseDbm = None,
    alpha: flags.Alpha = "best",
    load: Annotated[
        str, flags.setting("SHARE", "The power that cells send, 0 to 1: one, or one a cell.")
    ] = "1",
    scheme: Annotated[str | None, flags.setting("LIST", "As for sweep (mus).")] = None,
    beamformer: Annotated[str, flags.setting("LIST", "As for sweep.")] = "zf",
    antennas: flags.Antennas = "2",
    max_users: flags.MaxUsers = "2",
    admit: flags.Admit = "pairwise",
    csi_error_db: flags.CsiErrorDb = None,
    link: flags.Link = None,
    weight_exponent: flags.WeightExponent = None,
    simulate: flags.Simulate = None,
    precision: flags.Precision = "float32",
    out: flags.Out = None,
    plot: flags.Plot = None,
    cluster: flags.Cluster = None,
    chunk_size: flags.ChunkSize = None,
) -> None:
    """Find every cell's best α and rate under its neighbours' interference."""
    given: Any = {x: y for x, y in locals().items() if x not in ("file", "plot", "out")}
    given["user_columns"] = given.pop("cell_columns")
    with console.reporting({"--user-columns": "--cell-columns"}):
        with console.progress_bar() as progress:
            from jaxsum._cli import report, startup
            from jaxsum._reading.options import ReadKeywords, read_options
            from jaxsum._sweep.network.command import network as run_network
            from jaxsum._sweep.runner import Running

            startup.prepare(plot, file, out)
            reading: Any = {x: given.pop(x, None) for x in ReadKeywords.__annotations__}
            how = (
                given.pop("cluster"),
                given.pop("chunk_size"),
                False,
                startup.loading_meanwhile(plot, progress),
            )
            result = run_network(
                file, read_options(reading), Running.checked(file, out, *how), **given
            )
        report.print_network(result)
        report.deliver(out, plot, lambda: _figure(result))


def _figure(result: Any) -> Any:
    from jaxsum._figures.network_plot import plot_network

    return plot_network(result)
