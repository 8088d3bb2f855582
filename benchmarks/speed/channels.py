"""The cluster channels against Sionna's, and a whole network simulated on them."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxsum
from benchmarks import workloads
from benchmarks.peers.sionna import cluster_model
from benchmarks.speed.timing import Result, race, shown, speedup
from jaxsum import tr38901

KEY = jax.random.key(0)


def cluster_links() -> Iterator[Result]:
    site, panel, count = tr38901.hex_layout(rings=0), tr38901.Panel(), 1500
    users = tr38901.drop(KEY, site, count)
    # Sionna's memory grows with its links, so it gets 30 users of each of the three cells.
    few = jax.tree.map(lambda x: x[None], tr38901.drop(KEY, site, 30))
    model, _ = cluster_model(site, few, panel)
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


def exact_against_simulated() -> Iterator[Result]:
    """A drop's exact rates, against as many simulated draws as a given standard error needs."""
    flags = {"array": "8x8x2", "ports": 32, "user_antennas": 4, "link": "nr"}

    def simulated(draws: int) -> Any:
        return jaxsum.network(drops=1, simulate=draws, keep_rows=True, **flags).rows

    exact, short, long = race(
        lambda: jaxsum.network(drops=100, **flags),
        lambda: simulated(128),
        lambda: simulated(256),
        rounds=1,
    )
    a_drop, a_draw = exact.best / 100, (long.best - short.best) / 128
    first, both = simulated(128), simulated(256)
    for what, column, error in (
        ("each cell's rate", "simulated_cell_rate", 0.01),
        ("each user's rate", "simulated_rate", 0.05),
    ):
        # The longer run repeats the shorter one's draws, so this has the variance of 256 draws.
        gaps = first[column].to_numpy() / both[column].to_numpy() - 1
        draws = 256 * (np.nanmedian(abs(gaps)) / 0.6745 / error) ** 2
        detail = f"{shown(a_drop)} against {shown(draws * a_draw)}, for {draws:.0f} draws"
        work, against = f"{what} in a drop of 57 cells, exact", f"simulated to {error:.0%}"
        yield Result(work, against, draws * a_draw / a_drop, None, True, detail)
