"""Sionna's TR 38.901, set up on jaxsum's own drops. It loads on use, as it brings PyTorch."""

from typing import Any

import numpy as np

from jaxsum import tr38901

CARRIER_HZ = 3.5e9


def large_scale_model(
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


def cluster_model(
    layout: tr38901.Layout, users: tr38901.Users, panel: tr38901.Panel
) -> tuple[Any, Any]:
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


def uma_channels(drops: int = 8, draws: int = 128, users: int = 20, seed: int = 1) -> np.ndarray:
    """`[drops, draws, users, 64]`. Antenna 32·p + 4·c + r is polarisation p, column c and row r."""
    import sionna.phy
    from sionna.phy.channel import gen_single_sector_topology
    from sionna.phy.channel.tr38901 import PanelArray, UMa

    sionna.phy.config.seed = seed
    panel = PanelArray(4, 8, "dual", "cross", "38.901", CARRIER_HZ)
    handset = PanelArray(1, 1, "single", "V", "omni", CARRIER_HZ)
    found = []
    for _ in range(drops):
        model = UMa(CARRIER_HZ, "low", handset, panel, "downlink")
        model.set_topology(*gen_single_sector_topology(1, users, "uma"))
        # Each call draws new rays for the same places, path losses and angular spreads.
        found.append([model(1, 1.0)[0].sum(-2).reshape(users, 64).numpy() for _ in range(draws)])
    return np.array(found)
