"""The plot of a comparison."""

import numpy as np
from matplotlib.figure import Figure

from jaxsum._figures import style
from jaxsum._figures.saving import saved
from jaxsum._workflows.compare import Comparison
from jaxsum._workflows.keywords import FilePath


def plot_comparison(result: Comparison, path: FilePath | None = None) -> Figure:
    """Each method's mean rate with its standard error, and its share of the capacity."""
    figure, (rates, shares) = style.new_figure(1, 2)
    for kind, ((method,), columns) in enumerate(style.groups(result.summary, "method")):
        order = np.argsort(columns["snr_db"])
        snr_db, rate, stderr, share = (
            columns[x][order].astype(float) for x in ("snr_db", "sum_rate", "stderr", "share")
        )
        look = style.line_style(kind, kind // len(style.COLOURS), len(order))
        rates.errorbar(snr_db, rate, np.nan_to_num(stderr), **look)
        shares.plot(snr_db, 100 * share, label=method, **look)
    rates.set(xlabel=style.SNR_LABEL, ylabel="Mean sum rate (bit/s/Hz)")
    shares.set(xlabel=style.SNR_LABEL, ylabel="Share of the capacity (%)")
    what = "{:,} draws of {:,} users and {} antennas".format(*result.shape)
    style.add_title(figure, result.source, what)
    style.add_legend(figure, 5)
    return saved(figure, path)
