"""3GPP's cluster channels against Sionna's: their statistics, and their speed."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsum import tr38901
from jaxsum._propagation.clusters import Clusters, folded
from jaxsum._propagation.large_scale import links_between
from jaxsum._propagation.parameters import RAY_OFFSETS

import workloads
from timing import Result, race, shown, speedup

KEY, CARRIER_HZ = jax.random.key(0), 3.5e9
_DROPS, _USERS, _PERCENTILES = 300, 10, [5, 50, 95]
_ANGLES = {
    "ASD": ("aod", Clusters.azimuth_of_departure),
    "ASA": ("aoa", Clusters.azimuth_of_arrival),
    "ZSD": ("zod", Clusters.zenith_of_departure),
    "ZSA": ("zoa", Clusters.zenith_of_arrival),
}


def _sionna(layout: tr38901.Layout, users: tr38901.Users, panel: tr38901.Panel) -> tuple[Any, Any]:
    """Its model for a batch of drops, with four antennas a user, and each port's weights."""
    import torch
    from sionna.phy.channel import tr38901 as peer

    base = peer.PanelArray(panel.rows, panel.columns, "dual", "cross", "38.901", CARRIER_HZ)
    handset = peer.PanelArray(1, 2, "dual", "VH", "omni", CARRIER_HZ)
    kind = {"uma": peer.UMa, "umi": peer.UMi, "rma": peer.RMa}[layout.scenario]
    walls = () if layout.scenario == "rma" else ("low",)  # Below 6 GHz, that is the legacy wall.
    model = kind(CARRIER_HZ, *walls, handset, base, "downlink")
    places = np.concatenate([users.place_m, users.height_m[..., None]], -1)
    cells = np.column_stack([layout.sites_m[np.array(layout.site)], layout.height_m])
    facing = np.outer(np.deg2rad(layout.azimuth_deg), [1, 0, 0])
    places, cells, facing = (
        torch.tensor(x, dtype=torch.float32)
        for x in (places, *(np.tile(y, (len(places), 1, 1)) for y in (cells, facing)))
    )
    indoor = torch.tensor(np.array(users.indoor))
    in_cars = {"in_car": ~indoor} if layout.scenario == "rma" else {}
    model.set_topology(places, cells, 0 * places, facing, 0 * places, indoor, **in_cars)
    model.return_rays = True

    # Its elements go down each column in turn.
    height = base.ant_pos[:, 2].numpy() * CARRIER_HZ / 299_792_458
    port = np.arange(len(height)) // panel.rows_per_port
    tilted = np.exp(2j * np.pi * height * np.sin(np.deg2rad(12))) / np.sqrt(panel.rows_per_port)
    return model, (port[:, None] == np.arange(panel.ports)) * tilted[:, None]


