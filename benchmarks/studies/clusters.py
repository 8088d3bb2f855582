"""The statistics of the cluster channels, against Sionna's."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers.sionna import cluster_model
from jaxsum import tr38901
from jaxsum._propagation.clusters import Clusters, folded
from jaxsum._propagation.large_scale import links_between
from jaxsum._propagation.parameters import RAY_OFFSETS

KEY = jax.random.key(0)
_DROPS, _USERS, _PERCENTILES = 300, 10, [5, 50, 95]
_ANGLES = {
    "ASD": ("aod", Clusters.azimuth_of_departure),
    "ASA": ("aoa", Clusters.azimuth_of_arrival),
    "ZSD": ("zod", Clusters.zenith_of_departure),
    "ZSA": ("zoa", Clusters.zenith_of_arrival),
}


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
        links = jax.tree.map(
            lambda x: x[0] if x.ndim else x, links_between(layout, users, 3.5, walls)
        )
        clusters, rays = Clusters(links, layout.scenario), {}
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
    model, weights = cluster_model(layout, users, panel)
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
