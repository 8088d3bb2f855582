"""The plot of a sweep."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxsum._figures import style
from jaxsum._figures.saving import saved
from jaxsum._workflows.sweep.summary import SweepResult

_MOST_PANELS = 6
_MODEL = ("scheme", "beamformer")


def plot_sweep(result: SweepResult, path: str | os.PathLike[str] | None = None) -> Figure:
    """Draw a sweep's mean rates against what it swept, or else their spread over the scenarios.

    Args:
        result: What `sweep` returned.
        path: If given, a .png, .pdf or .svg file to write.

    Example:
        >>> import jaxsum
        >>> result = jaxsum.sweep(drops=100, snr_db="0:30:10", scheme="mus", beamformer="zf")
        >>> jaxsum.plot_sweep(result).axes[0].get_xlabel()
        'Transmit SNR (dB)'
    """
    legend_columns = len(result.summary["scheme"].unique())
    if "antennas" in result.summary.column_names:
        figure = _against_sizes(result)
        legend_columns = max(legend_columns, len(result.summary["antennas"].unique()))
    elif result.quantiles is not None:
        figure = _distributions(result, result.quantiles)
    elif result.best_alpha or not _varies(result.summary, "alpha"):
        figure = _against_level(result)
    else:
        figure = _against_alpha(result)
    style.add_title(
        figure, result.source, f"{result.scenarios:,} scenarios of {result.users:,} users"
    )
    style.add_legend(figure, min(legend_columns, 3 * len(figure.axes)))
    return saved(figure, path)


def _varies(table: pa.Table, name: str) -> bool:
    return name in table.column_names and len(table[name].unique()) > 1


def _lines(table: pa.Table, *apart: str) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """A look and columns for each model, and for each value of the columns `apart` that vary."""
    names = [name for name in apart if _varies(table, name)]
    models, kinds = (
        [key for key, _ in style.groups(table, *keys)] for keys in (_MODEL, names or _MODEL)
    )
    for key, columns in style.groups(table, *_MODEL, *names):
        points = len(columns["scheme"])
        look = style.model_style(key[:2], points)
        if names:
            parts = [
                style.SETTING_LABELS[name].format(value)
                for name, value in zip(names, key[2:], strict=True)
            ]
            label = ", ".join(parts + [look["label"]] * (len(models) > 1))
            look = style.line_style(kinds.index(key[2:]), models.index(key[:2]), points)
            look["label"] = label
        yield look, columns


def _mean_rate(columns: dict[str, np.ndarray]) -> np.ndarray:
    exact = columns["sum_rate"]
    return np.where(np.isnan(exact), columns.get("simulated_rate", exact), exact)


def _distributions(result: SweepResult, quantiles: pa.Table) -> Figure:
    figure, panels = style.new_figure(1, 1 + result.best_alpha)
    labels = {"rate": style.RATE_LABEL, "alpha": "Best threshold α*"}
    for axes, (name, label) in zip(panels, labels.items(), strict=False):
        for model, columns in style.groups(quantiles, "scheme", "beamformer"):
            look = style.model_style(model, len(columns[name]))
            axes.plot(columns[name], columns["quantile"], **look)
        axes.set(xlabel=label, ylabel="Fraction of scenarios below")
    return figure


def _against_level(result: SweepResult) -> Figure:
    """Against the SNR, or if there is only one, against the estimation error."""
    by_snr = _varies(result.summary, "snr_db")
    across, name = (
        ("snr_db", style.SNR_LABEL) if by_snr else ("csi_error_db", "Estimation error (dB)")
    )
    figure, panels = style.new_figure(1, 1 + result.best_alpha)
    for look, columns in _lines(result.summary, *["csi_error_db"] * by_snr):
        order = np.argsort(columns[across])
        for axes, values in zip(panels, (_mean_rate(columns), columns["alpha"]), strict=False):
            axes.plot(columns[across][order], values[order], **look)
    labels = "Mean sum rate (bit/s/Hz)", "Mean best threshold α*"
    for axes, label in zip(panels, labels, strict=False):
        axes.set(xlabel=name, ylabel=label)
    return figure


def _some_snrs(result: SweepResult, most: int) -> np.ndarray:
    snrs = np.unique(result.summary["snr_db"].to_numpy())
    return np.asarray(snrs[np.linspace(0, len(snrs) - 1, min(len(snrs), most)).round().astype(int)])


def _against_sizes(result: SweepResult) -> Figure:
    """The rate and its α against the users served, with a line for each array and a row an SNR."""
    summary, snrs = result.summary, _some_snrs(result, _MOST_PANELS // 2)
    by_users = len(summary["max_users"].unique()) > 1
    across, label = ("max_users", "Most users served") if by_users else ("antennas", "Antennas")
    if not by_users and _varies(summary, "dimensions"):
        across, label = "dimensions", "Dimensions"
    apart = [name for name in ("antennas", "dimensions") if name != across]
    figure, panels = style.new_figure(len(snrs), 2)
    for snr_db, row in zip(snrs, zip(panels[::2], panels[1::2], strict=True), strict=True):
        own = summary.filter(pa.array(summary["snr_db"].to_numpy() == snr_db))
        for look, columns in _lines(own, *apart, "csi_error_db"):
            rates, sizes = _mean_rate(columns), np.unique(columns[across])
            best = [np.where(columns[across] == size, rates, -1).argmax() for size in sizes]
            look["markevery"] = None
            for axes, values in zip(row, (rates, columns["alpha"]), strict=True):
                axes.plot(sizes, values[best], **look)
        alpha_label = "Mean best threshold α*" if result.best_alpha else "Best of the given α"
        for axes, name in zip(row, ("Mean sum rate (bit/s/Hz)", alpha_label), strict=True):
            axes.set(xlabel=label, ylabel=name)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.set_title(f"Transmit SNR {snr_db:g} dB, before path loss", fontsize=10)
    return figure


def _against_alpha(result: SweepResult) -> Figure:
    """A panel for each SNR, or for a few spread evenly among many."""
    snrs = _some_snrs(result, _MOST_PANELS)
    rows = 1 + (len(snrs) > 3)
    figure, panels = style.new_figure(rows, -(-len(snrs) // rows))
    for spare in panels[len(snrs) :]:
        spare.remove()
    for axes, snr_db in zip(panels, snrs, strict=False):
        panel = result.summary.filter(pa.array(result.summary["snr_db"].to_numpy() == snr_db))
        for look, columns in _lines(panel, "csi_error_db"):
            own = np.argsort(columns["alpha"])
            axes.plot(columns["alpha"][own], _mean_rate(columns)[own], **look)
        axes.set(xlabel=style.ALPHA_LABEL, ylabel="Mean sum rate (bit/s/Hz)")
        axes.set_title(f"SNR {snr_db:g} dB", fontsize=10)
    return figure
