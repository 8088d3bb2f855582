"""The commands' summaries, as text."""

import math
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxsum._cli.console import printable, say
from jaxsum._model.choices import MAX_ANTENNAS
from jaxsum._workflows.sweep.summary import SweepResult

if TYPE_CHECKING:
    from jaxsum._workflows.compare import Comparison
    from jaxsum._workflows.network.summary import NetworkResult

_MOST_ROWS = 200
_FEW_CELLS, _MOST_SETTINGS = 3, 57
_SWEPT = {
    "array": ("array", "{}"),
    "ports": ("ports", "{:d}"),
    "spacing_m": ("spacing m", "{:g}"),
    "carrier_ghz": ("GHz", "{:g}"),
    "tilt_deg": ("tilt", "{:g}"),
    "height_m": ("height m", "{:g}"),
    "load": ("load", "{:g}"),
    "p0_dbm": ("P0 dBm", "{:g}"),
    "compensation": ("compensation", "{:g}"),
    "handset_dbm": ("handset dBm", "{:g}"),
}
_OF_THE_UPLINK = {
    "power_dbm": ("handsets' dBm", "{:.1f}"),
    "at_full_power": ("at full power", "{:.0%}"),
    "rise_db": ("rise dB", "{:.1f}"),
}
_COLUMNS = {
    "scheme": ("scheme", "{}"),
    "beamformer": ("beamformer", "{}"),
    "antennas": ("antennas", "{:d}"),
    "dimensions": ("dimensions", "{:d}"),
    "max_users": ("max users", "{:d}"),
    "csi_error_db": ("error dB", "{:g}"),
    "tx_dbm": ("dBm", "{:g}"),
    "snr_db": ("SNR dB", "{:g}"),
    "alpha": ("alpha", "{:.4f}"),
    "sum_rate": ("sum rate", "{:#.6g}"),
    "sum_rate_mbps": ("Mbit/s", "{:#.4g}"),
    "simulated_rate": ("simulated", "{:#.6g}"),
    "simulated_stderr": ("stderr", "{:.2g}"),
    "difference": ("exact is off by", "{:+.1%}"),
    "rate_std": ("std dev", "{:#.3g}"),
    "jain_index": ("Jain", "{:.3f}"),
    "best": ("", "{}"),
}
_LEAD_COLUMNS = {"lead": ("lead", "{:+#.3g}"), "lead_stderr": ("stderr", "{:.2g}")}
_METHOD_COLUMNS = {
    "method": ("method", "{}"),
    **{name: _COLUMNS[name] for name in ("snr_db", "alpha", "sum_rate")},
    "stderr": ("stderr", "{:.2g}"),
    **_LEAD_COLUMNS,
    "share": ("of capacity", "{:.1%}"),
    "seconds": ("seconds", "{:.3g}"),
}
_THRESHOLD_COLUMNS = {
    "best_alpha": ("best alpha", "{:.2f}"),
    "best_rate": ("its rate", "{:#.4g}"),
    "best_stderr": ("stderr", "{:.2g}"),
    "loss": ("--alpha loses", "{:.1%}"),
    "loss_stderr": ("stderr", "{:.1%}"),
    "exact_alpha": ("exact alpha", "{:.2f}"),
    "exact_rate": ("exact rate", "{:#.4g}"),
    "rate_at_exact_alpha": ("true rate", "{:#.4g}"),
    "exact_error": ("off by", "{:+.1%}"),
    "exact_loss": ("exact alpha loses", "{:.1%}"),
}
_CELL_COLUMNS = {
    "cell": ("cell", "{}"),
    "users": ("users", "{:.4g}"),
    "cell_alpha": ("best alpha", "{:.4f}"),
    "cell_rate": ("sum rate", "{:#.6g}"),
    "cell_rate_mbps": ("Mbit/s", "{:#.4g}"),
    "simulated_cell_rate": ("simulated", "{:#.6g}"),
    **_OF_THE_UPLINK,
}
_NETWORK_COLUMNS = {
    **{name: _COLUMNS[name] for name in list(_COLUMNS)[: list(_COLUMNS).index("sum_rate")]},
    "figure": ("", "{}"),
    "rate": ("rate", "{:#.4g}"),
    "stderr": ("stderr", "{:.2g}"),
    "rate_mbps": ("Mbit/s", "{:#.4g}"),
    "simulated_rate": ("simulated", "{:#.4g}"),
    "simulated_stderr": ("stderr", "{:.2g}"),
    "difference": _COLUMNS["difference"],
    **_OF_THE_UPLINK,
}

