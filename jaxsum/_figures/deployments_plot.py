"""The plot of a sweep over deployments: the cell's rate and the users', against one flag."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsum._figures import style
from jaxsum._workflows.network.summary import NetworkResult

_OF_FULL_BUFFERS = {
    "mean cell": "The mean cell (bit/s/Hz)",
    "median user": "The median user (bit/s/Hz)",
    "5% user": "The 5% user (bit/s/Hz)",
}
_OF_TRAFFIC = {
    "load": "Load",
    "throughput_mean_mbps": "Mean throughput (Mbit/s)",
    "throughput_5_mbps": "The 5% user (Mbit/s)",
}
_OF_POWER_CONTROL = ("p0_dbm", "compensation")
_MOST_LABELS = 24
_LABEL_SIZE = (0.13, 0.06)  # As shares of a panel's width and height.


def swept_axis(result: NetworkResult) -> str | None:
    """The swept column with the most values, unless there is none or the traffic has as many."""
    table = result.overview
    names = [x for x in (*result._swept, "tx_dbm", "traffic_mbps") if x in table.column_names]
    counts = {name: len(table[name].unique()) for name in names}
    longest = max(counts, key=lambda x: (counts[x], x == "traffic_mbps"), default=None)
    return None if longest == "traffic_mbps" else longest


def by_setting(
    table: pa.Table, swept: Sequence[str], along: str | None = None
) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """Each line's label and columns. A line runs `along` one column."""
    forms = {name: style.SWEPT_LABELS[name][1] for name in swept} | style.SETTING_LABELS
    forms |= {"traffic_mbps": "{:g} Mbit/s"} if along else {}
    # These follow from the swept ones, and would cut a line in two.
    implied = {"tx_dbm": ["snr_db"], "handset_dbm": ["snr_db"], "array": ["ports"]}
    left_out = {along, *implied.get(along or "", ()), *["dimensions"] * bool(swept)}
    names = [name for name in forms if name in table.column_names and name not in left_out]
    shown = [name for name in names if len(table[name].unique()) > 1] or ["scheme", "beamformer"]
    for key, columns in style.groups(table, *shown):
        parts = zip(shown, key, strict=True)
        yield ", ".join(forms[name].format(value) for name, value in parts), columns


def plot_deployments(result: NetworkResult, along: str) -> Figure:
    """A row of panels for each carrier. Crosses mark any simulation."""
    each = dict(result.carriers) or {0.0: result}
    figure, panels = style.new_figure(len(each), 3)
    for row, (mhz, own) in enumerate(each.items()):
        table, three = own.overview, panels[3 * row : 3 * row + 3]
        table = table if along == "array" else table.sort_by(along)
        labels = _OF_TRAFFIC if own._has_traffic else _OF_FULL_BUFFERS
        for axes, (name, label) in zip(three, labels.items(), strict=True):
            rows = table if own._has_traffic else table.filter(pc.equal(table["figure"], name))
            _draw_lines(axes, rows, own._swept, along, name if own._has_traffic else "rate")
            axes.set(xlabel=style.SWEPT_LABELS[along][0], ylabel=label)
        if along in _OF_POWER_CONTROL:
            _draw_trade_off(three[1], table, own._swept, along)
        three[0].set_title(f"{mhz:g} MHz" * bool(mhz), fontsize=10)
    style.add_title(figure, result.source, f"{result.users:,} users in {result.cells:,} cells")
    style.add_legend(figure, 3)
    return figure


def _draw_lines(axes: Axes, table: pa.Table, swept: Sequence[str], along: str, name: str) -> None:
    for kind, (label, columns) in enumerate(by_setting(table, swept, along)):
        look = style.line_style(kind, kind // len(style.COLOURS), len(columns[along]))
        axes.plot(columns[along], columns[name], label=label * (kind < _MOST_LABELS), **look)
        if (simulated := columns.get(f"simulated_{name}")) is not None:
            axes.plot(columns[along], simulated, "x", color=look["color"], label="Simulated")


def _draw_trade_off(axes: Axes, table: pa.Table, swept: Sequence[str], along: str) -> None:
    """In place of the median: what the cell gains as power control moves, and the 5% user loses."""
    axes.clear()
    axes.grid(color="0.9", linewidth=0.6)
    points: list[tuple[float, ...]] = []
    for kind, (_, columns) in enumerate(by_setting(table, swept, along)):
        cell, edge = (columns["figure"] == name for name in ("mean cell", "5% user"))
        x, y = columns["rate"][cell], columns["rate"][edge]
        axes.plot(x, y, **style.line_style(kind, kind // len(style.COLOURS), len(x)))
        points += zip(columns[along][cell], x, y, strict=True)
    labelled: list[np.ndarray] = []
    for value, cell_rate, edge_rate in points:
        point = cell_rate, edge_rate
        place = np.divide(point, [np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())])
        if all((abs(place - other) > _LABEL_SIZE).any() for other in labelled):
            labelled.append(place)
            axes.annotate(f"{value:g}", point, (4, 4), textcoords="offset points", fontsize=8)
    axes.set(xlabel=_OF_FULL_BUFFERS["mean cell"], ylabel=_OF_FULL_BUFFERS["5% user"])
