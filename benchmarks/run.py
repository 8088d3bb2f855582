"""Run the benchmarks, and print a Markdown table of ratios."""

import argparse
import os
import platform

import jax

import bench_baselines
import bench_bridges
import bench_exact
import bench_groups
import bench_links
import bench_paths
import bench_real_cell
import bench_search
import bench_simulation
import bench_startup
import bench_sweep
import channels
import cities
import compiled_c
import networks
from timing import Result

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        bench_exact.c_peer,
        bench_exact.numba_peers,
        bench_exact.grid,
        bench_exact.weighted_grid,
        bench_exact.scipy_peers,
        bench_simulation.simulation,
        bench_search.fair_weights,
        bench_search.best_alpha,
        bench_exact.gradient,
        bench_exact.under_vmap,
        bench_exact.one_scenario,
        bench_exact.scaling,
        bench_exact.user_scaling,
        bench_exact.compile_time,
        bench_exact.memory,
        bench_paths.special_paths,
        bench_groups.groups,
        bench_groups.group_scaling,
        bench_real_cell.real_cell,
        bench_real_cell.real_cell_releases,
        bench_real_cell.group_simulation,
        bench_links.links,
        bench_links.network,
        networks.scenario_gains,
        networks.scenario_scaling,
        networks.tuning,
        cities.city,
        cities.city_range,
        channels.links,
        channels.simulated_drop,
        bench_baselines.capacity,
        bench_baselines.wmmse,
        bench_bridges.torch_step,
        bench_bridges.vector_env,
        bench_startup.first_command,
        bench_startup.first_call,
        bench_sweep.whole_sweep,
        bench_sweep.cluster,
        bench_sweep.read_csv,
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