_TRAFFIC_COLUMNS = {
    "traffic_mbps": ("traffic", "{:g}"),
    "load": ("load", "{:.1%}"),
    "throughput_5_mbps": ("5% user", "{:.1f}"),
    "throughput_median_mbps": ("median", "{:.1f}"),
    "throughput_mean_mbps": ("mean", "{:.1f}"),
    "stderr_mbps": ("stderr", "{:.2g}"),
    "blocked": ("blocked", "{:.1%}"),
    "carried_mbps": ("carried", "{:#.4g}"),
    "draw": ("of full draw", "{:.1%}"),
    "watts": ("W", "{:,.0f}"),
    "kbit_a_joule": ("kbit/J", "{:#.4g}"),
}
_FILE_COLUMNS = {
    "file_5_mbps": ("5% file", "{:.1f}"),
    "file_mean_mbps": ("mean file", "{:.1f}"),
    "difference": ("exact mean is off by", "{:+.1%}"),
}


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def print_sweep(result: SweepResult) -> None:
    """What was read, what it ran on, and the mean of each setting."""
    say(
        f"{result.source}: {_counted(result.scenarios, 'scenario')} of "
        f"{_counted(result.users, 'user')} as {result.values}, "
        f"{_counted(result.absent_users, 'absent user')}. Device: {result.device}"
    )
    _print_notes(result.notes)
    rows = result.summary.to_pylist()
    if "antennas" in rows[0]:
        _mark_the_best(rows)
    levels = {
        name: (f"users > {name[9:-2]} dB", "{:.4f}")
        for name in rows[0]
        if name.startswith("coverage_")
    }
    best = {"alpha": ("best alpha", "{:.4f}")} if result.best_alpha else {}
    for row in rows if "simulated_rate" in rows[0] else ():
        is_known = row["sum_rate"] is not None and row["simulated_rate"] > 0
        row["difference"] = row["sum_rate"] / row["simulated_rate"] - 1 if is_known else None
    _print_table(rows, _COLUMNS | best | levels)
    say("Means over the scenarios. Rates are in bit/s/Hz.")
    if "best" in rows[0]:
        say("* has the highest rate for its antennas and SNR.")


def print_network(result: "NetworkResult") -> None:
    """The whole network's figures, its worst and best cells, and what was read."""
    each = dict(result.carriers) or {0.0: result}
    carriers = f" on {len(each)} carriers" * bool(result.carriers)
    say(
        f"{result.source}: {_counted(result.drops, 'drop')} of {_counted(result.users, 'user')} in "
        f"{_counted(result.cells, 'cell')}{carriers} as {result.values}. Device: {result.device}"
    )
    overview = result.overview.to_pylist()
    for row in overview if result.carriers else ():
        row["carrier"] = "all" if row["carrier_mhz"] is None else f"{row['carrier_mhz']:g} MHz"
    swept = {name: _SWEPT[name] for name in result._swept}
    whose = {"carrier": ("carrier", "{}")} | swept
    if result._has_traffic:
        return _print_traffic(result, overview, whose)
    if swept and "simulated_rate" not in overview[0]:
        _print_side_by_side(overview, whose)
    else:
        _print_table(overview, whose | _NETWORK_COLUMNS)
    if result.paired is not None:
        say("Each scheduler's lead over your first policy, on the same channels:")
        carrier = {"carrier_mhz": ("MHz", "{:g}")} | swept
        _print_table(result.paired.to_pylist(), carrier | _NETWORK_COLUMNS | _LEAD_COLUMNS)
    for mhz, own in () if swept else each.items():
        _print_cells(own, f" at {mhz:g} MHz" * bool(mhz))
        _print_tuning(own)
    _print_notes(result.notes)
    say("Rates are in bit/s/Hz. Cells' figures are means over the drops, and so are the errors.")


