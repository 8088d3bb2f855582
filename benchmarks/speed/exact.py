"""The exact rates against their peers, and how they scale."""

import functools
import itertools
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsum
from benchmarks import workloads
from benchmarks.peers import compiled_c, plain_python
from benchmarks.speed.timing import Result, Timing, cost, race, seconds, shown, speedup
from jaxsum._exact.common.placement import pooled_rule
from jaxsum._model.choices import Model

import lemmas
import oracle

_CHECKED = 200
_numba = functools.cache(plain_python.numba_sum_rate)


def _against_numba(
    work: str, load: workloads.Workload, target: float, nodes: int = 0, **model: Any
) -> Result:
    """Unless `nodes` is given, the peer gets the fewest that keep jaxsum's promise."""
    dtype = load[0].dtype.type
    peer = _numba(model.get("scheme", "mus"), model.get("beamformer", "zf"), dtype)
    some = [x[:_CHECKED] for x in load]
    truth = np.array([oracle.sum_rate(*row, **model) for row in zip(*some, strict=True)])

    def error(rates: Any) -> float:
        return float(np.max(abs(np.asarray(rates)[:_CHECKED] / truth - 1)))

    promise = 1e-5 if dtype == np.float32 else 1e-9
    nodes = nodes or next(n for n in range(12, 400, 2) if error(peer(*some, n)) <= promise)
    arrays = jax.device_put(load)
    ours, theirs = race(lambda: jaxsum.sum_rate(*arrays, **model), lambda: peer(*load, nodes))
    errors = f"errors {error(jaxsum.sum_rate(*arrays, **model)):.0e} and "
    errors += f"{error(peer(*some, nodes)):.0e}"
    return speedup(work, f"Numba, {nodes} nodes", ours, theirs.best, target, errors)


def c_peer() -> Iterator[Result]:
    if (peer := compiled_c.sum_rates()) is None:
        return
    load = workloads.standard()
    arrays = jax.device_put(load)
    ours, theirs = race(lambda: jaxsum.sum_rate(*arrays), lambda: peer(*load), rounds=40)
    truth = [oracle.sum_rate(*row) for row in zip(*(x[:_CHECKED] for x in load), strict=True)]
    found = np.asarray(jaxsum.sum_rate(*arrays)), peer(*load)
    np.testing.assert_allclose(*found, rtol=1e-5)
    errors = "errors {:.0e} and {:.0e}".format(
        *(abs(x[:_CHECKED] / truth - 1).max() for x in found)
    )
    yield speedup("`sum_rate`", "hand-vectorised C", ours, theirs.best, None, errors)


def numba_peers() -> Iterator[Result]:
    yield _against_numba("`sum_rate`", workloads.standard(), 8, nodes=32)
    yield _against_numba("`sum_rate`, UMa drops", workloads.uma(), 4)
    for scheme, beamformer in itertools.product(("mus", "cus", "rus"), ("zf", "mrt")):
        if (scheme, beamformer) != ("mus", "zf"):
            work = f"`sum_rate`, {scheme} with {beamformer}"
            yield _against_numba(
                work, workloads.standard(), 4, scheme=scheme, beamformer=beamformer
            )
    with jax.enable_x64():
        yield _against_numba("`sum_rate`, float64", workloads.standard(dtype=np.float64), 2)


def grid() -> Iterator[Result]:
    load, peer = workloads.standard(), _numba("mus", "zf", np.float32)
    axes = load[0][:8192], np.linspace(0, 1, 32, dtype="f4"), np.linspace(0, 30, 16, dtype="f4")
    arrays = jax.device_put(axes)
    ours, theirs = race(lambda: jaxsum.sum_rate_grid(*arrays), lambda: peer(*load, 32))
    scaled = theirs.best * 8192 * 16 * 32 / len(load[0])
    yield speedup("`sum_rate_grid`, 8,192 × 16 × 32", "Numba, 32 nodes", ours, scaled, None)


def weighted_grid() -> Iterator[Result]:
    gains = jax.device_put(workloads.standard(1024)[0])
    alpha, snr_db = np.linspace(0, 1, 32, dtype="f4"), np.linspace(0, 30, 16, dtype="f4")
    weights, scheme = gains**0.2, {"scheme": "weighted"}

    def on_grid() -> jax.Array:
        return jaxsum.sum_rate_grid(gains, alpha, snr_db, weights=weights, **scheme)

    def broadcast() -> jax.Array:
        spread = weights[:, None, None]
        return jaxsum.sum_rate(
            gains[:, None, None], alpha, snr_db[:, None], weights=spread, **scheme
        )

    ours, theirs = race(on_grid, broadcast, rounds=2)
    np.testing.assert_allclose(on_grid(), broadcast(), rtol=1e-5)
    yield speedup(
        "`sum_rate_grid`, weighted, 1,024 × 16 × 32", "broadcasting", ours, theirs.best, 10
    )


def scipy_peers() -> Iterator[Result]:
    load = workloads.standard()
    arrays, rows = jax.device_put(load), list(zip(*(x[:200].tolist() for x in load), strict=True))
    ours, theirs = race(
        lambda: jaxsum.sum_rate(*arrays), lambda: [plain_python.quad_sum_rate(*row) for row in rows]
    )
    exact = np.asarray(jaxsum.sum_rate(*arrays))[:200]
    np.testing.assert_allclose([plain_python.quad_sum_rate(*row) for row in rows], exact, rtol=1e-5)
    yield speedup("`sum_rate`", "SciPy `quad`", ours, theirs.best * len(load[0]) / 200, 1000)
    literal = seconds(lambda: lemmas.terms(*rows[0], "mus", "zf"))
    yield speedup("`sum_rate`", "the lemmas as written", ours, literal * len(load[0]), None)


