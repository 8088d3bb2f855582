"""The workflows' keywords. Each is also a flag of its command, with this default and help.

Loads nothing heavy, so that `--help` answers at once.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, TypeAlias, TypedDict

from jaxsum._backend.keywords import Keyword
from jaxsum._model.choices import BEAMFORMERS, SCHEMES
from jaxsum._reading.options import UNITS
from jaxsum._workflows.axes import Axis, Counts

FilePath: TypeAlias = str | os.PathLike[str]
Names: TypeAlias = str | Sequence[str]
Column: TypeAlias = str | int


def _in_panel(panel: str) -> Callable[..., Keyword]:
    def flag(metavar: str, text: str, kind: Any = str, default: Any = None) -> Keyword:
        return Keyword(default, metavar, text, kind, panel)

    return flag


_input, _doubt = _in_panel("Scenarios"), _in_panel("Where a file is in doubt")
_sheet = _in_panel("Your own sites")
_setting, _output = _in_panel("Settings"), _in_panel("Output and running")

_Dataset: TypeAlias = Annotated[str | None, _input("NAME", "The array or sheet to read.")]
_Precision: TypeAlias = Annotated[str, _setting("TYPE", "float32 or float64.", default="float32")]
_Progress: TypeAlias = Annotated[Callable[[int, int], object] | None, Keyword()]


class FileKeywords(TypedDict, total=False):
    """How to read a table or an array of gains. `read_gains` explains them."""

    values: Annotated[str | None, _input("UNIT", f"{', '.join(UNITS)}.")]
    missing: Annotated[
        str | float | Sequence[str | float] | None,
        _input("TEXT", "Marks no signal. May be repeated.", list[str]),
    ]
    dataset: _Dataset
    path_loss_exponent: Annotated[float | None, _input("N", "For distances (4).", float)]
    label_column: Annotated[Column | None, _doubt("NAME", "The rows' labels.")]
    header: Annotated[bool | None, _doubt("", "Whether there is a header.", bool)]
    delimiter: Annotated[str | None, _doubt("CHAR", "One of , ; | : tab space.")]
    decimal: Annotated[str | None, _doubt("CHAR", "The decimal mark: . or ,")]
    encoding: Annotated[str | None, _doubt("NAME", "Such as cp1251.")]
    ragged: Annotated[bool | None, _doubt("", "Short rows end in empty cells.", bool, False)]


class ReadKeywords(FileKeywords, total=False):
    """`FileKeywords`, and which columns are the users of single cells."""

    column: Annotated[Column | None, _input("NAME", "Read this column: one user a row.")]
    group_by: Annotated[
        Column | None, _input("NAME", "With --column: it names each row's scenario.")
    ]
    user_columns: Annotated[
        str | Sequence[Column] | None,
        _doubt("LIST", "The users: names, ue*, numbers, 3:12 or all."),
    ]


class SettingKeywords(TypedDict, total=False):
    """The settings under which cells are evaluated. `sweep` explains them."""

    seed: Annotated[int | None, _input("N", "Seed of all that is random (0).", int)]
    snr_db: Annotated[
        Axis | None, _setting("DB", "Transmit SNR: 10, a list 0,10 or a range 0:30:5 (10).")
    ]
    tx_dbm: Annotated[Axis | None, _setting("DBM", "Transmit power, with --noise-dbm.")]
    noise_dbm: Annotated[float | None, _setting("DBM", "Noise power.", float)]
    bandwidth_mhz: Annotated[
        float | None, _setting("MHZ", "Sets the noise, and adds rates in Mbit/s.", float)
    ]
    subcarrier_khz: Annotated[
        float | None,
        _setting("KHZ", "Sets the noise for RSRP, the power of one subcarrier.", float),
    ]
    noise_figure_db: Annotated[
        float | None, _setting("DB", "The receivers', with either of those (9).", float)
    ]
    alpha: Annotated[Axis, _setting("A", "best, 0.5 or 0:1:0.1.", default="best")]
    scheme: Annotated[Names | None, _setting("LIST", f"Of {', '.join(SCHEMES)}.")]
    beamformer: Annotated[Names | None, _setting("LIST", f"Of {', '.join(BEAMFORMERS)}.")]
    antennas: Annotated[
        Counts | None,
        _setting("LIST", "Base station antennas: to 64, or 1024 with --dimensions (2)."),
    ]
    dimensions: Annotated[
        Counts | None, _setting("LIST", "Those that the channels fill (all antennas). See compare.")
    ]
    max_users: Annotated[
        Counts | None,
        _setting("LIST", "The most users, or layers, served at once (2; 12 with --array)."),
    ]
    admit: Annotated[
        str | None,
        _setting("TEST", "pairwise, or span, which is exact for groups (span with --array)."),
    ]
    csi_error_db: Annotated[
        Axis | None, _setting("DB", "Estimation error: -15, a list or a range.")
    ]
    link: Annotated[Any, _setting("TABLE", "nr, or a file of thresholds in dB and rates.")]
    link_columns: Annotated[
        str | Sequence[Column] | None, _doubt("LIST", "The link table's thresholds and rates: 5,4.")
    ]
    layer_gains: Annotated[
        Axis | None,
        _setting("LIST", "Each user's layers have these gains, such as 2.6,1. See compare."),
    ]
    overhead: Annotated[
        float | None,
        _setting("SHARE", "Of the resources, carrying no data. Scales Mbit/s (0).", float),
    ]
    weight_exponent: Annotated[float | None, _setting("B", "Rank with weights g^B.", float)]
    simulate: Annotated[
        int | None, _setting("DRAWS", "Add simulated rates. Admits every model.", int)
    ]
    precision: _Precision


class RunKeywords(TypedDict, total=False):
    """Where a job runs, and where its rows go. None of them changes a result."""

    out: Annotated[
        FilePath | None, _output("PATH", "A .csv or .parquet file, or a resumable folder.")
    ]
    cluster: Annotated[Any, _output("ADDRESS", "A Dask scheduler, or local.")]
    chunk_size: Annotated[int | None, _output("N", "Scenarios a chunk or part.", int)]
    keep_rows: Annotated[bool, Keyword(False)]
    progress: _Progress


class ScenarioKeywords(TypedDict, total=False):
    """Drops from 3GPP TR 38.901, in place of a file."""

    scenario: Annotated[str | None, _input("NAME", "Draw 3GPP's uma, umi or rma.")]
    spacing_m: Annotated[float | None, _input("M", "Between sites (500, 200, 1732).", float)]
    carrier_ghz: Annotated[float | None, _input("GHZ", "The scenario's carrier (3.5).", float)]
    walls: Annotated[
        str | None, _input("KIND", "mixed low and high loss, or 3GPP's legacy wall (mixed).")
    ]
    array: Annotated[Any, _input("RxCxP", "The panel's rows, columns and polarisations: 8x8x2.")]
    ports: Annotated[int | None, _input("M", "The panel's ports (two for each column).", int)]
    element_spacing: Annotated[
        Axis | None, _input("A,D", "The panel's, across and down, in wavelengths (0.5,0.5).")
    ]
    user_antennas: Annotated[int | None, _input("N", "Of each handset: 1, 2 or 4 (1).", int)]
    layers: Annotated[int | None, _input("L", "The most streams to one user (2).", int)]


class ColumnKeywords(ScenarioKeywords, total=False):
    """`ScenarioKeywords`, and the antennas of a scenario that has no panel."""

    rows: Annotated[int | None, _input("N", "Without --array: elements of each antenna (8).", int)]


class SweepKeywords(ColumnKeywords, ReadKeywords, SettingKeywords, RunKeywords, total=False):
    """The keywords of `sweep`."""

    users: Annotated[int | None, _input("K", "Users a random cell or group (10).", int)]
    drops: Annotated[int | None, _input("N", "Random cells (1000), or random groups.", int)]
    coverage_db: Annotated[
        Axis | None, _output("DB", "Add the mean number of users served above each SINR.")
    ]
    per_user: Annotated[bool, _output("", "Add each user's rate and the Jain index.", bool, False)]


class SheetKeywords(TypedDict, total=False):
    """How to read the sheet of `--sites`, and where its users stand."""

    site_columns: Annotated[
        str | Mapping[str, str] | None,
        _sheet("LIST", "Columns with unusual names: azimuth=angle,power-w=P,tilt=none."),
    ]
    keep: Annotated[
        str | Sequence[str] | Mapping[str, Any] | None,
        _sheet(
            "COLUMN=VALUE", "Only such rows: band=3, lat=47.3:47.4. May be repeated.", list[str]
        ),
    ]
    skip_bad_rows: Annotated[
        bool, _sheet("", "Leave out the rows that would be errors, and count them.", bool, False)
    ]
    omni: Annotated[bool, _sheet("", "Cells with no azimuth are omnidirectional.", bool, False)]
    patterns: Annotated[
        FilePath | None,
        _sheet("PATH", "An MSI antenna file for all cells, or a folder of those a column names."),
    ]
    placement: Annotated[
        Any,
        _sheet("HOW", "Users around the sites, even, in hexagons, or a file of places (sites)."),
    ]
    tune_only: Annotated[
        str | Sequence[str] | Mapping[str, Any] | None,
        _sheet("COLUMN=VALUE", "Tune these cells, as --keep picks rows. The rest stay.", list[str]),
    ]


class NetworkKeywords(
    ColumnKeywords, SheetKeywords, FileKeywords, SettingKeywords, RunKeywords, total=False
):
    """The keywords of `network`."""

    users: Annotated[int | None, _input("K", "Users to draw a drop, in all (10 a cell).", int)]
    drops: Annotated[int | None, _input("N", "Random drops. Without, all users at once.", int)]
    cell_columns: Annotated[
        str | Sequence[Column] | None,
        _doubt("LIST", "The cells: names, pci*, numbers, 3:12 or all."),
    ]
    cell_id_columns: Annotated[
        str | Sequence[Column] | None,
        _doubt("LIST", "Which cell each of --cell-columns holds: PCI*."),
    ]
    carrier_columns: Annotated[
        str | Sequence[Column] | None, _doubt("LIST", "Each one's carrier: EARFCN*.")
    ]
    place_columns: Annotated[
        str | Sequence[Column] | None, _doubt("LIST", "Rows that agree in these are one place.")
    ]
    axes: Annotated[Names | None, _doubt("LIST", "Each axis: cells, users, drops, y or x.")]
    sites: Annotated[
        Any, _sheet("FILE", "A sheet of your cells, or GeoJSON: their places, and more.")
    ]
    rings: Annotated[int | None, _input("N", "Of hexagonal sites, without --sites (2).", int)]
    tune: Annotated[Names | None, _setting("LIST", "Tune tilt, power or both, and each cell's α.")]
    fairness: Annotated[
        float | None, _setting("F", "For --tune: 0 is the mean rate, 1 geometric (1).", float)
    ]
    tuned_out: Annotated[
        FilePath | None, _output("PATH", "Each cell's tuned settings, as --sites reads them.")
    ]
    cells_out: Annotated[
        FilePath | None, _output("PATH", "Every cell's means: .csv, .parquet or .geojson.")
    ]
    map_out: Annotated[
        FilePath | None, _output("PATH", "Users' places and rates: .geojson, .csv or .parquet.")
    ]
    load: Annotated[
        Axis, _setting("SHARE", "The power that cells send: one, or one a cell.", default=1)
    ]


class CompareKeywords(ScenarioKeywords, total=False):
    """The keywords of `compare`."""

    axes: Annotated[
        Names | None,
        _input("LIST", "Each axis: drops, draws, users, user-antennas, antennas or parts."),
    ]
    dataset: _Dataset
    draws: Annotated[int | None, _input("N", "Channels to draw (1000, or 128 a drop).", int)]
    drops: Annotated[int | None, _input("N", "With --scenario: drops of different users (4).", int)]
    users: Annotated[int | None, _input("K", "Users of drawn channels (10).", int)]
    antennas: Annotated[int | None, _input("M", "Antennas of drawn channels (4).", int)]
    seed: Annotated[int, _input("N", "Seed of drawn channels, and of rus.", int, 0)]
    snr_db: Annotated[
        Axis | None, _setting("DB", "Transmit SNR: 10, 0,10 or 0:30:5 (10, or the scenario's).")
    ]
    alpha: Annotated[
        Axis, _setting("A", "best, or a threshold to hold against the best.", default="best")
    ]
    methods: Annotated[
        Names | None,
        _setting(
            "LIST",
            "Of wmmse, exhaustive, greedy-waterfilling, greedy, sus, mus, cus, rus, "
            "mus-pairwise and the like.",
        ),
    ]
    max_users: Annotated[int | None, _setting("N", "Users served at once (M).", int)]
    admit: Annotated[str, _setting("TEST", "pairwise or span.", default="span")]
    precision: _Precision
    out: Annotated[FilePath | None, _output("PATH", "A .csv or .parquet file.")]
    keep_rows: Annotated[bool, Keyword(True)]
    progress: _Progress
