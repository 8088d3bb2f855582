"""The sum capacity and WMMSE, against what a paper's authors would write."""

import time
from collections.abc import Iterator

import cvxpy
import jax
import numpy as np

import jaxsum
from benchmarks.speed.timing import Result, cost, race, speedup

import baseline_oracle

_DRAWS, _USERS, _ANTENNAS, _SNR_DB = 4096, 16, 8, 10.0
_SOLVED, _MOST_ITERATIONS = 12, 400
_SNR = 10 ** (_SNR_DB / 10)


def _convex_capacity(channel: np.ndarray) -> tuple[float, float]:
    """With the seconds in the solver, which leave out CVXPY's own work."""
    shares = cvxpy.Variable(_USERS, nonneg=True)
    received = np.eye(_ANTENNAS) + _SNR * channel.conj().T @ cvxpy.diag(shares) @ channel
    problem = cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(received)), [cvxpy.sum(shares) == 1])
    problem.solve(cvxpy.CLARABEL, tol_gap_rel=1e-4, tol_feas=1e-5)
    return problem.value / np.log(2), problem.solver_stats.solve_time


def capacity() -> Iterator[Result]:
    channels = baseline_oracle.channels(_DRAWS, _USERS, _ANTENNAS)
    on_device = jax.device_put(channels.astype(np.complex64))
    (ours,) = race(lambda: jaxsum.sum_capacity(on_device, _SNR_DB))
    solved, times = np.transpose([_convex_capacity(x) for x in channels[:_SOLVED]])
    np.testing.assert_allclose(jaxsum.sum_capacity(on_device, _SNR_DB)[:_SOLVED], solved, 3e-4)
    work = f"`sum_capacity`, {_DRAWS:,} channels of {_USERS} × {_ANTENNAS}"
    yield speedup(work, "Clarabel through CVXPY", ours, times.mean() * _DRAWS, 100)


def _numpy_wmmse(channels: np.ndarray, goal: float) -> tuple[float, int]:
    """The seconds and steps until the better of the same two starts has the mean rate `goal`."""
    start, snr = time.perf_counter(), np.float32(_SNR)
    climbs = [
        baseline_oracle.matched(channels, snr),
        baseline_oracle.greedy_zero_forcing(channels, snr),
    ]
    spent = time.perf_counter() - start
    for step in range(1, _MOST_ITERATIONS):
        start = time.perf_counter()
        climbs = [baseline_oracle.wmmse_step(channels, x, snr) for x in climbs]
        spent += time.perf_counter() - start
        rates = [baseline_oracle.rates(channels, x).sum(-1) for x in climbs]
        if np.maximum(*rates).mean() >= goal:
            return spent, step
    raise RuntimeError("NumPy's WMMSE does not reach jaxsum's objective")


def wmmse() -> Iterator[Result]:
    channels = baseline_oracle.channels(_DRAWS, _USERS, _ANTENNAS).astype(np.complex64)
    on_device = jax.device_put(channels)
    (ours,) = race(lambda: jaxsum.wmmse(on_device, _SNR_DB), rounds=3)
    mean = float(jaxsum.wmmse(on_device, _SNR_DB).rates.sum(-1).mean())
    theirs, steps = _numpy_wmmse(channels, mean * (1 - 1e-5))
    more = f"NumPy takes {steps} steps to come within 1e-5 of {mean:.3f} bit/s/Hz"
    yield speedup("`wmmse`, the same channels", "batched NumPy", ours, theirs, 5, more)


def policy() -> Iterator[Result]:
    channels = jax.device_put(baseline_oracle.channels(_DRAWS, _USERS, _ANTENNAS).astype("c8"))
    greedy, priorities = jaxsum.policies.greedy(_ANTENNAS), np.ones(_USERS, np.float32)

    @jax.jit
    def as_a_policy(channels: jax.Array) -> jax.Array:
        beams = jax.vmap(greedy, (0, None))(channels * _SNR**0.5, priorities)
        return jaxsum.beam_rates(channels, beams, _SNR_DB)

    @jax.jit
    def by_name(channels: jax.Array) -> jax.Array:
        return jaxsum.schedule(channels, 0.0, _SNR_DB, scheme="greedy", max_users=_ANTENNAS).rates

    ours, base = race(lambda: as_a_policy(channels), lambda: by_name(channels))
    np.testing.assert_allclose(as_a_policy(channels).sum(1), by_name(channels).sum(1), 1e-3)
    yield cost("Greedy ZF as a policy, rated by `beam_rates`", "`schedule`", ours, base, 1.5)