def _angular_spread(angles: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """In degrees, as annex A of the standard defines it. The rays lie along the last axis."""
    mean = abs((powers * np.exp(1j * angles)).sum(-1)) / powers.sum(-1)
    return np.rad2deg(np.sqrt(-2 * np.log(np.minimum(mean, 1))))


def _delay_spread(delays: np.ndarray, powers: np.ndarray) -> np.ndarray:
    mean, square = ((powers * delays**n).sum(-1) / powers.sum(-1) for n in (1, 2))
    return 1e9 * np.sqrt(square - mean**2)


def _ours(layout: tr38901.Layout, users: tr38901.Users, panel: tr38901.Panel) -> dict[str, Any]:
    """Each drop's links from the first cell."""
    walls = "mixed" if layout.scenario == "rma" else "legacy"

    def of_one(users: tr38901.Users) -> Any:
        links = jax.tree.map(lambda x: x[0], links_between(layout, users, 3.5, walls))
        clusters, rays = Clusters(links, layout.scenario, 3.5), {}
        for name, (_, draw) in _ANGLES.items():
            centre, spread = (x.T[..., None] for x in draw(clusters))
            each = (centre + spread * RAY_OFFSETS[None, None]).reshape(len(centre), -1)
            rays[name] = jnp.deg2rad(folded(each) if name[0] == "Z" else each)
        gain = tr38901.gains(layout, users, panel=panel, user_antennas=4, walls=walls)[0]
        return clusters.power.T, clusters.delay_s.T, rays, gain

    power, delay, rays, gain = jax.tree.map(
        lambda x: np.asarray(x, float), jax.jit(jax.vmap(of_one))(users)
    )
    found = {name: _angular_spread(rays[name], power.repeat(20, -1)) for name in _ANGLES}
    return {"DS": _delay_spread(delay, power)} | found | {"gain": 10 * np.log10(gain)}


def _theirs(layout: tr38901.Layout, users: tr38901.Users, panel: tr38901.Panel) -> dict[str, Any]:
    model, weights = _sionna(layout, users, panel)
    paths, _, rays = model(1, 1.0)
    scenario, ratio = model._scenario, model._lsp.k_factor[:, 0].numpy().astype(float)
    direct = np.where(scenario.los[:, 0].numpy(), ratio / (1 + ratio), 0)[..., None]
    power = rays.powers[:, 0].numpy() * (1 - direct)
    delays = np.concatenate([rays.delays[:, 0].numpy(), 0 * direct], -1)
    found = {"DS": _delay_spread(delays, np.concatenate([power, direct], -1))}
    for name, (field, _) in _ANGLES.items():
        line = np.deg2rad(getattr(scenario, f"los_{field}")[:, 0].numpy())[..., None]
        angles = getattr(rays, field)[:, 0].numpy().reshape(*line.shape[:2], -1)
        powers = np.concatenate([power.repeat(20, -1) / 20, direct], -1)
        found[name] = _angular_spread(np.concatenate([angles, line], -1), powers)
    at_ports = np.einsum("dunep,em->dunmp", paths[:, :, :, 0, :, :, 0].numpy(), weights)
    return found | {
        "gain": 10 * np.log10(np.square(abs(at_ports), dtype=float).sum(-1).mean((2, 3)))
    }


def spreads() -> Iterator[list[str]]:
    """3,000 links of one sector at 3.5 GHz: the 5th, 50th and 95th percentile, in ns, ° and dB."""
    import sionna.phy

    sionna.phy.config.seed, panel = 1, tr38901.Panel(8, 1, 2, 4)
    resampled = np.random.default_rng(0).integers(_DROPS, size=(200, _DROPS))
    yield ["scenario", "quantity", "jaxsum", "Sionna", "gaps, in standard errors"]
    for scenario in ("uma", "umi", "rma"):
        site = tr38901.hex_layout(scenario, 0)
        users = jax.vmap(lambda x, site=site: tr38901.drop(x, site, _USERS))(
            jax.random.split(KEY, _DROPS)
        )
        both = _ours(site, users, panel), _theirs(site, users, panel)
        for name in both[0]:
            ours, theirs = (np.percentile(x[name], _PERCENTILES) for x in both)
            errors = (np.percentile(x[name][resampled], _PERCENTILES, (1, 2)).std(1) for x in both)
            gaps = (ours - theirs) / np.hypot(*errors)
            listed = (", ".join(f"{x:.4g}" for x in y) for y in (ours, theirs))
            yield [scenario, name, *listed, ", ".join(f"{x:+.1f}" for x in gaps)]


def links() -> Iterator[Result]:
    site, panel, count = tr38901.hex_layout(rings=0), tr38901.Panel(), 1500
    users = tr38901.drop(KEY, site, count)
    # Sionna's memory grows with its links, so it gets 30 users of each of the three cells.
    few = jax.tree.map(lambda x: x[None], tr38901.drop(KEY, site, 30))
    model, _ = _sionna(site, few, panel)
    ours, theirs = race(
        lambda: tr38901.channels(KEY, site, users, panel, user_antennas=4, cell=0),
        lambda: model(1, 1.0)[0].numpy(),
        rounds=3,
    )
    work, rate = (
        "1,500 links: 128 elements in 32 ports, 4 antennas",
        f"{count / ours.best:,.0f} a second",
    )
    yield speedup(work, "Sionna, on 90 links", ours, theirs.best * count / 90, 25, rate)


def simulated_drop() -> Iterator[Result]:
    def run(drops: int, draws: int) -> list[float]:
        code = f"""
import time, jaxsum
flags = dict(array="8x8x2", ports=32, user_antennas=4)
jaxsum.network(drops=1, simulate={min(draws, 125)}, **flags)
start = time.perf_counter()
jaxsum.network(drops={drops}, simulate={draws}, **flags)
print(time.perf_counter() - start, peak())
"""
        return list(map(float, workloads.in_new_process(code).split()))

    imports, (time, memory) = workloads.import_seconds(), run(1, 100)
    work, detail = (
        "a simulated drop: 57 cells, 570 users, 32 × 4, 100 draws",
        f"{shown(time)} against {shown(imports)}",
    )
    yield Result(work, "importing the libraries", time / imports, 15, False, detail)
    yield Result("its peak memory", "2 GiB", memory / 2**31, 1, False, f"{memory / 2**20:.0f} MiB")
    for name, sizes in (("draws", (1, 1000)), ("drops", (10, 100))):
        longer, larger = run(*sizes)
        yield Result(f"ten times the {name}", "that drop", longer / time, 11, False, shown(longer))
        yield Result(
            "its peak memory",
            "that drop",
            larger / memory,
            1.25,
            False,
            f"{larger / 2**20:.0f} MiB",
        )
