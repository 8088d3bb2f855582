"""The gains of a 3GPP scenario, its whole network, and its tuning."""

import time
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxsum
from benchmarks import workloads
from benchmarks.peers.sionna import large_scale_model
from benchmarks.speed.timing import Result, race, shown, speedup
from jaxsum import tr38901
from jaxsum._network.tuning.problem import Network

import neighbours

KEY = jax.random.key(0)
_USERS, _SNR_DB, _ROWS, _MODEL = 210, 141.0, 8, {"scheme": "cus", "antennas": 4}


def scenario_gains() -> Iterator[Result]:
    layout, keys = tr38901.hex_layout(), jax.random.split(KEY, 100)
    drops = jax.jit(jax.vmap(lambda key: tr38901.drop(key, layout, 570)))
    gains = jax.jit(
        lambda keys: jax.lax.map(
            lambda x: tr38901.gains(layout, tr38901.drop(x, layout, 570), rows=8),
            keys,
            batch_size=4,
        )
    )
    # Its line of sight and path loss alone: its shadowing is correlated, which takes far longer.
    _, place = large_scale_model(layout, drops(keys[:10]), 3.5)

    ours, theirs = race(lambda: gains(keys), place, rounds=2)
    yield speedup(
        "gains of 57 cells × 570 users, 100 drops",
        "Sionna's path loss, on 10 drops",
        ours,
        10 * theirs.best,
        10,
    )


def scenario_scaling() -> Iterator[Result]:
    def run(drops: int) -> list[float]:
        code = f"""
import time, jaxsum
jaxsum.network(scenario="uma", drops=100)
start = time.perf_counter()
jaxsum.network(scenario="uma", drops={drops})
print(time.perf_counter() - start, peak())
"""
        return list(map(float, workloads.in_new_process(code).split()))

    (short, small), (long, large) = run(100), run(1000)
    yield Result(
        "`network` on 1,000 drops of UMa",
        "100 drops",
        long / short,
        12,
        False,
        f"{shown(long)} against {shown(short)}",
    )
    yield Result(
        "its peak memory", "100 drops", large / small, 1.25, False, f"{large / 2**20:.0f} MiB"
    )


def tuning_step() -> Iterator[Result]:
    """On the model of the README's `network`, with 8 drops a step."""
    model = {"antennas": 32, "dimensions": 20, "max_users": 12, "admit": "span"}
    model |= {"layer_gains": (2.6, 1.0), "link": jaxsum.nr_cqi_table(), "user_antennas": 4}
    ends: list[float] = []
    evaluations: list[float] = []
    evaluate = Network.rates

    def timed(*arguments: Any) -> Any:
        start, rates = time.perf_counter(), evaluate(*arguments)
        evaluations.append(time.perf_counter() - start)
        return rates

    with mock.patch.object(Network, "rates", timed), warnings.catch_warnings(action="ignore"):
        jaxsum.tune_network(
            tr38901.hex_layout(),
            _SNR_DB,
            users=570,
            panel=tr38901.Panel(),
            steps=8,
            progress=lambda *_: ends.append(time.perf_counter()),
            **model,
        )
    step, once = np.diff(ends).min(), min(evaluations)
    work, against = "a step of tuning 57 cells with panels", "one evaluation of its drops"
    yield Result(work, against, step / once, None, False, f"{shown(step)} against {shown(once)}")


def irregular_layout() -> tr38901.Layout:
    """21 cells, whose sites, heights and azimuths are moved off the grid."""
    random, grid = np.random.default_rng(3), tr38901.hex_layout(rings=1)
    x, y = (np.asarray(grid.sites_m) + random.uniform(-150, 150, (7, 2))).repeat(3, 0).T
    azimuth = np.asarray(grid.azimuth_deg) + random.uniform(-25, 25, 21)
    return tr38901.site_layout(
        x, y, height_m=random.uniform(18, 40, 7).repeat(3), azimuth_deg=azimuth, spacing_m=500
    )


