"""The calls that the GPU report compiles, and what the main ones must reach."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import ShapeDtypeStruct

import jaxsum
from benchmarks.gpu.compiler import Nodes
from benchmarks.real_cells import CELLS, ERROR, NR
from jaxsum import cellular, tr38901
from jaxsum._backend.tiling import gpu_tiling, tiled_for
from jaxsum._exact import programs
from jaxsum._exact.common.placement import pooled_cell
from jaxsum._exact.groups.ranks import NODES_A_BLOCK, pooled_group_cell
from jaxsum._exact.pairs.grid import GRID_BLOCK
from jaxsum._exact.pairs.ladders import LadderCurve
from jaxsum._model.arguments import Scenarios
from jaxsum._model.calling import compiled_with_check
from jaxsum._model.choices import Model
from jaxsum._network.attachment import attach
from jaxsum._network.downlink import CellModel
from jaxsum._network.links import Transmitters
from jaxsum._network.simulation.cells import Cells, History, Simulator, by_name
from jaxsum._network.simulation.downlink import user_rates
from jaxsum._network.tabulated import with_table
from jaxsum._propagation.channels import Radio, aimed_links
from jaxsum._propagation.seeds import Seed
from jaxsum._search.optimum import optimum

_STANDARD = Model("mus", "zf", 2)
_GROUP = CELLS["small"].group
_FAIR = _GROUP | {"scheme": "cus", "layer_gains": (2.6, 1.0)}
_ALPHAS, _SNRS_DB = jnp.linspace(0, 1, 11), jnp.linspace(0, 30, 7)


def _nodes_of_pairs(cells: Scenarios) -> Nodes:
    plain, lean = pooled_cell(cells, _STANDARD)[1], LadderCurve(cells, _STANDARD)
    return {"terms": (int(plain.most), 1), "ladders": (int(lean.most), 1)}


def _nodes_of_a_grid(cells: Scenarios) -> Nodes:
    return {"terms": (_nodes_of_pairs(cells)["terms"][0], GRID_BLOCK)}


def _nodes_of_groups(cells: Scenarios) -> Nodes:
    return {
        "terms": (
            int(pooled_group_cell(cells, Model("mus", "zf", **_GROUP))[1].most),
            NODES_A_BLOCK,
        )
    }


class Call(NamedTuple):
    """A function of the standard workload's gains, α and SNRs."""

    name: str
    function: Callable[..., Any]
    scenarios: int = 1 << 20
    users: int = 10
    dtype: str = "float32"
    targets: dict[str, int] | None = None
    """The most of some of the report's columns. Only a main call has them."""
    nodes: Callable[[Scenarios], Nodes] = lambda _: {}
    """Those of the workload's most demanding scenario, where they are known."""

    @property
    def shapes(self) -> list[ShapeDtypeStruct]:
        each = [(self.scenarios, self.users), (self.scenarios,), (self.scenarios,)]
        return [ShapeDtypeStruct(shape, self.dtype) for shape in each]

    def gradient(self, targets: dict[str, int] | None = None) -> "Call":
        """Its value and its gradient in the gains."""

        def total(*arrays: jax.Array) -> jax.Array:
            results = jax.tree.leaves(self.function(*arrays))
            return sum(x.sum() for x in results if x.dtype.kind == "f")

        name, function = f"{self.name}, gradient", jax.value_and_grad(total)
        return self._replace(name=name, function=function, targets=targets)


def _plain_sum_rate(*arrays: jax.Array) -> Any:
    """The program that a plain call runs, which holds the check of its arguments too."""
    return compiled_with_check(programs.sum_rate, (_STANDARD,))(*Scenarios(*arrays))


def _plain_search(gains: jax.Array, _: jax.Array, snr_db: jax.Array) -> Any:
    return compiled_with_check(optimum, (_STANDARD, "golden"))(*Scenarios(gains, 0.0, snr_db))


def _weighted_search(gains: jax.Array, _: jax.Array, snr_db: jax.Array) -> Any:
    return jaxsum.optimal_alpha(gains, snr_db, scheme="weighted", weights=jnp.sqrt(gains))


def _real_cell(gains: jax.Array, alpha: jax.Array, snr_db: jax.Array) -> Any:
    real = {"scheme": "weighted", "weights": gains**0.2, "csi_error": ERROR, "link": NR}
    return jaxsum.user_rates(gains, alpha, snr_db, **real, **_GROUP)


def _fair_cells(gains: jax.Array, alpha: jax.Array, snr_db: jax.Array) -> Any:
    return jaxsum.user_rates(gains, alpha, snr_db, **_FAIR, link=NR)


def _from_a_table(gains: jax.Array, _: jax.Array, snr_db: jax.Array) -> Any:
    """The commands' search and rates. The counts do not depend on what the table holds."""
    with jax.ensure_compile_time_eval():
        keywords = _FAIR | {"beamformer": "zf", "link": NR, "csi_error": 0.0, "dimensions": None}
        model = with_table(CellModel.of(keywords), gains.shape[1], gains.dtype)
    model = jax.lax.optimization_barrier(jax.tree.map(jnp.asarray, model))
    return model.user_rates(gains, model.best_alpha(gains, snr_db), snr_db).rate


