"""The plot of a network."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsum._figures import style
from jaxsum._figures.saving import saved
from jaxsum._workflows.deployment import Deployment
from jaxsum._workflows.keywords import FilePath
from jaxsum._workflows.network.summary import NetworkResult

_RATE_LABEL = "A user's rate (bit/s/Hz)"


def plot_network(result: NetworkResult, path: FilePath | None = None) -> Figure:
    """Draw the distribution of the users' rates, and any map or layout.

    Args:
        result: What `network` returned.
        path: If given, a .png, .pdf or .svg file to write.
    """
    figure, panels = style.new_figure(1, 1 + bool(result._places.map_shape or result._deployment))
    names = [x for x in style.SETTING_LABELS if x in result.quantiles.column_names]
    shown = [x for x in names if len(result.quantiles[x].unique()) > 1] or names[:2]
    for kind, (key, columns) in enumerate(style.groups(result.quantiles, *shown)):
        label = ", ".join(
            style.SETTING_LABELS[x].format(y) for x, y in zip(shown, key, strict=True)
        )
        look = style.line_style(kind, kind // len(style.COLOURS), len(columns["rate"]))
        panels[0].plot(columns["rate"], columns["quantile"], label=label, **look)
    if result.tuning is not None:
        shares = np.linspace(0, 1, 201)
        panels[0].plot(
            np.quantile(result.tuning.rates_before, shares), shares, "k:", label="Before tuning"
        )
    if result._deployment is not None:
        _draw_sites(figure, panels[1], result._deployment)
    panels[0].set(xlabel=_RATE_LABEL, ylabel="Fraction of users below")
    if result._places.map_shape is not None:
        _draw_map(figure, panels[1], result, result._places.map_shape)
    style.add_title(figure, result.source, f"{result.users:,} users in {result.cells:,} cells")
    style.add_legend(figure, 2)
    return saved(figure, path)


def _draw_map(figure: Figure, axes: Axes, result: NetworkResult, shape: tuple[int, ...]) -> None:
    """The loudest cell's gain in grey, under the first drop's users, coloured by rate."""
    loudest = np.ma.masked_equal(result._places.gains.max(1).reshape(shape), 0)
    ground = axes.imshow(10 * np.ma.log10(loudest), cmap="Greys_r", origin="lower", alpha=0.7)
    x, y, rate = (result._first_drop[name].to_numpy() for name in ("x", "y", "rate"))
    dots = axes.scatter(x, y, c=rate, s=min(16, 6000 / len(x)), cmap="plasma", linewidths=0)
    figure.colorbar(dots, ax=axes, label=_RATE_LABEL)
    figure.colorbar(
        ground, ax=axes, label="Loudest cell's gain (dB)", location="bottom", shrink=0.7
    )
    axes.set(xlabel="x (pixels)", ylabel="y (pixels)")
    axes.grid(False)


def _draw_sites(figure: Figure, axes: Axes, deployment: Deployment) -> None:
    """An arrow along each cell's boresight, coloured by its tilt, and shorter at a lower power."""
    layout = deployment.layout
    x, y = layout.sites_m[list(layout.site)].T
    length = 0.45 * layout.spacing_m * 10 ** (-deployment.backoff_db / 40)
    east, north = (length * of(np.deg2rad(layout.azimuth_deg)) for of in (np.cos, np.sin))
    arrows = axes.quiver(x, y, east, north, layout.tilt_deg, angles="xy", scale_units="xy", scale=1)
    figure.colorbar(arrows, ax=axes, label="Tilt (degrees)")
    axes.set(xlabel="East (m)", ylabel="North (m)", aspect="equal")
    axes.margins(0.25)
