"""The workflows' keywords. Each is also a flag of its command, with this default and help.

Loads nothing heavy, so that `--help` answers at once.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, TypeAlias, TypedDict

from jaxsum._backend.keywords import Keyword
from jaxsum._reading.options import UNITS
from jaxsum._workflows.axes import Axis, Counts

FilePath: TypeAlias = str | os.PathLike[str]
Names: TypeAlias = str | Sequence[str]
Schedulers: TypeAlias = str | Callable[..., Any] | Sequence[Any] | Mapping[str, Any]
"""Names and policies. A mapping gives each policy a name."""
Column: TypeAlias = str | int


def in_panel(panel: str) -> Callable[..., Keyword]:
    """What declares a flag under this heading of `--help`."""

    def flag(metavar: str, text: str, kind: Any = str, default: Any = None) -> Keyword:
        return Keyword(default, metavar, text, kind, panel)

    return flag


_input, _doubt = in_panel("Scenarios"), in_panel("Where a file is in doubt")
_setting, _output = in_panel("Settings"), in_panel("Output and running")

_Dataset: TypeAlias = Annotated[
    str | None, _input("NAME", "The array or sheet to read, if there are several.")
]
_Precision: TypeAlias = Annotated[
    str, _setting("TYPE", "float32, or float64 for more digits.", default="float32")
]
_Progress: TypeAlias = Annotated[Callable[[int, int], object] | None, Keyword()]


class FileKeywords(TypedDict, total=False):
    """How to read a table or an array of gains. `read_gains` explains them."""

    values: Annotated[str | None, _input("UNIT", f"What the numbers are: {', '.join(UNITS)}.")]
    missing: Annotated[
        str | float | Sequence[str | float] | None,
        _input(
            "TEXT",
            "A text or number that marks an absent user, such as NP. May be repeated.",
            list[str],
        ),
    ]
    dataset: _Dataset
    path_loss_exponent: Annotated[
        float | None,
        _input("N", "For distances: the gain falls as distance^-N. Default: 4.", float),
    ]
    label_column: Annotated[Column | None, _doubt("NAME", "The column that names the rows.")]
    header: Annotated[
        bool | None, _doubt("", "Whether the first row holds the columns' names.", bool)
    ]
    delimiter: Annotated[
        str | None, _doubt("CHAR", "What separates the cells of a text file: , ; | : tab or space.")
    ]
    decimal: Annotated[str | None, _doubt("CHAR", "The decimal mark: a point or a comma.")]
    encoding: Annotated[str | None, _doubt("NAME", "The text's encoding, such as cp1251.")]
    ragged: Annotated[
        bool | None, _doubt("", "A short row has fewer users, and is not cut off.", bool, False)
    ]


class ReadKeywords(FileKeywords, total=False):
    """`FileKeywords`, and which columns are the users of single cells."""

    column: Annotated[
        Column | None,
        _input("NAME", "For a file with one user a row: the column to read, by name or number."),
    ]
    group_by: Annotated[
        Column | None,
        _input("NAME", "With --column: rows that share a value in this column form one cell."),
    ]
    user_columns: Annotated[
        str | Sequence[Column] | None,
        _doubt("LIST", "The columns that are users: names, a pattern (ue*), numbers, 3:12 or all."),
    ]


class SettingKeywords(TypedDict, total=False):
    """The settings under which cells are evaluated. `sweep` explains them."""

    seed: Annotated[
        int | None, _input("N", "The seed of random drops and of the simulation. Default: 0.", int)
    ]
    snr_db: Annotated[
        Axis | None,
        _setting(
            "DB",
            "Transmit power over noise, before path loss: 10, a list 0,10 or a range 0:30:5. "
            "Default: 10, or the scenario's own.",
        ),
    ]
    tx_dbm: Annotated[
        Axis | None,
        _setting(
            "DBM",
            "A cell's total transmit power. It replaces --snr-db, and needs --noise-dbm or "
            "--bandwidth-mhz for the noise.",
        ),
    ]
    noise_dbm: Annotated[
        float | None, _setting("DBM", "The noise power at a user, such as -95.", float)
    ]
    bandwidth_mhz: Annotated[
        float | None,
        _setting(
            "MHZ", "Adds rates in Mbit/s, and sets the noise unless another flag does.", float
        ),
    ]
    subcarrier_khz: Annotated[
        float | None,
        _setting(
            "KHZ",
            "For RSRP, the power of one subcarrier: sets the noise to that of one, such as 15.",
            float,
        ),
    ]
    noise_figure_db: Annotated[
        float | None,
        _setting(
            "DB",
            "Added to the thermal noise of --bandwidth-mhz or --subcarrier-khz. Default: 9, or 5 "
            "in the uplink.",
            float,
        ),
    ]
    alpha: Annotated[
        Axis,
        _setting(
            "A",
            "How far from orthogonal users may be, from 0 to 1: each cell's best, a number, or a "
            "range 0:1:0.1.",
            default="best",
        ),
    ]
    scheme: Annotated[
        Schedulers | None,
        _setting(
            "LIST",
            "How users are ranked: mus (strongest first), cus (by fading alone, which is fair), "
            "rus (at random) or weighted. With --simulate, also sus, greedy or exhaustive, and "
            "with --array too, a policy of your own as module:function. "
            "Default: cus in a 3GPP scenario or a tuning. Otherwise sweep takes rus,mus,cus, and "
            "network mus.",
        ),
    ]
    beamformer: Annotated[
        Names | None,
        _setting(
            "LIST",
            "zf (zero forcing), mrt (matched filter) or, with --simulate, rzf. Default: zf, and "
            "for a sweep of pairs mrt too.",
        ),
    ]
    antennas: Annotated[
        Counts | None,
        _setting(
            "LIST", "The base station's antennas: up to 64, or 1024 with --dimensions. Default: 2."
        ),
    ]
    dimensions: Annotated[
        Counts | None,
        _setting(
            "LIST",
            "How many independent antennas a correlated array is worth. compare measures it. "
            "Default: all.",
        ),
    ]
    max_users: Annotated[
        Counts | None,
        _setting(
            "LIST", "The most users, or layers, served at once. Default: 2, or 12 with --array."
        ),
    ]
    admit: Annotated[
        str | None,
        _setting(
            "TEST",
            "Test a candidate against each user served (pairwise) or against all together (span). "
            "Past two users, only span is exact. Default: pairwise, or span with --array.",
        ),
    ]
    csi_error_db: Annotated[
        Axis | None,
        _setting(
            "DB",
            "The share of a channel's power that its estimate misses: -15, a list or a range. "
            "Default: none.",
        ),
    ]
    link: Annotated[
        Any,
        _setting(
            "TABLE",
            "Rates of real modulation: nr (5G's table), or a file of SINRs in dB and rates. "
            "Default: Shannon's rate.",
        ),
    ]
    link_columns: Annotated[
        str | Sequence[Column] | None,
        _doubt("LIST", "The columns of --link that hold the SINRs and the rates, such as 5,4."),
    ]
    layer_gains: Annotated[
        Axis | None,
        _setting(
            "LIST",
            "Give each user several layers with these linear gains, such as 2.6,1. compare "
            "measures them.",
        ),
    ]
    overhead: Annotated[
        float | None,
        _setting(
            "SHARE",
            "The share that carries no data: guard bands, the cyclic prefix, control, and TDD's "
            "uplink. It scales Mbit/s. Default: 0.",
            float,
        ),
    ]
    weight_exponent: Annotated[
        float | None,
        _setting("B", "Rank users by gain^B times fading. 1 is mus, and 0 is cus.", float),
    ]
    simulate: Annotated[
        int | Callable[..., Any] | None,
        _setting(
            "DRAWS",
            "Also simulate each row on so many channel draws. Models with no exact rate need it.",
            int,
        ),
    ]
    priorities: Annotated[
        str | None,
        _setting(
            "RULE",
            "With --array and --simulate, how a policy, sus, greedy and exhaustive weigh their "
            "users: equal or proportional-fair. Default: equal.",
        ),
    ]
    precision: _Precision


class RunKeywords(TypedDict, total=False):
    """Where a job runs, and where its rows go. None of them changes a result."""

    out: Annotated[
        FilePath | None,
        _output(
            "PATH",
            "Write every row: to a .csv or .parquet file, or else to a folder that can be resumed.",
        ),
    ]
    cluster: Annotated[
        Any,
        _output("ADDRESS", "Run on Dask: a scheduler's address, or local for two workers here."),
    ]
    chunk_size: Annotated[
        int | None,
        _output("N", "Scenarios in each part of a folder, and in each task of a cluster.", int),
    ]
    keep_rows: Annotated[bool, Keyword(False)]
    progress: _Progress


class ScenarioKeywords(TypedDict, total=False):
    """Drops from 3GPP TR 38.901, in place of a file."""

    scenario: Annotated[
        str | None,
        _input(
            "NAME",
            "Draw users in a 3GPP scenario: uma (urban macro), umi (urban micro) or rma (rural).",
        ),
    ]
    walls: Annotated[
        str | None,
        _input(
            "KIND",
            "The loss of indoor users: mixed (low and high) or legacy (20 dB). Default: mixed.",
        ),
    ]
    ports: Annotated[
        int | None,
        _input(
            "M",
            "The antennas that the panel's precoder sees. Default: two for each column and "
            "polarisation, or one if the rows are odd or under 4.",
            int,
        ),
    ]
    element_spacing: Annotated[
        Axis | None,
        _input(
            "A,D",
            "Between the panel's elements, across and down, in wavelengths. Default: 0.5,0.5.",
        ),
    ]
    user_antennas: Annotated[
        int | None, _input("N", "The antennas of each handset: 1, 2 or 4. Default: 1.", int)
    ]
    layers: Annotated[
        int | None,
        _input(
            "L", "The most layers (streams) to one user. Default: 2, or 1 with one antenna.", int
        ),
    ]


class DeploymentKeywords(ScenarioKeywords, total=False):
    """`ScenarioKeywords`, and those of which only `network` takes several values."""

    spacing_m: Annotated[
        float | None,
        _input(
            "M", "The distance between sites. Default: 500 in uma, 200 in umi, 1732 in rma.", float
        ),
    ]
    carrier_ghz: Annotated[
        float | None, _input("GHZ", "The scenario's carrier frequency. Default: 3.5.", float)
    ]
    array: Annotated[
        Any,
        _input(
            "RxCxP",
            "A panel's rows, columns and polarisations, such as 8x8x2. The model is then fitted "
            "to 3GPP's channels for it.",
        ),
    ]


class ColumnKeywords(TypedDict, total=False):
    """The antennas of a scenario that has no panel."""

    rows: Annotated[
        int | None,
        _input(
            "N",
            "In a scenario without --array, each antenna is a column of so many elements. "
            "Default: 8.",
            int,
        ),
    ]


class SweepKeywords(
    DeploymentKeywords, ColumnKeywords, ReadKeywords, SettingKeywords, RunKeywords, total=False
):
    """The keywords of `sweep`."""

    users: Annotated[
        int | None,
        _input("K", "Users in a random cell, or in a group of rows of --column. Default: 10.", int),
    ]
    drops: Annotated[
        int | None,
        _input(
            "N",
            "Random cells to draw (default: 1000), or with --column, random groups of rows.",
            int,
        ),
    ]
    direction: Annotated[
        str | None,
        _setting(
            "WAY",
            "downlink, or uplink, where --snr-db and --tx-dbm are each user's own. Default: "
            "downlink.",
        ),
    ]
    coverage_db: Annotated[
        Axis | None,
        _output("DB", "Add the mean number of users served with an SINR above each of these."),
    ]
    per_user: Annotated[
        bool, _output("", "Add each user's rate, and Jain's index of fairness.", bool, False)
    ]


class CompareKeywords(DeploymentKeywords, total=False):
    """The keywords of `compare`."""

    axes: Annotated[
        Names | None,
        _input(
            "LIST",
            "Name the file's axes in order, out of drops, draws, users, user-antennas, antennas "
            "and parts (real and imaginary).",
        ),
    ]
    dataset: _Dataset
    draws: Annotated[
        int | None,
        _input(
            "N",
            "Without a file: channels to draw. Default: 1000, or 128 a drop of a scenario.",
            int,
        ),
    ]
    drops: Annotated[
        int | None, _input("N", "With --scenario: drops of different users. Default: 4.", int)
    ]
    users: Annotated[
        int | None, _input("K", "Without a file: the users of a cell. Default: 10.", int)
    ]
    antennas: Annotated[
        int | None, _input("M", "Without a file: the base station's antennas. Default: 4.", int)
    ]
    seed: Annotated[
        int, _input("N", "The seed of drawn channels, and of the random scheme rus.", int, 0)
    ]
    snr_db: Annotated[
        Axis | None,
        _setting(
            "DB",
            "Transmit power over noise, before path loss: 10, a list 0,10 or a range 0:30:5. "
            "Default: 10, or the scenario's own.",
        ),
    ]
    alpha: Annotated[
        Axis,
        _setting(
            "A",
            "best, or a threshold from 0 to 1, to see what it loses against the best.",
            default="best",
        ),
    ]
    methods: Annotated[
        Schedulers | None,
        _setting(
            "LIST",
            "Run only some of wmmse, exhaustive, greedy-waterfilling, greedy, sus, mus, cus, rus, "
            "mus-pairwise and cus-pairwise, or a policy of your own as module:function.",
        ),
    ]
    against: Annotated[
        str | None,
        _setting(
            "METHOD",
            "Add each method's lead over this one, with its paired standard error. Default: your "
            "first policy.",
        ),
    ]
    max_users: Annotated[
        int | None,
        _setting(
            "N",
            "The most users served at once. Default: as many as antennas, and at most 12 in a "
            "scenario.",
            int,
        ),
    ]
    admit: Annotated[
        str,
        _setting(
            "TEST",
            "Test a candidate against each user served (pairwise) or against all together (span).",
            default="span",
        ),
    ]
    precision: _Precision
    out: Annotated[
        FilePath | None, _output("PATH", "Write every draw's rates to a .csv or .parquet file.")
    ]
    keep_rows: Annotated[bool, Keyword(True)]
    progress: _Progress