def _simulate_groups(gains: jax.Array, alpha: jax.Array, snr_db: jax.Array) -> Any:
    return jaxsum.simulate(jax.random.key(0), gains, alpha, snr_db, **_GROUP)


def _schedule(gains: jax.Array, alpha: jax.Array, snr_db: jax.Array) -> Any:
    return jaxsum.schedule(jaxsum.rayleigh_channels(jax.random.key(0), gains), alpha, snr_db)


def _on_channels(baseline: Callable[..., Any]) -> Callable[..., Any]:
    def call(gains: jax.Array, _: jax.Array, snr_db: jax.Array) -> Any:
        return baseline(jaxsum.rayleigh_channels(jax.random.key(0), gains, antennas=4), snr_db)

    return call


_PANEL, _SMALL_PANEL = tr38901.Panel(ports=32), tr38901.Panel(8, 2, 2, 4)


def _drop(gains: jax.Array) -> tuple[tr38901.Layout, tr38901.Users]:
    """A user for each scenario, at a height that the compiler cannot foresee."""
    layout = tr38901.hex_layout(rings=0)
    users = tr38901.drop(jax.random.key(0), layout, len(gains))
    return layout, users._replace(height_m=users.height_m + gains[:, 0])


def _ray_gains(gains: jax.Array, *_: jax.Array) -> Any:
    return tr38901.gains(*_drop(gains), panel=_PANEL, user_antennas=4)


def _cluster_channels(gains: jax.Array, *_: jax.Array) -> Any:
    return tr38901.channels(jax.random.key(1), *_drop(gains), _PANEL, user_antennas=4, cell=0)


def _network_gradient(gains: jax.Array, alpha: jax.Array, snr_db: jax.Array) -> Any:
    links = cellular.links(*_drop(gains), panel=_PANEL, user_antennas=4)
    model: dict[str, Any] = {"antennas": 32, "dimensions": 20, "users_per_cell": 96}

    def mean(snr_db: jax.Array, bias_db: jax.Array) -> jax.Array:
        return cellular.mean_rate(links, alpha[:3], snr_db, bias_db=bias_db, **model)

    return jax.value_and_grad(mean, (0, 1))(snr_db[:3], alpha[:3])


def _traffic_gradient(gains: jax.Array, alpha: jax.Array, snr_db: jax.Array) -> Any:
    links = cellular.links_from_gains(gains.T)

    def mean(snr_db: jax.Array) -> jax.Array:
        return cellular.traffic(links, alpha, alpha[0], snr_db, border_db=1).mean_throughput

    return jax.value_and_grad(mean)(snr_db[: links.cells])


def _uplink_gradient(gains: jax.Array, alpha: jax.Array, snr_db: jax.Array) -> Any:
    links = cellular.links_from_gains(gains.T)

    def total(p0_dbm: jax.Array) -> jax.Array:
        return cellular.uplink(links, alpha[0], cellular.PowerControl(p0_dbm)).rate.sum()

    return jax.value_and_grad(total)(snr_db[: links.cells])


def _simulated_drop(gains: jax.Array, *snr_db: jax.Array, **keywords: Any) -> Any:
    with tiled_for(gpu_tiling()):  # Or it would take the form for this machine's own device.
        drop = jax.random.key(1), *_drop(gains), _SMALL_PANEL
        return cellular.simulate(*drop, "rus", *snr_db, **keywords)


def _simulate_uplink(gains: jax.Array, alpha: jax.Array, snr_db: jax.Array) -> Any:
    own = {"direction": "uplink", "control": cellular.PowerControl(snr_db[0]), "alpha": alpha[0]}
    return _simulated_drop(gains, **own).rate


def _simulate_files(gains: jax.Array, alpha: jax.Array, snr_db: jax.Array) -> Any:
    return _simulated_drop(
        gains, snr_db[0], offered=alpha, alpha=alpha[0], most_active=8
    ).throughput


def _simulate_network(gains: jax.Array, alpha: jax.Array, snr_db: jax.Array) -> Any:
    seed, radio, load = Seed.of_key(jax.random.key(1)), Radio("uma", _PANEL, 4), jnp.ones(3)
    links = aimed_links(seed, *_drop(gains), 3.5, "mixed")
    given, sent = (
        cellular.links_from_gains(gains.T[:3], user_antennas=4),
        Transmitters(snr_db[:3], load, 0 * load),
    )
    users = attach(given, given.loudest(sent), sent)
    scheduler, ranking = by_name(Model("cus", "zf", 32, 12, "span"), alpha[:3], None)
    cells = Cells(users, scheduler, gains[:, 0], load, jnp.ones(2), None, None)
    system, history = Simulator(radio, ranking or "equal", 2, 20, 32, 16), History(None, None, None)
    return user_rates(seed, links.of_cells(users.cell), links, cells, history, system)[0]


