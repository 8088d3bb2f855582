"""One look for every figure. Lines differ in dashes and markers, so they survive grey print."""

import os
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.figure import Figure

RATE_LABEL = "Ergodic sum rate (bit/s/Hz)"
SNR_LABEL = "Transmit SNR (dB)"
ALPHA_LABEL = "Threshold α"
SWEPT_LABELS = {
    "spacing_m": ("Spacing of the sites (m)", "{:g} m apart"),
    "carrier_ghz": ("Carrier (GHz)", "{:g} GHz"),
    "tilt_deg": ("Tilt (°)", "tilt {:g}°"),
    "height_m": ("Height (m)", "{:g} m high"),
    "load": ("The neighbours' load", "load {:g}"),
    "p0_dbm": ("P0 (dBm)", "P0 {:g} dBm"),
    "compensation": ("Compensation", "compensation {:g}"),
    "handset_dbm": ("A handset's highest power (dBm)", "handsets {:g} dBm"),
    "tx_dbm": ("Transmit power (dBm)", "{:g} dBm"),
    "array": ("Array", "{}"),
    "ports": ("Ports", "{} ports"),
}
"""The flags that a network sweeps: each one's axis, and its part of a line's label."""
SETTING_LABELS = {
    "scheme": "{}",
    "beamformer": "{}",
    "antennas": "{} antennas",
    "dimensions": "{} dimensions",
    "max_users": "up to {} served",
    "csi_error_db": "error {:g} dB",
    "snr_db": "SNR {:g} dB",
    "alpha": "α = {:g}",
}

COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
DASHES = ("-", "--", ":", "-.")
_SCHEMES = ("mus", "cus", "rus", "weighted", "sus", "exhaustive", "greedy")
_BEAMFORMERS = ("zf", "mrt", "rzf")


def groups(table: pa.Table, *keys: str) -> Iterator[tuple[tuple[Any, ...], dict[str, np.ndarray]]]:
    """Each line of a figure: the values of its `keys`, and its columns, with NaN for null."""
    columns = {name: table[name].to_numpy() for name in table.column_names}
    for key in dict.fromkeys(zip(*(columns[name] for name in keys), strict=True)):
        own = np.all(
            [columns[name] == value for name, value in zip(keys, key, strict=True)], axis=0
        )
        yield key, {name: values[own] for name, values in columns.items()}


def new_figure(rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure that pyplot does not know of, so that no backend or global style is touched."""
    figure = Figure((1.2 + 4.2 * columns, 0.9 + 3.1 * rows), dpi=200, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        axes.grid(color="0.9", linewidth=0.6)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def line_style(kind: int, dashes: int = 0, points: int = 1) -> dict[str, Any]:
    """The colour and marker of a `kind`, for a line through this many `points`."""
    every = max(1, points // 9)
    return {
        "color": COLOURS[kind % len(COLOURS)],
        "marker": MARKERS[kind % len(MARKERS)],
        "linestyle": DASHES[dashes % len(DASHES)],
        "markerfacecolor": "white" if dashes else COLOURS[kind % len(COLOURS)],
        "markevery": ((kind * every // 3) % every, every),
        "markersize": 4.5,
        "linewidth": 1.3,
    }


def model_style(model: Sequence[str], points: int) -> dict[str, Any]:
    """A marker for the scheme, dashes for the beamformer, and a label for both."""
    scheme, beamformer = model
    if scheme not in _SCHEMES:  # A caller's own policy, whose name stays as it is.
        look = line_style(zlib.crc32(scheme.encode()), len(_BEAMFORMERS), points)
        return look | {"label": scheme.replace("$", r"\$")}
    name = scheme.upper() if len(scheme) == 3 else scheme.capitalize()
    style = line_style(_SCHEMES.index(scheme), _BEAMFORMERS.index(beamformer), points)
    return style | {"label": f"{name}, {beamformer.upper()}"}


def add_title(figure: Figure, source: str, what: str) -> None:
    """Name the input, whose name is never taken as mathematics."""
    name = "".join(c for c in os.path.basename(source)[:60] if c.isprintable())
    figure.suptitle(f"{name}: {what}", parse_math=False, fontsize=11)


def add_legend(figure: Figure, columns: int) -> None:
    """Below the panels, where it can cover no data."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(
        handles=list(entries.values()),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        handlelength=3,
        fontsize=9,
    )
