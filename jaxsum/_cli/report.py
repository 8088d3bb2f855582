"""The summary of a sweep, as text."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from jaxsum._cli.console import say
from jaxsum._sweep.summary import SweepResult

_MOST_ROWS = 200
_COLUMNS = {
    "scheme": ("scheme", "{}"),
    "beamformer": ("beamformer", "{}"),
    "antennas": ("antennas", "{:d}"),
    "max_users": ("max users", "{:d}"),
    "snr_db": ("SNR dB", "{:g}"),
    "alpha": ("alpha", "{:.4f}"),
    "sum_rate": ("sum rate", "{:#.6g}"),
    "simulated_rate": ("simulated", "{:#.6g}"),
    "simulated_stderr": ("stderr", "{:.2g}"),
    "rate_std": ("std dev", "{:#.3g}"),
    "jain_index": ("Jain", "{:.3f}"),
    "best": ("", "{}"),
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
    for note in result.notes:
        say(f"Note: {note}")
    rows = result.summary.to_pylist()
    if "antennas" in rows[0]:
        _mark_the_best(rows)
    columns = {name: x for name, x in _COLUMNS.items() if name in rows[0]}
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name, (title, form) in columns.items():
        title = "best alpha" if name == "alpha" and result.best_alpha else title
        table.add_column(title, justify="left" if form == "{}" else "right", no_wrap=True)
    for row in rows[:_MOST_ROWS]:
        table.add_row(*("-" if row[x] is None else columns[x][1].format(row[x]) for x in columns))
    # A narrow terminal should wrap lines, and never cut digits.
    Console(width=200, highlight=False).print(table)
    if (hidden := len(result.summary) - _MOST_ROWS) > 0:
        say(f"{_counted(hidden, 'more setting')} not shown: see --out and --plot.")
    say("Means over the scenarios. Rates are in bit/s/Hz.")
    if "best" in columns:
        say("* has the highest rate for its antennas and SNR.")


def _mark_the_best(rows: list[dict[str, Any]]) -> None:
    def rate(row: dict[str, Any]) -> float:
        return float(row["simulated_rate"] if row["sum_rate"] is None else row["sum_rate"])

    best: dict[tuple[int, float], dict[str, Any]] = {}
    for row in rows:
        key = row["antennas"], row["snr_db"]
        best[key] = max(best.get(key, row), row, key=rate)
    for row in rows:
        row["best"] = "*" * (row is best[row["antennas"], row["snr_db"]])
