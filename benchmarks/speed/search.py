"""The best threshold, and fair weights."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy.optimize import minimize
from scipy.stats import pmean

import jaxsum
from benchmarks import workloads
from benchmarks.peers import compiled_c
from benchmarks.speed.timing import Result, cost, race, seconds, speedup

_PEER_DROPS = 12


def best_alpha() -> Iterator[Result]:
    load, peer = workloads.standard(1 << 16), compiled_c.sum_rates()
    gains, alpha, snr_db = jax.device_put(load)
    one, golden, gradient, *in_c = race(
        lambda: jaxsum.sum_rate(gains, alpha, snr_db),
        lambda: jaxsum.optimal_alpha(gains, snr_db),
        lambda: jaxsum.optimal_alpha(gains, snr_db, method="gradient"),
        *([] if peer is None else [lambda: peer(*load)]),
    )
    work = "`optimal_alpha`, 2^16 scenarios"
    yield from (cost(work, "one evaluation in hand-vectorised C", golden, x, None) for x in in_c)
    yield cost(work, "`sum_rate`", golden, one, 12)
    yield cost("the same by gradient ascent", "the golden section", gradient, golden, 3)


def _scipy_mean(gains: np.ndarray, fairness: float) -> float:
    """The generalised mean that L-BFGS-B reaches from `cus`, with finite differences."""

    def loss(x: np.ndarray) -> float:
        rates = jaxsum.user_rates(gains, x[-1], 135.0, scheme="weighted", weights=np.exp(x[:-1]))
        return -np.log(pmean(np.asarray(rates.rate), 1 - fairness))

    start, bounds = [0.0] * len(gains) + [0.6], [(-20, 20)] * len(gains) + [(0, 1)]
    return np.exp(-minimize(loss, start, method="L-BFGS-B", bounds=bounds).fun)


def fair_weights() -> Iterator[Result]:
    gains = workloads.uma(1000, np.float64)[0]
    with jax.enable_x64():
        _scipy_mean(gains[0], 1.0)  # Compiles.
        for fairness in (0.5, 2.0):
            yield _fair_race(gains, fairness)


def _fair_race(gains: np.ndarray, fairness: float) -> Result:
    (ours,) = race(lambda: jaxsum.fair_weights(gains, 135.0, fairness=fairness), rounds=1)
    means: list[float] = []
    theirs = seconds(lambda: means.extend(_scipy_mean(x, fairness) for x in gains[:_PEER_DROPS]))
    rates = np.asarray(jaxsum.fair_weights(gains, 135.0, fairness=fairness).rates)[:_PEER_DROPS]
    lead = np.min(pmean(rates, 1 - fairness, axis=1) / means - 1)
    work, scaled = (
        f"`fair_weights`, 1,000 drops, fairness {fairness:g}",
        theirs * 1000 / _PEER_DROPS,
    )
    return speedup(work, "SciPy L-BFGS-B", ours, scaled, 20, f"least lead in the mean {lead:.0e}")
