"""The public sweep, and its file reader."""

import os
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxsum._backend.keywords import declared, lists_keywords, refuse_given
from jaxsum._reading.options import read_options
from jaxsum._workflows.axes import seed_of
from jaxsum._workflows.keywords import FilePath, ReadKeywords, SweepKeywords
from jaxsum._workflows.outputs import check_outputs
from jaxsum._workflows.planning import PlanRequest
from jaxsum._workflows.sources import open_source
from jaxsum._workflows.sweep.summary import SweepResult


@lists_keywords
def read_gains(
    path: str | os.PathLike[str], *, users: int | None = None, **reading: Unpack[ReadKeywords]
) -> np.ndarray:
    """A file's linear gains, `[scenarios, K]` in float64, with 0 for an absent user.

    Reads CSV, TSV, space-separated text, .npy, .npz, .parquet, .xlsx and .mat, compressed or not.
    Each keyword is the flag of `jaxsum sweep` with the same name, and errors name it so.

    Args:
        path: The file, or "-" for standard input.
        users: With `column`, the consecutive rows that form a scenario. 10 by default.
        values: "gain", "gain-db", "path-loss", "path-loss-db", "distance-m", "distance-km", or
            "power-dbm", "power-w" or "power-mw", which give mW, to go with an `snr_db` of minus
            the noise in dBm. Needed unless the header is beyond doubt.
        column: The name, or the number from 1, of the column to read if each row is one user.
        group_by: With `column`, the column whose values say which rows form a scenario.
        missing: Texts or numbers that mark an absent user, besides an empty cell and NaN.
        dataset: The array or sheet to read, where the file has several.
        user_columns: Names, patterns such as "ue*", numbers from 1, spans such as "3:12", or "all".
        label_column: The column that names each scenario.
        header: Whether there is a header, where that is in doubt.
        delimiter, decimal, encoding: Those of a text file, where they are in doubt.
        ragged: Whether a short row has fewer users, rather than being cut off.
        path_loss_exponent: For distances, whose gain is (d / 1 km)^−exponent. 4 by default.

    Example:
        >>> import jaxsum, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "losses.csv")
        ...     _ = path.write_text("near,far\\n10,30\\n20,\\n")
        ...     jaxsum.read_gains(path, values="path-loss-db").round(6).tolist()
        [[0.1, 0.001], [0.01, 0.0]]
    """
    with open_source(os.fspath(path), read_options(reading), users, None, 0) as source:
        return next(source.chunks(1 << 48)).load().gains


@lists_keywords
def sweep(
    source: FilePath | ArrayLike | None = None, **keywords: Unpack[SweepKeywords]
) -> SweepResult:
    """Evaluate every scenario under every setting, a chunk at a time. This is `jaxsum sweep`.

    Each keyword is the flag with the same name, and errors name it as that flag.

    Args:
        source: A file, "-" for standard input, a pandas, Polars or Arrow table, an array
            `[scenarios, K]`, or None for random cells like the paper's. A table reads as its CSV
            would. Either holds linear gains, unless `values` or its names say otherwise.
        users, drops: The size and number of random cells, 10 and 1,000 by default. With `column`,
            those of the groups of rows, which are consecutive unless `drops` is given.
        scenario, spacing_m, carrier_ghz, rows, walls: Instead of a source, single cells of 3GPP's
            "uma", "umi" or "rma". The standard's power, 20 MHz and "cus" are then the defaults.
        array, ports, element_spacing: The scenario's panel, as "8x8x2" or a `tr38901.Panel`. The
            model is then fitted to its channels, serves up to 12 layers under the span test, and
            `simulate` draws those channels.
        user_antennas, layers: With `array`, each handset's antennas (1), and its most layers (2).
        seed: For random cells, random groups and the simulation. 0 by default.
        snr_db: Transmit SNRs: a number, several, or text such as "0:30:5". 10 dB by default.
        tx_dbm, noise_dbm: Instead of `snr_db`, the powers whose difference it is.
        bandwidth_mhz, subcarrier_khz, noise_figure_db: Instead of `noise_dbm`, the thermal noise of
            the band, or for RSRP of one subcarrier, plus 9 dB by default. A bandwidth adds Mbit/s.
        alpha: "best", or thresholds in the forms of `snr_db`.
        scheme, beamformer: One name or several. By default, all of the paper's, and "zf" alone
            for more than two users under the span test.
        antennas, dimensions, max_users: One number or several. More dimensions or users than
            antennas are skipped.
        admit, layer_gains: As for `sum_rate`.
        direction: In the "uplink", the power is each user's own, 23 dBm in a scenario, and the
            noise figure is 5 dB by default. There is no power control: see `network`.
        overhead: The share of the resources that carries no data. It scales the rates in Mbit/s.
        csi_error_db: Estimation errors in dB, below 0, in the forms of `snr_db`.
        link: "nr", a file of thresholds in dB and rates, or a `LinkTable`.
        link_columns: That file's thresholds and rates, by name or number, where in doubt.
        coverage_db: SINRs. Each adds a column, of the mean number of users served above it.
        weight_exponent: B, for the scheme "weighted" with weights g^B.
        simulate: Channel draws a row, for a simulated rate beside the exact one.
        priorities: As for `network`, which also takes policies as `scheme`.
        per_user: Whether to add each user's rate and the Jain index.
        precision: "float32" or "float64". No JAX setting outside the call changes.
        out: A .csv or .parquet file for the rows, or else a resumable folder.
        cluster: A Dask `Client`, a scheduler's address, or "local".
        chunk_size: Scenarios a chunk, and so a part. It changes no result.
        keep_rows: Whether to return all rows too, which takes memory in proportion.
        progress: Called with the scenarios done and their total.
        keywords: Also those of `read_gains`.

    Example:
        >>> import jaxsum
        >>> result = jaxsum.sweep(drops=100, scheme="mus", beamformer="zf", keep_rows=True)
        >>> result.rows.column_names
        ['scenario', 'scheme', 'beamformer', 'snr_db', 'alpha', 'sum_rate']
        >>> result.summary.num_rows, result.rows.num_rows
        (1, 100)
    """
    from jaxsum._runner.runner import Running  # Reading a file needs no JAX.
    from jaxsum._workflows.scenario_request import ScenarioRequest, asks_for_a_scenario
    from jaxsum._workflows.scenarios import ScenarioDrops
    from jaxsum._workflows.sweep.job import sweep_cells

    check_outputs(source, keywords)
    running = Running.checked(keywords)
    if asks_for_a_scenario(source, keywords, declared(ReadKeywords)):
        drops = ScenarioDrops.of(ScenarioRequest.parse(keywords))
        drops, plan = drops.planned(PlanRequest.parse(keywords), running.folder)
        return sweep_cells(drops, plan, running, drops.on_channels(plan))
    refuse_given(keywords, ("user_antennas", "layers"), "without --array, but see --layer-gains")
    asked, sizes = PlanRequest.parse(keywords), (keywords["users"], keywords["drops"])
    with open_source(source, read_options(keywords), *sizes, seed_of(keywords)) as scenarios:
        return sweep_cells(scenarios, asked.plan(scenarios), running)
