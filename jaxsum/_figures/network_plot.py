"""The plot of a network: the distribution of its users' rates, and their map."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from jaxsum._figures import style
from jaxsum._figures.deployments_plot import by_setting, plot_deployments, swept_axis
from jaxsum._figures.saving import saved
from jaxsum._workflows.keywords import FilePath
from jaxsum._workflows.network.area_drops import AreaDrops
from jaxsum._workflows.network.gain_drops import GainDrops
from jaxsum._workflows.network.maps import user_map
from jaxsum._workflows.network.summary import NetworkResult

_RATE_LABEL = "A user's rate (bit/s/Hz)"
_AXIS_LABELS = {
    "x_m": "East (m)",
    "y_m": "North (m)",
    "longitude": "Longitude",
    "latitude": "Latitude",
}
_USERS_A_TILE = 8
_THROUGHPUTS = {
    "throughput_median_mbps": "Median user",
    "throughput_mean_mbps": "Mean",
    "throughput_5_mbps": "5% user",
}


def plot_network(result: NetworkResult, path: FilePath | None = None) -> Figure:
    """Draw the distribution of the users' rates and, where they have places, their map.

    Each carrier has a row. The map is that of the first setting, before and after any tuning.
    Under traffic, it draws the throughputs against the traffic, and a map of the loads.
    In a sweep over deployments or powers, it draws the rates against the flag with most values.

    Args:
        result: What `network` returned.
        path: If given, a .png, .pdf or .svg file to write.
    """
    each = dict(result.carriers) or {0.0: result}
    if swept := swept_axis(next(iter(each.values()))):
        return saved(plot_deployments(result, swept), path)
    is_tuned = any(carrier.tuning is not None for carrier in each.values())
    columns = 2 + is_tuned if result._source.layout else 1 + result._source.has_places
    figure, panels = style.new_figure(len(each), columns)
    for row, (mhz, own) in enumerate(each.items()):
        distribution, *maps = panels[row * columns : (row + 1) * columns]
        (_draw_throughputs if own._has_traffic else _draw_distribution)(distribution, own)
        distribution.set_title(f"{mhz:g} MHz" * bool(mhz), fontsize=10)
        if isinstance(source := own._source, AreaDrops):
            _draw_rate_maps(figure, maps, own, source)
        elif isinstance(source, GainDrops) and (shape := source.places.map_shape):
            _draw_radio_map(figure, maps[0], own, source.places.gains.max(1).reshape(shape))
    style.add_title(figure, result.source, f"{result.users:,} users in {result.cells:,} cells")
    style.add_legend(figure, 2)
    return saved(figure, path)


def _draw_throughputs(axes: Axes, result: NetworkResult) -> None:
    """Lines for the exact model, and crosses for any simulation."""
    settings = list(by_setting(result.overview.sort_by("traffic_mbps"), result._swept))
    for number, (label, columns) in enumerate(settings):
        for kind, (name, figure) in enumerate(_THROUGHPUTS.items()):
            look = style.line_style(kind, number, len(traffic := columns["traffic_mbps"]))
            axes.plot(
                traffic, columns[name], label=figure + f": {label}" * (len(settings) > 1), **look
            )
            if (simulated := columns.get(f"simulated_{name}")) is not None:
                axes.plot(traffic, simulated, "x", color=look["color"], label="Simulated")
    if result.most_traffic_mbps is not None:
        axes.axvline(result.most_traffic_mbps, color="0.5", linestyle=":", label="Meets the target")
    axes.set(xlabel="Offered traffic a cell (Mbit/s)", ylabel="Throughput (Mbit/s)", ylim=(0, None))


def _draw_distribution(axes: Axes, result: NetworkResult) -> None:
    for kind, (label, columns) in enumerate(by_setting(result.quantiles, result._swept)):
        look = style.line_style(kind, kind // len(style.COLOURS), len(columns["rate"]))
        axes.plot(columns["rate"], columns["quantile"], label=label, **look)
    if result._untuned is not None:
        before = result._untuned.quantiles
        axes.plot(before["rate"], before["quantile"], "k:", label="Before tuning")
    axes.set(xlabel=_RATE_LABEL, ylabel="Fraction of users below")


def _mapped(result: NetworkResult) -> tuple[str, str | None]:
    """The column that a map shows, and its label unless that is the rate."""
    if not (rows := result._first_drops) or not result._has_traffic:
        return "rate", None
    name = "simulated_load" if rows["load"].null_count else "load"
    return name, f"Load at {rows['traffic_mbps'][0].as_py():g} Mbit/s"


def _draw_radio_map(
    figure: Figure, axes: Axes, result: NetworkResult, strongest: np.ndarray
) -> None:
    """The loudest cell's gain in grey, under the first drop's users, coloured by rate."""
    loudest = np.ma.masked_equal(strongest, 0)
    ground = axes.imshow(10 * np.ma.log10(loudest), cmap="Greys_r", origin="lower", alpha=0.7)
    shown, label = _mapped(result)
    x, y, rate = (
        result._first_drops[name][: result.users].to_numpy() for name in ("x", "y", shown)
    )
    dots = axes.scatter(x, y, c=rate, s=min(16, 6000 / len(x)), cmap="plasma", linewidths=0)
    figure.colorbar(dots, ax=axes, label=label or _RATE_LABEL)
    figure.colorbar(
        ground, ax=axes, label="Loudest cell's gain (dB)", location="bottom", shrink=0.7
    )
    axes.set(xlabel="x (pixels)", ylabel="y (pixels)")
    axes.grid(False)


def _draw_rate_maps(
    figure: Figure, panels: list[Axes], result: NetworkResult, source: AreaDrops
) -> None:
    """The median rate of the users in each tile, on one scale, as one user's is mostly chance."""
    users, frame = user_map(result), source.area.frame
    x, y = (users[name].to_numpy() for name in frame.names)
    column, label = _mapped(result)
    shown, scale = {column: ""}, Normalize(0, 1)
    if f"{column}_before" in users.column_names:
        shown = {f"{column}_before": "Before tuning", column: "After tuning"}
    if label is None:
        top = max(np.quantile(users["rate"], 0.9), 1e-3)
        scale = LogNorm(
            np.clip(np.quantile(users["rate"], 0.1), top / 100, top / 2), top, clip=True
        )
    width, height = np.maximum(np.ptp([x, y], axis=1) * frame.metres_a_unit, 1)
    across = np.clip(math.sqrt(len(x) / _USERS_A_TILE * width / height), 8, 120)
    grid = round(across), int(np.clip(across * height / width / math.sqrt(3), 1, 120))
    for axes, (name, title) in zip(panels, shown.items(), strict=False):
        rates = np.maximum(users[name].to_numpy(), scale.vmin or 0)
        tiles = axes.hexbin(
            x,
            y,
            rates,
            gridsize=grid,
            reduce_C_function=np.median,
            norm=scale,
            cmap="viridis",
            linewidths=0.2,
        )
        _draw_sites(axes, source)
        axes.set(xlabel=_AXIS_LABELS[frame.names[0]], ylabel=_AXIS_LABELS[frame.names[1]])
        axes.set_aspect(frame.metres_a_unit[1] / frame.metres_a_unit[0])
        axes.set_title(title, fontsize=10)
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.grid(False)
    for unused in panels[len(shown) :]:
        unused.set_visible(False)
    bar = figure.colorbar(tiles, ax=panels, label=label or "Median rate (bit/s/Hz)", format="%g")
    if label is None:
        bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    bar.minorticks_off()


def _draw_sites(axes: Axes, source: AreaDrops) -> None:
    """A dot for each site, and a stroke along each sector's boresight."""
    layout, frame = source.deployment.layout, source.area.frame
    start, turn = layout.sites_m[list(layout.site)], np.deg2rad(layout.azimuth_deg)
    length = 0.25 * layout.spacing_m * ~source.area.columns.get("is_omni", np.zeros(1, bool))
    end = start + np.column_stack([length * np.cos(turn), length * np.sin(turn)])
    ends = [np.column_stack(list(frame.columns(places).values())) for places in (start, end)]
    width = min(1.2, 8 / math.sqrt(len(start)))
    axes.add_collection(LineCollection(list(np.stack(ends, 1)), colors="#D55E00", linewidths=width))
    axes.scatter(
        ends[0][:, 0],
        ends[0][:, 1],
        s=12 * width**2,
        c="white",
        edgecolors="#D55E00",
        linewidths=width / 2,
        zorder=3,
    )
