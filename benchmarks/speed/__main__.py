"""Run the benchmarks, and print a Markdown table of ratios."""

import argparse
import os
import platform

import jax

from benchmarks.peers import compiled_c
from benchmarks.speed import (
    baselines,
    bridges,
    cellular,
    channels,
    cities,
    commands,
    exact,
    groups,
    links,
    lookup,
    networks,
    paths,
    real_cell,
    search,
    simulation,
    sweep,
)
from benchmarks.speed.timing import Result

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        exact.c_peer,
        exact.numba_peers,
        exact.grid,
        exact.weighted_grid,
        exact.scipy_peers,
        simulation.simulation,
        search.fair_weights,
        search.best_alpha,
        exact.gradient,
        exact.under_vmap,
        exact.one_scenario,
        exact.scaling,
        exact.user_scaling,
        exact.compile_time,
        exact.memory,
        paths.special_paths,
        groups.groups,
        groups.group_scaling,
        real_cell.real_cell,
        real_cell.real_cell_releases,
        real_cell.group_simulation,
        links.links,
        links.network,
        lookup.fair_cells,
        networks.scenario_gains,
        networks.scenario_scaling,
        networks.tuning,
        networks.tuning_step,
        cellular.mean_rate_gradient,
        cellular.uplink,
        cellular.traffic,
        cellular.deployments,
        cities.city,
        cities.city_range,
        channels.cluster_links,
        channels.simulated_drop,
        channels.exact_against_simulated,
        baselines.capacity,
        baselines.wmmse,
        baselines.policy,
        bridges.torch_step,
        bridges.vector_env,
        commands.first_commands,
        commands.first_call,
        sweep.whole_sweep,
        sweep.cluster,
        sweep.read_csv,
    )
}


def table_row(result: Result) -> str:
    ratio = f"{result.ratio:,.0f}×" if result.ratio >= 100 else f"{result.ratio:.3g}×"
    ratio += f" the {result.measure}" if result.higher_is_better else " the cost"
    bound = "≥" if result.higher_is_better else "≤"
    target = "" if result.target is None else f"{bound} {result.target:,g}"
    cells = result.work, result.against, ratio, target + " **missed**" * (not result.met)
    return f"| {' | '.join(cells)} | {result.detail} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(BENCHMARKS)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark {min(unknown)!r}")
    if compiled_c.sum_rates() is None:
        print("There is no C compiler here, so the rows against hand-vectorised C are left out.")
    print(
        f"JAX {jax.__version__}, Python {platform.python_version()}, "
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores\n\n"
        "| work | against | result | target | times |\n|---|---|---|---|---|"
    )
    for name in arguments.names or BENCHMARKS:
        for result in BENCHMARKS[name]():
            print(table_row(result), flush=True)


if __name__ == "__main__":
    main()
