"""The paper's seven figures."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure

from jaxsum._figures import style
from jaxsum._figures.paper_numbers import all_tables
from jaxsum._figures.saving import saved
from jaxsum._figures.style import groups
from jaxsum._runner.tables import table_file

_BEST_ALPHA = "Best threshold α*"


def paper_figures(folder: str | os.PathLike[str]) -> list[Path]:
    """Draw the paper's seven figures into `folder`, as PNG, each with its numbers as CSV.

    This is `jaxsum figures`. It returns the pictures' paths, in the paper's order.
    """
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out {folder} is a file: name a folder")
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for number, (name, table) in enumerate(all_tables().items(), 1):
        paths.append(folder / f"figure{number}_{name}.png")
        with table_file(paths[-1].with_suffix(".csv")) as append:
            append(table)
        saved(_DRAWINGS[name](table), paths[-1])
    return paths


def _components(table: pa.Table) -> Figure:
    figure, (axes,) = style.new_figure()
    labels = {"first": r"$(1-\lambda)\,R_{M1}$", "second": r"$(1-\lambda)\,R_{M2}$"}
    for kind, (name, label) in enumerate(labels.items(), 1):
        for (beamformer,), rows in groups(table, "beamformer"):
            look = style.line_style(kind, beamformer == "mrt", len(rows[name]))
            axes.plot(rows["alpha"], rows[name], label=f"{label}, {beamformer.upper()}", **look)
    look = style.line_style(0, 0, len(rows["single"]))
    axes.plot(rows["alpha"], rows["single"], label=r"$\lambda\,R_S$, both", **look)
    axes.set(xlabel=style.ALPHA_LABEL, ylabel="Part of the sum rate (bit/s/Hz)")
    return _finish(figure, "MUS, 10 users, 20 dB")


def _rate_against_alpha(table: pa.Table) -> Figure:
    figure, (axes,) = style.new_figure()
    kinds = table["snr_db"].unique().to_pylist()
    for (snr_db, beamformer), rows in sorted(
        groups(table, "snr_db", "beamformer"), key=lambda group: group[0]
    ):
        # The markers are the simulation, and the line through them is exact.
        look = style.line_style(kinds.index(snr_db), beamformer == "mrt")
        look["markevery"] = np.isfinite(rows["simulated_rate"])
        axes.plot(rows["alpha"], rows["sum_rate"], color=look["color"], linestyle=look["linestyle"])
        axes.plot(
            rows["alpha"],
            rows["simulated_rate"],
            **look,
            label=f"{snr_db:g} dB, {beamformer.upper()}",
        )
    axes.set(xlabel=style.ALPHA_LABEL, ylabel=style.RATE_LABEL)
    return _finish(figure, "MUS, 10 users. Lines are exact, markers simulated")


def _by_model(
    across: str, up: str, labels: tuple[str, str], title: str
) -> Callable[[pa.Table], Figure]:
    def draw(table: pa.Table) -> Figure:
        figure, (axes,) = style.new_figure()
        for model, rows in groups(table, "scheme", "beamformer"):
            axes.plot(rows[across], rows[up], **style.model_style(model, len(rows[up])))
        axes.set(xlabel=labels[0], ylabel=labels[1])
        return _finish(figure, title)

    return draw


def _rate_against_snr(table: pa.Table) -> Figure:
    figure, panels = style.new_figure(1, 2)
    panels[1].sharey(panels[0])
    for model, rows in groups(table, "scheme", "beamformer"):
        axes = panels[model[1] == "zf"]
        axes.plot(rows["snr_db"], rows["sum_rate"], **style.model_style(model, len(rows["snr_db"])))
        axes.set(xlabel=style.SNR_LABEL, ylabel=style.RATE_LABEL)
    return _finish(figure, "10 users, at α*. Left: MRT. Right: ZF", columns=4)


def _strongest_and_weakest(table: pa.Table) -> Figure:
    figure, (axes,) = style.new_figure()
    for (scheme,), rows in groups(table, "scheme"):
        for user, like in (("strongest", "zf"), ("weakest", "mrt")):
            look = style.model_style((scheme, like), len(rows[user]))
            axes.semilogy(
                rows["snr_db"], rows[user], **look | {"label": f"{scheme.upper()}, {user}"}
            )
    axes.set(xlabel=style.SNR_LABEL, ylabel="User's ergodic rate (bit/s/Hz)")
    axes.set_ylim(1e-4, 20)  # Where MUS serves one user, the weakest gets about 1e-9.
    return _finish(figure, "ZF, 10 users, at α*")


def _cost_of_equal_gains(table: pa.Table) -> Figure:
    figure, (rates, losses) = style.new_figure(1, 2)
    for model, rows in groups(table, "scheme", "beamformer"):
        look = style.model_style(model, len(rows["snr_db"]))
        rates.plot(rows["snr_db"], rows["sum_rate"], **look)
        rates.plot(
            rows["snr_db"], rows["equal_gain_sum_rate"], ":", color=look["color"], linewidth=1
        )
        losses.plot(rows["snr_db"], rows["sum_rate"] - rows["equal_gain_sum_rate"], **look)
    rates.plot([], [], ":", color="0.3", linewidth=1, label="At the α* of equal gains")
    rates.set(xlabel=style.SNR_LABEL, ylabel=style.RATE_LABEL)
    losses.set(xlabel=style.SNR_LABEL, ylabel="Rate lost (bit/s/Hz)")
    return _finish(figure, "10 users, at α* and at the α* of equal gains", columns=4)


def _finish(figure: Figure, title: str, columns: int = 3) -> Figure:
    figure.suptitle(title, fontsize=10)
    style.add_legend(figure, columns)
    return figure


_DRAWINGS: dict[str, Callable[[pa.Table], Figure]] = {
    "components": _components,
    "rate_against_alpha": _rate_against_alpha,
    "alpha_against_snr": _by_model("snr_db", "alpha", (style.SNR_LABEL, _BEST_ALPHA), "10 users"),
    "alpha_against_users": _by_model("users", "alpha", ("Number of users K", _BEST_ALPHA), "10 dB"),
    "rate_against_snr": _rate_against_snr,
    "strongest_and_weakest": _strongest_and_weakest,
    "cost_of_equal_gains": _cost_of_equal_gains,
}
