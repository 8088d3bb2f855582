"""`jaxsum sweep`."""

from typing import Annotated, Any

import typer

from jaxsum._cli import console, flags

EXAMPLES = """Examples:

jaxsum sweep --drops 10000 --snr-db 0:30:5 --plot rates.png

jaxsum sweep losses.csv --values path-loss-db --tx-dbm 40 --noise-dbm -95 --out rates.csv

jaxsum sweep drive.csv --column "P_rx (dBm)" --users 10 --noise-dbm -100 --missing NP

jaxsum sweep --scheme mus --antennas 2,4,8 --max-users 2,4,8 --admit span

jaxsum sweep --csi-error-db -20,-10 --link nr --coverage-db 0,10

jaxsum sweep --drops 2e7 --scheme mus --beamformer zf --out results
"""


def sweep(
    file: Annotated[
        str | None,
        typer.Argument(
            metavar="FILE",
            help="CSV, TSV, text, .npy, .npz, .parquet, .xlsx or .mat, or - for standard input: "
            "a scenario a row, a user a column. Without it, random cells like the paper's.",
        ),
    ] = None,
    values: flags.Values = None,
    column: Annotated[
        str | None, flags.scenarios("NAME", "Read this column: one user a row.")
    ] = None,
    group_by: Annotated[
        str | None, flags.scenarios("NAME", "With --column: it names each row's scenario.")
    ] = None,
    users: Annotated[
        int | None, flags.scenarios("K", "Users a random cell or group (10).", whole=True)
    ] = None,
    drops: Annotated[
        int | None, flags.scenarios("N", "Random cells (1000), or random groups.", whole=True)
    ] = None,
    seed: flags.Seed = None,
    missing: flags.Missing = None,
    dataset: flags.Dataset = None,
    path_loss_exponent: flags.Exponent = None,
    user_columns: Annotated[
        str | None, flags.doubt("LIST", "The users: names, ue*, numbers, 3:12 or all.")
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
    scheme: Annotated[
        str | None,
        flags.setting("LIST", "Of rus, mus, cus (all three), weighted, sus, greedy, exhaustive."),
    ] = None,
    beamformer: Annotated[
        str | None, flags.setting("LIST", "Of mrt, zf (both, or zf for span groups), rzf.")
    ] = None,
    antennas: flags.Antennas = "2",
    max_users: flags.MaxUsers = "2",
    admit: flags.Admit = "pairwise",
    csi_error_db: flags.CsiErrorDb = None,
    link: flags.Link = None,
    weight_exponent: flags.WeightExponent = None,
    simulate: flags.Simulate = None,
    precision: flags.Precision = "float32",
    coverage_db: Annotated[
        str | None, flags.output("DB", "Add the mean number of users served above each SINR.")
    ] = None,
    per_user: Annotated[
        bool, flags.output(None, "Add each user's rate and the Jain index.", "--per-user")
    ] = False,
    out: flags.Out = None,
    plot: flags.Plot = None,
    cluster: flags.Cluster = None,
    chunk_size: flags.ChunkSize = None,
) -> None:
    """Find the best α and the sum rate of many scenarios."""
    keywords = {name: x for name, x in locals().items() if name not in ("file", "plot")}
    with console.reporting():
        with console.progress_bar() as progress:
            from jaxsum._cli import report, startup
            from jaxsum._sweep.api import sweep as run_sweep

            startup.prepare(plot, file, out)
            result = run_sweep(file, progress=startup.loading_meanwhile(plot, progress), **keywords)
        report.print_sweep(result)
        report.deliver(out, plot, lambda: _figure(result))


def _figure(result: Any) -> Any:
    from jaxsum._figures.sweep_plot import plot_sweep

    return plot_sweep(result)
