"""The large-scale model of TR 38.901, against 3GPP's calibration and against Sionna."""

import csv
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers.sionna import large_scale_model
from jaxsum import tr38901
from jaxsum._figures import style
from jaxsum._propagation import antennas, large_scale
from jaxsum._propagation.layouts import SCENARIOS

KEY = jax.random.key(0)
_PERCENTILES = np.arange(5, 100, 5)


def calibration() -> Iterator[list[str]]:
    """3GPP's large-scale calibration at 6 GHz, against the CSV that CALIBRATION names."""
    published = []
    if path := os.environ.get("CALIBRATION"):
        published = list(csv.DictReader(Path(path).read_text().splitlines()))
    figure, panels = style.new_figure(1, 2)
    yield [
        "scenario",
        "quantity",
        "5%, 50%, 95% in dB",
        "farthest from the mean",
        "percentiles in range",
    ]
    for kind, scenario in enumerate(("uma", "umi"), 1):
        layout, noise = (
            tr38901.hex_layout(scenario),
            10 ** ((-174 + 73.01 + 9 - SCENARIOS[scenario].power_dbm) / 10),
        )
        gains = np.asarray(
            tr38901.gains(layout, tr38901.drop(KEY, layout, 200_000), carrier_ghz=6, rows=10), float
        )
        own = gains.max(0)
        quantities = {"coupling_loss": own, "geometry_sinr": own / (gains.sum(0) - own + noise)}
        for axes, label, (metric, values) in zip(
            panels, ("Coupling gain", "SINR"), quantities.items(), strict=True
        ):
            found, verdict = np.percentile(10 * np.log10(values), _PERCENTILES), ["", ""]
            axes.plot(found, _PERCENTILES, color=style.COLOURS[kind], label=f"{scenario}, jaxsum")
            rows = [
                x
                for x in published
                if (x["scenario"].lower(), x["metric"]) == (f"{scenario}-6ghz", metric)
            ]
            if rows:
                mean, low, high = (
                    np.array([float(x[f"{y}_db"]) for x in rows]) for y in ("mean", "min", "max")
                )
                axes.fill_betweenx(
                    _PERCENTILES,
                    low,
                    high,
                    color=style.COLOURS[kind],
                    alpha=0.2,
                    label=f"{scenario}, 20 companies",
                )
                verdict = [
                    f"{abs(found - mean).max():.2f} dB",
                    f"{((low <= found) & (found <= high)).sum()} of 19",
                ]
            axes.set(xlabel=f"{label} (dB)", ylabel="Percentile")
            yield [scenario, label, ", ".join(f"{x:.1f}" for x in found[::9]), *verdict]
    style.add_legend(figure, 4)
    Path("build").mkdir(exist_ok=True)
    figure.savefig("build/calibration.png", dpi=110)


def against_sionna() -> Iterator[list[str]]:
    """The largest difference from Sionna over the links of 57 cells and 500 users, at 7 GHz."""
    import torch
    from sionna.phy.channel.tr38901 import AntennaElement

    yield [
        "scenario",
        "line of sight",
        "path loss with it",
        "without it",
        "penetration, mean",
        "element",
    ]
    for name in SCENARIOS:
        layout = tr38901.hex_layout(name)
        users = jax.vmap(lambda key, layout=layout: tr38901.drop(key, layout, 500))(KEY[None])
        # Sionna draws UMa's clutter for itself, which is 1 m for users below 13 m.
        users = users._replace(height_m=jnp.minimum(users.height_m, 10.5))
        user_m, one, found = users.height_m, jax.tree.map(lambda x: x[0], users), []
        for in_sight, loss in ((True, "low"), (False, "high")):
            (scenario, sampler), place = large_scale_model(layout, users, 7, loss)
            place(los=in_sight)
            sampler.topology_updated_callback()
            distance, outdoor = (
                jnp.asarray(x[0].numpy()) for x in (scenario.distance_2d, scenario.distance_2d_out)
            )
            ours = large_scale.path_loss_db(
                name,
                distance,
                layout.height_m[:, None],
                user_m,
                jnp.ones(()),
                jnp.asarray(in_sight),
                7,
            )[0]
            found.append(abs(ours - scenario.basic_pathloss[0].numpy()).max())
            wall = torch.stack(
                [sampler.sample_pathloss() - scenario.basic_pathloss for _ in range(20)]
            ).mean(0)[0]
            own = one._replace(
                penetration=0 * user_m[0],
                depth_m=jnp.asarray(scenario.distance_2d_in[0, 0].numpy()),
                high_loss=one.indoor & (loss == "high") & (name != "rma"),
            )
            found.append(
                abs((large_scale.penetration_db(name, own, 7) - wall.numpy().mean(0)).mean())
            )
        sight = abs(
            large_scale.sight_probability(name, outdoor, user_m)
            - scenario.los_probability[0].numpy()
        ).max()
        below, aside = (
            np.random.default_rng(0).uniform([-89, -180], [89, 180], (1000, 2)).T.astype("f4")
        )
        field = AntennaElement("38.901", 0.0).field(
            *map(torch.tensor, np.deg2rad([90 + below, aside]))
        )[0]
        element = abs(
            antennas.element_gain_db(below, jnp.asarray(aside)) - 20 * np.log10(field.numpy())
        ).max()
        yield [
            name,
            f"{sight:.0e}",
            *(f"{x:.1g} dB" for x in (found[0], found[2], max(found[1::2]), element)),
        ]
