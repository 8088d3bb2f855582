"""The simulator."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxsum
from benchmarks import workloads
from benchmarks.peers import plain_python
from benchmarks.speed.timing import Result, race, shown, speedup


def simulation() -> Iterator[Result]:
    gains, key, draws = jaxsum.paper_cell(10), jax.random.key(0), 10**6
    ours, theirs = race(
        lambda: jaxsum.simulate(key, gains, 0.5, 10.0, draws=draws),
        lambda: plain_python.numpy_simulation(np.asarray(gains), 0.5, 10.0, draws),
    )
    found = jaxsum.simulate(key, gains, 0.5, 10.0, draws=draws)
    peer_rate = plain_python.numpy_simulation(np.asarray(gains), 0.5, 10.0, draws)
    np.testing.assert_allclose(peer_rate, found.rate, atol=6 * float(found.stderr))
    yield speedup("`simulate`, a million draws", "chunked NumPy", ours, theirs.best, 4)

    arrays = jax.device_put(workloads.standard())
    exact = race(lambda: jaxsum.sum_rate(*arrays))[0].best / len(arrays[0])
    share = float(found.stderr / found.rate / 1e-3) ** 2
    detail = f"{draws * share:,.0f} draws, {shown(ours.best * share)} against {shown(exact)}"
    work, against = "simulating to a standard error of 0.1%", "one exact rate of a batch"
    yield Result(work, against, ours.best * share / exact, None, False, detail)