def _print_side_by_side(overview: list[dict[str, Any]], whose: dict[str, tuple[str, str]]) -> None:
    """One line for each deployment and setting, with a column for each figure."""
    rows: list[dict[str, Any]] = []
    for row in overview:
        rows += [row] * (row["figure"] == overview[0]["figure"])
        rows[-1][row["figure"]] = row["rate"]
    figures = {name: (name, "{:#.4g}") for name in ("5% user", "median user", "95% user")}
    known = whose | _NETWORK_COLUMNS | {"rate": ("mean cell", "{:#.4g}")} | figures
    del known["figure"]
    _print_table([dict.fromkeys(figures) | row for row in rows], known)


def _print_traffic(
    result: "NetworkResult", overview: list[dict[str, Any]], whose: dict[str, tuple[str, str]]
) -> None:
    settings = whose | {
        name: own
        for name, own in _COLUMNS.items()
        if name in _NETWORK_COLUMNS and name != "difference"
    }
    _print_table(overview, settings | _TRAFFIC_COLUMNS)
    if "files" in overview[0]:
        say("Simulated on the channels, with each file's own throughput:")
        simulated = {f"simulated_{name}": own for name, own in _TRAFFIC_COLUMNS.items()}
        _print_table(
            overview,
            settings
            | {"traffic_mbps": _TRAFFIC_COLUMNS["traffic_mbps"]}
            | simulated
            | _FILE_COLUMNS,
        )
    for mhz, own in (dict(result.carriers) or {0.0: result}).items():
        if own.most_traffic_mbps is not None:
            carrier = f" at {mhz:g} MHz" * bool(mhz)
            most = f"{own.most_traffic_mbps:g} Mbit/s a cell"
            say(f"The 5% user gets the target up to {most}{carrier}.")
        _print_tuning(own)
    _print_notes(result.notes)
    say("Traffic and throughputs are in Mbit/s. All are means over the cells and the drops.")


def _print_cells(result: "NetworkResult", carrier: str) -> None:
    """Print one carrier's cells: all of a few, or else the worst and the best that count."""
    rows, cells = result.summary.to_pylist(), int(result._source.is_counted.sum())
    if cells < result.cells:
        rows = [row for row in rows if not row["is_outer"]]
    for row in rows:
        row["cell"] = row.get("cell_name") or row["cell"]
        if not result.best_alpha:
            del row["cell_alpha"]
    if cells > 4 * _FEW_CELLS:
        say(f"The worst and the best {_FEW_CELLS} cells{carrier}. --cells-out writes all:")
        by_setting = (rows[i : i + cells] for i in range(0, len(rows), cells))
        ranked = (sorted(cells, key=lambda row: row["cell_rate"]) for cells in by_setting)
        rows = [row for cells in ranked for row in (*cells[:_FEW_CELLS], *cells[-_FEW_CELLS:])]
    elif carrier:
        say(f"The cells{carrier}:")
    _print_table(rows, _COLUMNS | _CELL_COLUMNS)


