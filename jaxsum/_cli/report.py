"""The summary of a sweep, as text."""

from rich import box
from rich.console import Console
from rich.table import Table

from jaxsum._cli.console import say
from jaxsum._sweep.summary import SweepResult

_MOST_ROWS = 200
_COLUMNS = {
    "scheme": ("scheme", "{}"),
    "beamformer": ("beamformer", "{}"),
    "snr_db": ("SNR dB", "{:g}"),
    "alpha": ("alpha", "{:.4f}"),
    "sum_rate": ("sum rate", "{:#.6g}"),
    "simulated_rate": ("simulated", "{:#.6g}"),
    "simulated_stderr": ("stderr", "{:.2g}"),
    "rate_std": ("std dev", "{:#.3g}"),
    "jain_index": ("Jain", "{:.3f}"),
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
    columns = {name: x for name, x in _COLUMNS.items() if name in result.summary.column_names}
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name, (title, form) in columns.items():
        title = "best alpha" if name == "alpha" and result.best_alpha else title
        table.add_column(title, justify="left" if form == "{}" else "right", no_wrap=True)
    for row in result.summary.slice(0, _MOST_ROWS).to_pylist():
        table.add_row(*("-" if row[x] is None else columns[x][1].format(row[x]) for x in columns))
    # A narrow terminal should wrap lines, and never cut digits.
    Console(width=200, highlight=False).print(table)
    if (hidden := len(result.summary) - _MOST_ROWS) > 0:
        say(f"{_counted(hidden, 'more setting')} not shown: see --out and --plot.")
    say("Means over the scenarios. Rates are in bit/s/Hz.")
