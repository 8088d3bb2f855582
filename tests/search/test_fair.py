import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import pmean

import jaxsum

import oracle
from cases import PAPER_CELL, UMA

pytestmark = [pytest.mark.exhaustive, pytest.mark.usefixtures("x64")]
FAIRNESS = np.array([0, 0.5, 1, 2, 8])
# In drops 0 and 14, serving one user beats a nearby peak where the strong ones come second.
GAINS = np.vstack([UMA[[0, 14, 900]], PAPER_CELL * (np.arange(10) % 3 > 0)])
SNR_DB = np.array([135.0, 135.0, 135.0, 15.0])


def mean(gains, alpha, snr_db, weights, fairness):
    rates = jaxsum.user_rates(gains, alpha, snr_db, scheme="weighted", weights=weights).rate
    return pmean(np.maximum(np.asarray(rates)[gains > 0], 1e-30), 1 - fairness)


def test_fair_policies():
    found = jax.jit(jaxsum.fair_weights)(GAINS, SNR_DB, fairness=FAIRNESS[:, None])
    policies = jax.tree.map(np.asarray, found)
    for (i, j), alpha in np.ndenumerate(policies.alpha):
        gains, snr_db, fairness, weights = GAINS[j], SNR_DB[j], FAIRNESS[i], policies.weights[i, j]
        truth = oracle.evaluate(gains, alpha, snr_db, "weighted", weights=weights)
        assert_allclose(policies.rates[i, j], truth.user_rates, 1e-7, 1e-9 * truth.sum_rate)
        assert (weights[gains == 0] == 0).all()
        reached = mean(gains, alpha, snr_db, weights, fairness)

        def loss(x, gains=gains, snr_db=snr_db, fairness=fairness):
            return -np.log(mean(gains, x[-1], snr_db, np.exp(x[:-1]), fairness))

        start = np.append(np.log(np.where(gains > 0, weights, 1)), alpha)
        bounds = [(x - 2, x + 2) for x in start[:-1]] + [(0, 1)]
        assert np.exp(-minimize(loss, start, bounds=bounds).fun) < reached * (1 + 1e-5)
        for usual in (gains, np.ones(10)):  # mus and cus.
            scan = [mean(gains, x, snr_db, usual, fairness) for x in np.linspace(0, 1, 41).tolist()]
            assert reached >= max(scan) * (1 - 1e-9)

    greedy = jaxsum.optimal_alpha(GAINS, SNR_DB).rate
    assert (policies.rates[0].sum(1) >= greedy * (1 - 1e-7)).all()
    assert policies.alpha[3, 0] == policies.alpha[4, 1] == 0