def gradient() -> Iterator[Result]:
    arrays = jax.device_put(workloads.standard())
    both = jax.jit(jax.value_and_grad(lambda *arrays: jaxsum.sum_rate(*arrays).sum()))
    times = race(lambda: both(*arrays), lambda: jaxsum.sum_rate(*arrays))
    yield cost("value and gradient in the gains", "`sum_rate`", times[0], times[1], None)


def under_vmap() -> Iterator[Result]:
    arrays = jax.device_put(workloads.standard(1 << 16))
    each_gradient = jax.grad(lambda *arrays: jaxsum.sum_rate(*arrays).sum())
    for name, function in (
        ("grad(sum_rate)", each_gradient),
        ("optimal_alpha", lambda gains, _, snr_db: jaxsum.optimal_alpha(gains, snr_db)),
        ("user_rates", jaxsum.user_rates),
    ):
        both = (functools.partial(jax.jit(x), *arrays) for x in (jax.vmap(function), function))
        mapped, batched = race(*both, rounds=3)
        yield cost(f"`vmap({name})`", "the batched call", mapped, batched, 1.5)


def one_scenario() -> Iterator[Result]:
    arrays, empty = jax.device_put([x[0] for x in workloads.standard(1)]), jax.jit(lambda x, *_: x)

    def repeat(call: Any) -> None:
        for _ in range(1000):
            call(*arrays).block_until_ready()

    times = race(lambda: repeat(jaxsum.sum_rate), lambda: repeat(empty), rounds=9)
    ours, base = (Timing(x.best / 1000, x.first - x.best * 0.999) for x in times)
    yield cost("one scenario, again and again", "an empty jitted call", ours, base, 10)


def _call(count: int, users: int, **model: Any) -> Any:
    arrays = jax.device_put(workloads.standard(count, users))
    return lambda: jaxsum.sum_rate(*arrays, **model)


def scaling() -> Iterator[Result]:
    base, more_scenarios, more_users = race(
        _call(1 << 17, 10), _call(10 << 17, 10), _call(1 << 17, 100), rounds=3
    )
    yield cost("ten times the scenarios", "2^17 scenarios", more_scenarios, base, 12)
    rules = [pooled_rule(users, Model("mus", "zf", 2), jnp.float32) for users in (10, 100)]
    more_nodes = rules[0].step / rules[1].step
    work = f"ten times the users, on {more_nodes:.2f} times the nodes"
    yield cost(work, "10 users", more_users, base, round(12 * more_nodes, 1))
    for antennas in (4, 16, 64):
        many, two = race(_call(1 << 17, 10, antennas=antennas), _call(1 << 17, 10), rounds=3)
        yield cost(f"{antennas} antennas", "2 antennas", many, two, min(antennas, 8))
    cus, mus = race(_call(1 << 15, 100, scheme="cus"), _call(1 << 15, 100), rounds=3)
    yield cost("`cus`, 100 users", "`mus`", cus, mus, 1.5)


def user_scaling() -> Iterator[Result]:
    def total(weights: jax.Array, *arrays: jax.Array) -> jax.Array:
        return jnp.sqrt(jaxsum.user_rates(*arrays, scheme="weighted", weights=weights).rate).sum()

    both = jax.jit(jax.value_and_grad(total, (0, 1)))
    loads = [jax.device_put(workloads.standard(512, users)) for users in (10, 100, 1000)]
    times = race(*(functools.partial(both, x[0] ** 0.2, *x) for x in loads), rounds=2)
    for users, (fewer, more) in zip((10, 100), itertools.pairwise(times), strict=True):
        work = f"`user_rates` and gradient, {10 * users:,} users"
        yield cost(work, f"{users} users", more, fewer, 15 if users == 10 else 18)


def compile_time() -> Iterator[Result]:
    def compiling(users: int) -> float:
        shape, start = jax.ShapeDtypeStruct((999, users), jnp.float32), time.perf_counter()
        jax.jit(lambda gains: jaxsum.sum_rate(gains, 0.5, 10.0)).lower(shape).compile()
        return time.perf_counter() - start

    few, many = compiling(10), compiling(4096)
    detail = f"{shown(many)} against {shown(few)}"
    yield Result("compile time at 4,096 users", "10 users", many / few, 3, False, detail)


def memory() -> Iterator[Result]:
    code = """
import jax, jaxsum, jax.numpy as jnp
gains = jnp.tile(jaxsum.paper_cell(10), (10**7, 1)).block_until_ready()
alpha, snr_db = jax.block_until_ready([jnp.full(10**7, x) for x in (0.5, 10.0)])
pathlib.Path("/proc/self/clear_refs").write_text("5")
before = peak()
rate = jaxsum.sum_rate(gains, alpha, snr_db).block_until_ready()
print(peak() - before - rate.nbytes)
"""
    extra = int(workloads.in_new_process(code)) / 2**30
    detail = f"{extra * 1024:.0f} MiB of host memory beyond arguments and result"
    yield Result("memory for 10 million scenarios", "1 GiB", extra, 1, False, detail)
