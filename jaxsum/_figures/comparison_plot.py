"""The plot of a comparison."""

import numpy as np
from matplotlib.figure import Figure

from jaxsum._figures import style
from jaxsum._figures.saving import saved
from jaxsum._workflows.compare import Comparison
from jaxsum._workflows.keywords import FilePath


def plot_comparison(result: Comparison, path: FilePath | None = None) -> Figure:
    """Draw each method's mean rate, and at the highest SNR, its rate and the exact one against α.

    Args:
        result: What `compare` returned.
        path: If given, a .png, .pdf or .svg file to write.
    """
    figure, (rates, *against_alpha) = style.new_figure(1, 1 + bool(len(result.curves)))
    highest = result.summary["snr_db"].to_numpy().max()
    curves = dict(style.groups(result.curves, "method", "snr_db"))
    for kind, ((method,), columns) in enumerate(style.groups(result.summary, "method")):
        order = np.argsort(columns["snr_db"])
        snr_db, rate, stderr = (columns[name][order] for name in ("snr_db", "sum_rate", "stderr"))
        look = style.line_style(kind, kind // len(style.COLOURS), len(order))
        rates.errorbar(snr_db, rate, np.nan_to_num(stderr), label=method, **look)
        if (curve := curves.get((method, highest))) is not None:
            look["linestyle"] = ""
            against_alpha[0].plot(curve["alpha"], curve["sum_rate"], **look)
            against_alpha[0].plot(curve["alpha"], curve["exact_rate"], color=look["color"])
    rates.set(xlabel=style.SNR_LABEL, ylabel="Mean sum rate (bit/s/Hz)")
    for axes in against_alpha:
        axes.set(xlabel=style.ALPHA_LABEL, ylabel="Mean sum rate (bit/s/Hz)")
        axes.set_title(f"{highest:g} dB. Markers: the channels. Lines: exact", fontsize=9)
    what = "{:,} draws of {:,} users and {} antennas".format(*result.shape)
    style.add_title(
        figure,
        result.source,
        what + (f", D = {result.dimensions:.1f}" if result.dimensions else ""),
    )
    style.add_legend(figure, 3 * len(figure.axes))
    return saved(figure, path)
