"""TR 38.901 against 3GPP's calibration and Sionna, and the tuning of an irregular network."""

import csv
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsum
from jaxsum import tr38901
from jaxsum._figures import style
from jaxsum._propagation import antennas, large_scale
from jaxsum._propagation.layouts import SCENARIOS

import neighbours
from timing import Result, race, shown, speedup

KEY = jax.random.key(0)
_PERCENTILES = np.arange(5, 100, 5)
_USERS, _SNR_DB, _ROWS, _MODEL = 210, 141.0, 8, {"scheme": "cus", "antennas": 4}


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


def _sionna(
    layout: tr38901.Layout, users: tr38901.Users, ghz: float, loss: str = "low"
) -> tuple[Any, Any]:
    """Its scenario and its sampler for a batch of drops, and a function that sets their places."""
    import torch
    from sionna.phy.channel import tr38901 as peer

    kind = {"uma": peer.UMaScenario, "umi": peer.UMiScenario, "rma": peer.RMaScenario}[
        layout.scenario
    ]
    array = peer.PanelArray(1, 1, "single", "V", "38.901", ghz * 1e9)
    o2i = () if layout.scenario == "rma" else (loss,)
    scenario = kind(ghz * 1e9, *o2i, array, array, "downlink", spec_version="16.1")
    sampler = peer.LSPGenerator(scenario)
    places = np.concatenate([users.place_m, users.height_m[..., None]], -1)
    cells = np.column_stack([layout.sites_m[np.array(layout.site)], layout.height_m])
    places, cells = (torch.tensor(x) for x in (places, np.tile(cells, (len(places), 1, 1))))

    def place(**more: Any) -> None:
        indoor = torch.tensor(np.array(users.indoor))
        scenario.set_topology(places, cells, 0 * places, 0 * cells, 0 * places, indoor, **more)

    return (scenario, sampler), place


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
            (scenario, sampler), place = _sionna(layout, users, 7, loss)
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


def scenario_gains() -> Iterator[Result]:
    layout, keys = tr38901.hex_layout(), jax.random.split(KEY, 100)
    drops = jax.jit(jax.vmap(lambda key: tr38901.drop(key, layout, 570)))
    gains = jax.jit(
        lambda keys: jax.lax.map(
            lambda x: tr38901.gains(layout, tr38901.drop(x, layout, 570), rows=8),
            keys,
            batch_size=4,
        )
    )
    # Its line of sight and path loss alone: its shadowing is correlated, which takes far longer.
    _, place = _sionna(layout, drops(keys[:10]), 3.5)

    ours, theirs = race(lambda: gains(keys), place, rounds=2)
    yield speedup(
        "gains of 57 cells × 570 users, 100 drops",
        "Sionna's path loss, on 10 drops",
        ours,
        10 * theirs.best,
        10,
    )


def scenario_scaling() -> Iterator[Result]:
    import workloads

    def run(drops: int) -> list[float]:
        code = f"""
import time, jaxsum
jaxsum.network(scenario="uma", drops=100)
start = time.perf_counter()
jaxsum.network(scenario="uma", drops={drops})
print(time.perf_counter() - start, peak())
"""
        return list(map(float, workloads.in_new_process(code).split()))

    (short, small), (long, large) = run(100), run(1000)
    yield Result(
        "`network` on 1,000 drops of UMa",
        "100 drops",
        long / short,
        12,
        False,
        f"{shown(long)} against {shown(short)}",
    )
    yield Result(
        "its peak memory", "100 drops", large / small, 1.25, False, f"{large / 2**20:.0f} MiB"
    )


def irregular_layout() -> tr38901.Layout:
    """21 cells, whose sites, heights and azimuths are moved off the grid."""
    random, grid = np.random.default_rng(3), tr38901.hex_layout(rings=1)
    x, y = (np.asarray(grid.sites_m) + random.uniform(-150, 150, (7, 2))).repeat(3, 0).T
    azimuth = np.asarray(grid.azimuth_deg) + random.uniform(-25, 25, 21)
    return tr38901.site_layout(
        x, y, height_m=random.uniform(18, 40, 7).repeat(3), azimuth_deg=azimuth, spacing_m=500
    )