def tuning() -> Iterator[Result]:
    import optax

    layout, unseen = irregular_layout(), jax.random.split(jax.random.key(99), 200)

    def gains_of(key: jax.Array, tilt: jax.Array) -> jax.Array:
        return tr38901.gains(
            layout._replace(tilt_deg=tilt), tr38901.drop(key, layout, _USERS), rows=_ROWS
        )

    @jax.jit
    def mean_log(keys: jax.Array, point: jax.Array, alpha: jax.Array) -> jax.Array:
        tilt, snr_db = point
        own = jaxsum.cell_gains(
            jax.vmap(gains_of, (0, None))(keys, tilt), snr_db, users_per_cell=48
        )
        rates = jaxsum.user_rates(own, alpha, snr_db, **_MODEL).rate
        return jnp.where(own > 0, jnp.log(rates + 1e-4), 0).sum() / (len(keys) * _USERS)

    start = time.perf_counter()
    steps: list[float] = []
    found = jaxsum.tune_network(
        layout,
        _SNR_DB,
        users=_USERS,
        rows=_ROWS,
        progress=lambda *_: steps.append(time.perf_counter()),
        **_MODEL,
    )
    whole, ours, alpha = time.perf_counter() - start, steps[-1] - steps[0], found.alpha
    uniform = [jnp.array([[x] * 21, [_SNR_DB] * 21]) for x in np.arange(4.0, 17)]
    base = max(uniform, key=lambda x: mean_log(unseen, x, alpha))

    def gain(point: jax.Array) -> float:
        return float(jnp.expm1(mean_log(unseen, point, alpha) - mean_log(unseen, base, alpha)))

    # The peer has the same α for nothing, and stops when 25 steps have gained under 0.1 points.
    adam, point, gains, theirs = optax.adam(optax.exponential_decay(0.8, 25, 0.5)), base, [0.0], 0.0
    state, moves = adam.init(point), 0.5 * np.eye(42).reshape(42, 2, 21)
    bounds = [[0], [_SNR_DB - 20]], [[20], [_SNR_DB]]
    while len(gains) < 30 or max(gains[-25:]) > max(gains[:-25]) + 1e-3:
        keys, start = jax.random.split(jax.random.key(len(gains)), 32), time.perf_counter()
        slope = np.reshape(
            [mean_log(keys, point - x, alpha) - mean_log(keys, point + x, alpha) for x in moves],
            (2, 21),
        )
        change, state = adam.update(slope, state)
        point = jnp.clip(point + change, *map(np.array, bounds))
        theirs += time.perf_counter() - start
        gains.append(gain(point))
    tuned = jnp.stack([found.layout.tilt_deg, found.snr_db])
    work, against = "tuning 21 irregular cells", "central differences"
    yield Result(
        f"{work}: the gain over the best single tilt",
        against,
        gain(tuned) / max(gains),
        0.9,
        True,
        f"{gain(tuned):.1%} against {max(gains):.1%}",
        "gain",
    )
    yield Result(
        f"{work}: the steps, once compiled",
        against,
        theirs / ours,
        10,
        True,
        f"{shown(ours)} against {shown(theirs)}; {shown(whole)} with compiling and judging",
    )

    def simulated(key: jax.Array, point: jax.Array) -> float:
        rates = neighbours.user_rates(key, gains_of(key, point[0]), point[1], alpha, 500, **_MODEL)
        return float(np.log(rates.sum(1).mean(0) + 1e-4).mean())

    lead = np.array([simulated(key, tuned) - simulated(key, base) for key in unseen[:24]])
    detail = f"{np.expm1(lead.mean()):.1%} ± {lead.std(ddof=1) / 24**0.5:.1%}"
    yield Result(
        "that gain, with every cell's channels and beams drawn",
        "the exact one",
        np.expm1(lead.mean()) / gain(tuned),
        None,
        True,
        detail,
        "gain",
    )