def _print_tuning(result: "NetworkResult") -> None:
    if (tuning := result.tuning) is None or result.settings is None:
        return
    if result.cells <= _MOST_SETTINGS:
        rows = [
            row | {"cell": row.get("cell_name") or row["cell"]}
            for row in result.settings.to_pylist()
        ]
        shown = {
            name: (name, "{:.3g}")
            for name in (
                "tilt_deg",
                "power_dbm",
                "backoff_db",
                "bias_db",
                "p0_dbm",
                "compensation",
                "alpha",
            )
        }
        _print_table(rows, {"cell": _CELL_COLUMNS["cell"]} | shown)
    drops, users = tuning.rates_after.shape
    whose = "the users'" if users == result.users else "in and around the district, the users'"
    say(
        f"Tuned. On {drops} unseen drops, {whose} generalised mean rate went from "
        f"{tuning.before:#.4g} ± {tuning.before_stderr:.2g} to {tuning.after:#.4g} ± "
        f"{tuning.after_stderr:.2g}: {tuning.gain:+.1%} ± {tuning.gain_stderr:.1%}."
    )
    if (gain := result.simulated_gain) is not None:
        stderr = "" if math.isnan(gain.stderr) else f" ± {gain.stderr:.1%}"
        say(f"Simulated on the channels, the gain is {gain.mean:+.1%}{stderr}.")


def print_compare(result: "Comparison") -> None:
    """Each method's mean rate at each SNR."""
    draws, users, antennas = map(_counted, result.shape, ("draw", "user", "antenna"))
    say(f"{result.source}: {draws} of {users} and {antennas}. Device: {result.device}")
    _print_notes(result.notes)
    rows = sorted(result.summary.to_pylist(), key=lambda row: row["snr_db"])
    _print_table(rows, _METHOD_COLUMNS)
    say("Means over the draws, in bit/s/Hz. Seconds are for all draws at one α, once compiled.")
    if result.against is not None:
        say(f"A lead is over {result.against}, on the same draws.")
    if result.dimensions is not None:
        fitted = min(round(result.dimensions), MAX_ANTENNAS)
        say(f"The channels fill D = {result.dimensions:.1f} dimensions.")
        flags = f"--antennas {result.shape[2]} --dimensions {fitted}"
        if result.layer_gains is not None:
            gains = ",".join(f"{gain:.3g}" for gain in result.layer_gains)
            say(f"The gains of each user's layers are {gains}.")
            flags += f" --layer-gains {gains}"
        say(f"To sweep such cells, pass {flags}")
        say("With --scenario, add --rows 1 if these antennas are single elements.")
    if tuned := [row for row in rows if row["best_alpha"] is not None]:
        filled = {
            name: column
            for name, column in _THRESHOLD_COLUMNS.items()
            if any(row[name] is not None for row in tuned)
        }
        _print_table(tuned, {name: _METHOD_COLUMNS[name] for name in ("method", "snr_db")} | filled)
        say("The best α is chosen on half of the draws. Its rate and all losses are on the rest.")


def _print_notes(notes: tuple[str, ...]) -> None:
    for note in notes:
        say(f"Note: {note}")


def _print_table(rows: list[dict[str, Any]], known: dict[str, tuple[str, str]]) -> None:
    columns = {name: column for name, column in known.items() if name in rows[0]}
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for title, form in columns.values():
        table.add_column(title, justify="left" if form == "{}" else "right", no_wrap=True)
    for row in rows[:_MOST_ROWS]:
        cells = (
            "-" if row[name] is None else columns[name][1].format(row[name]) for name in columns
        )
        table.add_row(*(Text(printable(cell)) for cell in cells))
    # A narrow terminal should wrap lines, and never cut digits.
    Console(width=10_000, highlight=False).print(table)
    if (hidden := len(rows) - _MOST_ROWS) > 0:
        say(f"{_counted(hidden, 'more row')} not shown: see --out and --plot.")


def _mark_the_best(rows: list[dict[str, Any]]) -> None:
    def rate(row: dict[str, Any]) -> float:
        return float(row["simulated_rate"] if row["sum_rate"] is None else row["sum_rate"])

    def cell(row: dict[str, Any]) -> tuple[Any, ...]:
        return row["antennas"], row.get("dimensions"), row["snr_db"], row.get("csi_error_db")

    best: dict[tuple[Any, ...], dict[str, Any]] = {}
    for row in rows:
        best[cell(row)] = max(best.get(cell(row), row), row, key=rate)
    for row in rows:
        row["best"] = "*" * (row is best[cell(row)])
