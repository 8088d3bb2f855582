"""Each special path of the dispatch table against the general one that would serve without it."""

import functools
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxsum
from benchmarks import workloads
from benchmarks.speed.timing import Result, race, speedup
from jaxsum._exact import dispatch

_AXES = np.linspace(0, 1, 32, dtype="f4"), np.linspace(0, 30, 16, dtype="f4")
_GROUP = {"antennas": 8, "max_users": 6, "admit": "span"}
_WORK = {
    "lookup": (1 << 14, 20, functools.partial(jaxsum.sum_rate, scheme="cus", **_GROUP)),
    "ladders": (1 << 18, 10, jaxsum.sum_rate),
    "averaged": (1 << 15, 100, functools.partial(jaxsum.sum_rate, scheme="cus")),
    "pooled coverage": (
        1 << 14,
        10,
        functools.partial(jaxsum.sum_rate, link=jaxsum.nr_cqi_table()),
    ),
    "pooled gradient": (1 << 14, 20, jax.grad(lambda *x: jaxsum.sum_rate(*x, **_GROUP).sum())),
    "pooled grid": (1024, 10, lambda g, *_: jaxsum.sum_rate_grid(g, *_AXES)),
    "weighted grid": (
        1024,
        10,
        lambda g, *_: jaxsum.sum_rate_grid(g, *_AXES, scheme="weighted", weights=g**0.2),
    ),
}


def _compiled(function: Any, arrays: Any, without: str = "") -> Any:
    paths = {x: [z for z in y if z.name != without] for x, y in dispatch.PATHS.items()}
    jax.clear_caches()
    with mock.patch.dict(dispatch.PATHS, paths):
        return functools.partial(jax.jit(function).lower(*arrays).compile(), *arrays)


def special_paths() -> Iterator[Result]:
    for name, (count, users, function) in _WORK.items():
        arrays = jax.device_put(workloads.standard(count, users))
        calls = [_compiled(function, arrays, without) for without in ("", name)]
        np.testing.assert_allclose(calls[0](), calls[1](), rtol=1e-3, atol=1e-3)
        special, general = race(*calls)
        work = f"the path {name!r}, {count:,} cells of {users} users"
        yield speedup(work, "the general path", special, general.best, 1)