def tuning() -> Iterator[Result]:
    import optax

    layout, unseen = irregular_layout(), jax.random.split(jax.random.key(99), 200)

    def gains_of(key: jax.Array, tilt: jax.Array) -> jax.Array:
        return tr38901.gains(
            layout._replace(tilt_deg=tilt), tr38901.drop(key, layout, _USERS), rows=_ROWS
        )

    @jax.jit
    def mean_log(keys: jax.Array, point: jax.Array, alpha: jax.Array) -> jax.Array:
        tilt, snr_db = point
        own = jaxsum.cell_gains(
            jax.vmap(gains_of, (0, None))(keys, tilt), snr_db, users_per_cell=48
        )
        rates = jaxsum.user_rates(own, alpha, snr_db, **_MODEL).rate
        return jnp.where(own > 0, jnp.log(rates + 1e-4), 0).sum() / (len(keys) * _USERS)

    start = time.perf_counter()
    steps: list[float] = []
    found = jaxsum.tune_network(
        layout,
        _SNR_DB,
        users=_USERS,
        rows=_ROWS,
        progress=lambda *_: steps.append(time.perf_counter()),
        **_MODEL,
    )
    whole, ours, alpha = time.perf_counter() - start, steps[-1] - steps[0], found.alpha
    uniform = [jnp.array([[x] * 21, [_SNR_DB] * 21]) for x in np.arange(4.0, 17)]
    base = max(uniform, key=lambda x: mean_log(unseen, x, alpha))

    def gain(point: jax.Array) -> float:
        return float(jnp.expm1(mean_log(unseen, point, alpha) - mean_log(unseen, base, alpha)))

    # The peer has the same α for nothing, and stops when 25 steps have gained under 0.1 points.
    adam, point, gains, theirs = optax.adam(optax.exponential_decay(0.8, 25, 0.5)), base, [0.0], 0.0
    state, moves = adam.init(point), 0.5 * np.eye(42).reshape(42, 2, 21)
    bounds = [[0], [_SNR_DB - 20]], [[20], [_SNR_DB]]
    while len(gains) < 30 or max(gains[-25:]) > max(gains[:-25]) + 1e-3:
        keys, start = jax.random.split(jax.random.key(len(gains)), 32), time.perf_counter()
        slope = np.reshape(
            [mean_log(keys, point - x, alpha) - mean_log(keys, point + x, alpha) for x in moves],
            (2, 21),
        )
        change, state = adam.update(slope, state)
        point = jnp.clip(point + change, *map(np.array, bounds))
        theirs += time.perf_counter() - start
        gains.append(gain(point))
    tuned = jnp.stack([found.layout.tilt_deg, found.snr_db])
    work, against = "tuning 21 irregular cells", "central differences"
    yield Result(
        f"{work}: the gain over the best single tilt",
        against,
        gain(tuned) / max(gains),
        0.9,
        True,
        f"{gain(tuned):.1%} against {max(gains):.1%}",
        "gain",
    )
    yield Result(
        f"{work}: the steps, once compiled",
        against,
        theirs / ours,
        10,
        True,
        f"{shown(ours)} against {shown(theirs)}; {shown(whole)} with compiling and judging",
    )

    def simulated(key: jax.Array, point: jax.Array) -> float:
        rates = neighbours.user_rates(key, gains_of(key, point[0]), point[1], alpha, 500, **_MODEL)
        return float(np.log(rates.sum(1).mean(0) + 1e-4).mean())

    lead = np.array([simulated(key, tuned) - simulated(key, base) for key in unseen[:24]])
    detail = f"{np.expm1(lead.mean()):.1%} ± {lead.std(ddof=1) / 24**0.5:.1%}"
    yield Result(
        "that gain, with every cell's channels and beams drawn",
        "the exact one",
        np.expm1(lead.mean()) / gain(tuned),
        None,
        True,
        detail,
        "gain",
    )