def _policy_rates(channels: jax.Array, snr_db: jax.Array) -> Any:
    beams = jaxsum.policies.greedy()(channels, abs(channels[..., 0]))
    return jaxsum.beam_rates(channels, beams, snr_db)


_SUM_RATE = Call(
    "sum_rate",
    _plain_sum_rate,
    targets={"kernels": 10, "data loops": 1, "scratch": 128, "instructions": 8000},
    nodes=_nodes_of_pairs,
)
_SEARCH = Call(
    "optimal_alpha", _plain_search, targets={"kernels": 25, "scratch": 640}, nodes=_nodes_of_pairs
)
_DIFFERENTIABLE = [
    Call(
        "sum_rate, groups",
        functools.partial(jaxsum.sum_rate, **_GROUP),
        1 << 14,
        20,
        nodes=_nodes_of_groups,
    ),
    Call("coverage", lambda *arrays: jaxsum.coverage(*arrays, _SNRS_DB), 1 << 16),
    Call("cell_gains", lambda g, *_: jaxsum.cell_gains(g.reshape(-1, 8, 10), 10.0)),
    Call("rate_terms", jaxsum.rate_terms, nodes=_nodes_of_pairs),
    Call("user_rates", jaxsum.user_rates),
    Call(
        "sum_rate_grid",
        lambda g, *_: jaxsum.sum_rate_grid(g, _ALPHAS, _SNRS_DB),
        1 << 16,
        nodes=_nodes_of_a_grid,
    ),
    Call("user_rates, real cell", _real_cell, 1 << 12, 20),
    Call("user_rates, lookup", _fair_cells, 1 << 14),
    Call("jain_index", lambda gains, *_: jaxsum.jain_index(gains)),
]
_SIMULATE = Call(
    "simulate",
    lambda *arrays: jaxsum.simulate(jax.random.key(0), *arrays),
    1 << 6,
    targets={"branches": 0},
)
_SCHEDULE = Call("rayleigh_channels, schedule", _schedule)

CALLS = [
    _SUM_RATE,
    _SUM_RATE.gradient({"kernels": 16, "scratch": 256}),
    _SEARCH,
    _SEARCH.gradient(),
    Call("optimal_alpha, by ascent", lambda g, _, s: jaxsum.optimal_alpha(g, s, method="gradient")),
    Call("optimal_alpha, float64", _plain_search, dtype="float64", nodes=_nodes_of_pairs),
    Call("optimal_alpha, weighted", _weighted_search),
    Call("sum_rate, 100 users", jaxsum.sum_rate, users=100, nodes=_nodes_of_pairs),
    Call("sum_rate, 64 antennas", functools.partial(jaxsum.sum_rate, antennas=64)),
    Call("sum_rate, csi_error", functools.partial(jaxsum.sum_rate, csi_error=0.03)),
    Call("sum_rate, NR table", functools.partial(jaxsum.sum_rate, link=jaxsum.nr_cqi_table())),
    Call("user_rates, groups", functools.partial(jaxsum.user_rates, **_GROUP), 1 << 14, 20),
    Call(
        "optimal_alpha, groups", lambda g, _, s: jaxsum.optimal_alpha(g, s, **_GROUP), 1 << 14, 20
    ),
    Call("optimal_alpha, lookup", lambda g, _, s: jaxsum.optimal_alpha(g, s, **_FAIR), 1 << 14),
    Call("the commands' table", _from_a_table, 1 << 14),
    *(x for call in _DIFFERENTIABLE for x in (call, call.gradient())),
    Call("fair_weights", lambda gains, _, snr_db: jaxsum.fair_weights(gains, snr_db), 1 << 12),
    _SIMULATE,
    _SIMULATE.gradient(),
    Call("simulate, groups", _simulate_groups, 1 << 6, 20),
    _SCHEDULE,
    _SCHEDULE.gradient(),
    Call(
        "user_rates, layers",
        functools.partial(jaxsum.user_rates, layer_gains=(2.6, 1), **_GROUP),
        1 << 14,
    ),
    Call(
        "cell_gains, 4 antennas",
        lambda g, *_: jaxsum.cell_gains(g.reshape(-1, 8, 10), 10.0, user_antennas=4),
    ),
    Call("tr38901.gains, over the rays", _ray_gains, 1 << 14),
    Call("tr38901.channels", _cluster_channels, 1 << 12),
    Call("cellular.mean_rate, and its gradient", _network_gradient, 1 << 8),
    Call("cellular.traffic, and its gradient", _traffic_gradient, 1 << 8),
    Call("cellular.uplink, and its gradient", _uplink_gradient, 1 << 8),
    Call("a simulated network", _simulate_network, 1 << 5),
    Call("a simulated uplink", _simulate_uplink, 1 << 5),
    Call("simulated files", _simulate_files, 1 << 5),
    Call("sum_capacity", _on_channels(jaxsum.sum_capacity), 1 << 14),
    Call("wmmse", _on_channels(jaxsum.wmmse), 1 << 14),
    Call("policies.greedy, beam_rates", _on_channels(_policy_rates), 1 << 14),
]
