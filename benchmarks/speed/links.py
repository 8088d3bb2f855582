"""Estimation error, link tables and neighbouring cells, against the plain model."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxsum
from benchmarks import workloads
from benchmarks.speed.timing import Result, cost, race

_CELLS, _USERS, _DROPS, _ROOM = 57, 570, 100, 32


def links() -> Iterator[Result]:
    arrays, table = jax.device_put(workloads.standard()), jaxsum.nr_cqi_table()
    errors = jax.device_put(np.geomspace(0.003, 0.1, 10, dtype="float32"))
    plain, shared, own, stepped = race(
        lambda: jaxsum.sum_rate(*arrays),
        lambda: jaxsum.sum_rate(*arrays, csi_error=0.03),
        lambda: jaxsum.sum_rate(*arrays, csi_error=errors),
        lambda: jaxsum.sum_rate(*arrays, link=table),
    )
    yield cost("`sum_rate` with `csi_error`", "without", shared, plain, None)
    yield cost("`sum_rate` with a `csi_error` for each user", "without", own, plain, None)
    yield cost("`sum_rate` with the NR table", "without", stepped, plain, None)


def network() -> Iterator[Result]:
    random = np.random.default_rng(0)
    sites = np.stack(np.divmod(np.arange(_CELLS), 8), 1) + 0.5
    users = random.uniform(0, (_CELLS / 8, 8), (_DROPS, 1, _USERS, 2))
    distances = np.linalg.norm(users - sites[:, None], axis=-1) + 0.1
    gains = jax.device_put((distances**-3.7).astype("float32"))
    cells = jax.device_put(workloads.standard(_CELLS * _DROPS, _ROOM)[0])
    ours, plain = race(
        lambda: jaxsum.optimal_alpha(jaxsum.cell_gains(gains, 10.0, users_per_cell=_ROOM), 10.0),
        lambda: jaxsum.optimal_alpha(cells, 10.0),
    )
    work = f"`cell_gains`, then `optimal_alpha`: {_CELLS} cells, {_USERS} users, {_DROPS} drops"
    yield cost(work, f"`optimal_alpha` on {len(cells):,} cells of {_ROOM} users", ours, plain, 2)
