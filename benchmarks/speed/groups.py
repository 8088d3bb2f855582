"""Groups under the span test, against the simulator and against pairs."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxsum
from benchmarks import workloads
from benchmarks.speed.timing import Result, cost, race, shown, speedup

_SCENARIOS, _USERS = 1 << 14, 20
_SIMULATED, _DRAWS = 16, 10_000
GROUP = {"antennas": 8, "max_users": 6, "admit": "span"}


def groups() -> Iterator[Result]:
    gains, _, snr_db = arrays = jax.device_put(workloads.standard(_SCENARIOS, _USERS))
    both = jax.jit(jax.value_and_grad(lambda *x: jaxsum.sum_rate(*x, **GROUP).sum()))
    some = [x[:_SIMULATED] for x in arrays]
    simulate = functools.partial(jaxsum.simulate, jax.random.key(0), *some, draws=_DRAWS, **GROUP)
    ours, pairs, search, gradient, simulated = race(
        lambda: jaxsum.sum_rate(*arrays, **GROUP),
        lambda: jaxsum.sum_rate(*arrays, antennas=GROUP["antennas"]),
        lambda: jaxsum.optimal_alpha(gains, snr_db, **GROUP),
        lambda: both(*arrays),
        simulate,
    )
    drawn = simulate()
    exact = jaxsum.sum_rate(*arrays, **GROUP)[:_SIMULATED]
    np.testing.assert_array_less(abs(drawn.rate - exact), 4.5 * drawn.stderr)
    share = float(np.mean((drawn.stderr / drawn.rate / 1e-3) ** 2))
    theirs = simulated.best * share * _SCENARIOS / _SIMULATED
    work, against = "`sum_rate` of groups", "`simulate` to a standard error of 0.1%"
    yield speedup(work, against, ours, theirs, 2000, f"{_DRAWS * share:,.0f} draws")
    yield cost(work, "`sum_rate` of pairs", ours, pairs, 8)
    yield cost("`optimal_alpha` of groups", "their `sum_rate`", search, ours, 6)
    yield cost("value and gradient of groups", "their `sum_rate`", gradient, ours, 4)

    ours, pairs = (_first_call(model) for model in (GROUP, {"antennas": GROUP["antennas"]}))
    detail = f"{shown(ours)} against {shown(pairs)}"
    yield Result(
        "first call for groups, tables included", "for pairs", ours / pairs, 3, False, detail
    )


def _first_call(model: dict[str, Any]) -> float:
    return workloads.first_call(f"sum_rate(gains, 0.6, 10.0, **{model})", _SCENARIOS, _USERS)


def group_scaling() -> Iterator[Result]:
    def call(users: int, max_users: int) -> Any:
        arrays = jax.device_put(workloads.standard(1 << 10, users))
        return lambda: jaxsum.sum_rate(*arrays, antennas=16, max_users=max_users, admit="span")

    sizes = (16, 64, 256)
    timed = zip(sizes, race(*(call(users, 4) for users in sizes), rounds=2), strict=True)
    for (fewer, base), (more, ours) in itertools.pairwise(timed):
        yield cost(
            f"groups of 4 from {more} users, 16 antennas", f"{fewer} users", ours, base, None
        )
    sizes = (4, 8, 16)
    timed = zip(sizes, race(*(call(20, served) for served in sizes), rounds=2), strict=True)
    for (fewer, base), (more, ours) in itertools.pairwise(timed):
        yield cost(
            f"groups of {more} from 20 users, 16 antennas", f"groups of {fewer}", ours, base, None
        )
