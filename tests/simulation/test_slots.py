import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsum import slots

import oracle

GAINS = np.array([4, 1, 0.2, 0])
pytestmark = pytest.mark.heavy


def run(policy, alpha=0.5, **settings):
    """The last states and all rates of 64 cells over 1,000 slots."""

    def slot(state, _):
        state, sent = slots.step(state, policy(state), alpha)
        return state, (sent.rates, state.fading[0, 0])

    def cell(key):
        return jax.lax.scan(slot, slots.reset(key, GAINS, 10, **settings), length=1000)

    state, (rates, fading) = jax.jit(jax.vmap(cell))(jax.random.split(jax.random.key(0), 64))
    return state, np.asarray(rates, float), np.asarray(fading)


@pytest.mark.parametrize("correlation", [0.6, pytest.param(0, marks=pytest.mark.exhaustive)])
def test_fixed_weights_give_the_exact_rates(correlation):
    weights = np.array([0.5, 1, 2, 1])
    state, rates, fading = run(lambda _: weights, correlation=correlation, memory=np.inf)
    truth = oracle.evaluate(GAINS, 0.5, 10, "weighted", "zf", weights=weights).user_rates
    means = rates.mean(1)
    assert (abs(means.mean(0) - truth) <= 4 * means.std(0) / 8).all()
    assert_allclose(state.throughput, means, 1e-4)
    products = (fading[:, 1:] * fading[:, :-1].conj()).real.mean(1)
    assert abs(products.mean() - correlation) < 4 * products.std() / 8


@pytest.mark.exhaustive
def test_proportional_fairness_beats_round_robin_for_every_user():
    fair, turns = (run(x, alpha=0.0)[1] for x in (slots.proportional_fair, slots.round_robin))
    assert_allclose((turns > 0).mean((0, 1)), [1 / 3] * 3 + [0], atol=1e-3)
    assert (fair.mean((0, 1)) > 1.05 * turns.mean((0, 1)))[:3].all()


def test_bad_input():
    key = jax.random.key(0)
    with pytest.raises(ValueError, match="correlation must"):
        slots.reset(key, GAINS, 10, correlation=1.5)
    with pytest.raises(ValueError, match="weights must be positive"):
        slots.step(slots.reset(key, GAINS, 10), [1, -1, 1, 1], 0.5)
