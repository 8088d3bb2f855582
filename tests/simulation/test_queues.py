"""`slots` under a policy, and with queues."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsum
from jaxsum import policies, slots

KEY, GAINS = jax.random.key(0), np.array([4, 1, 0.2, 0], "float32")
pytestmark = pytest.mark.heavy


def matched(channels, priorities):
    beams = channels.conj().T * priorities[None]
    return beams / jnp.maximum(jnp.linalg.norm(beams), 1e-30)


@pytest.mark.exhaustive
def test_proportional_fairness_is_the_same_by_weights_and_as_a_policy():
    real = {"csi_error": 0.05, "link": jaxsum.nr_cqi_table(), "antennas": 4, "dimensions": 3}
    start, policy = slots.reset(KEY, np.tile(GAINS, (8, 1)), 10, **real), policies.threshold(0.6)

    def both(state, _):
        own = slots.step(state, slots.fair_priorities(state), policy=policy)[1]
        state, sent = slots.step(
            state, slots.proportional_fair(state), 0.6, max_users=3, admit="span"
        )
        return state, (sent, own)

    named, own = jax.lax.scan(both, start, length=20)[1]
    assert_array_equal(own.users, named.users)
    for name in ("rates", "beams", "powers"):
        assert_allclose(getattr(own, name), getattr(named, name), 1e-4, 1e-5)


@pytest.mark.exhaustive
def test_a_function_serves_layers_and_has_derivatives():
    state = slots.reset(KEY, GAINS, 10, antennas=4, layer_gains=(2.0, 1.0))
    priorities = jnp.array([1.0, 0.0, 2.0, 1.0])
    after, sent = slots.step(state, priorities, policy=matched)
    rows = (np.asarray(state.fading) * np.sqrt(10 * GAINS)[:, None, None]).reshape(8, 4)
    truth = jaxsum.beam_rates(rows, matched(rows, priorities.repeat(2)), 0).reshape(4, 2).sum(1)
    assert_allclose(sent.rates, truth, 1e-4)
    assert sent.users.tolist() == [0, 0, 2, 2, -1, -1, -1, -1]
    assert after.waited.tolist() == [0, 1, 0, 1]

    @jax.jit
    def rate(size):
        return slots.step(state, priorities, policy=lambda h, p: size * matched(h, p))[
            1
        ].rates.sum()

    assert_allclose(jax.jit(jax.grad(rate))(0.2), (rate(0.202) - rate(0.198)) / 0.004, 2e-3)
    assert np.isnan(rate(1.01))


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda h, p: 2 * matched(h, p), "4 times the cell's power"),
        (lambda h, p: h.conj().T / jnp.linalg.norm(h, axis=1)[None] / 2, "NaN"),
        (lambda h, p: h, r"gave \(4, 2\)"),
        (lambda h, p: (h.T, p), "gave tuple"),
        (policies.greedy, "made by a call"),
        ("greedy", "is a function"),
    ],
)
def test_a_bad_policy_is_refused(policy, message):
    with pytest.raises(ValueError, match=message):
        slots.step(slots.reset(KEY, GAINS, 10), 1.0, policy=policy)


def test_arguments_with_no_effect_are_refused():
    state = slots.reset(KEY, GAINS, 10)
    for given in ({"alpha": 0.5}, {"max_users": 1}, {"power": "waterfilling"}):
        with pytest.raises(ValueError, match=f"drop {min(given)}"):
            slots.step(state, 1.0, policy=matched, **given)
    with pytest.raises(ValueError, match="needs queues"):
        slots.max_weight(state)
    for given in ({"packet": 1}, {"arrivals": -1}, {"arrivals": [1, 1]}):
        with pytest.raises(ValueError, match="arrivals"):
            slots.reset(KEY, GAINS, 10, **given)


@pytest.mark.exhaustive
def test_an_empty_queue_waits_and_traffic_leaves_the_fading_alone():
    def serve(state, _):
        state, sent = slots.step(state, 1.0, 0.5)
        return state, sent

    start = slots.reset(KEY, GAINS, 10, arrivals=[0.5, 0, 0.05, 1], packet=4)
    end, sent = jax.lax.scan(serve, start, length=2000)
    assert {*np.ravel(sent.users).tolist()} == {-1, 0, 2}
    assert_allclose(sent.rates.sum(0) + end.backlog - end.newest, 2000 * end.mean_arrived, 1e-3)
    assert (abs(end.mean_arrived - start.arrivals) <= 4 * np.sqrt(4 * start.arrivals / 2000)).all()
    full = jax.lax.scan(serve, start.cells, length=2000)[0]
    assert_array_equal(full.fading, end.fading)
    assert len(full) == 11


@pytest.mark.exhaustive
def test_max_weight_is_stable_inside_the_fair_rates_and_keeps_littles_law():
    reached = jaxsum.fair_weights(GAINS, 10).rates
    arrivals = np.array([[0.97], [1.5]]) * np.asarray(reached)[None]

    def serve(state, _):
        after, sent = slots.step(state, slots.max_weight(state), policy=policies.greedy())
        return after, (state.newest, sent.rates, state.backlog)

    start = slots.reset(KEY, np.stack([GAINS] * 2), 10, arrivals=arrivals)
    end, trace = jax.lax.scan(serve, start, length=40_000)
    arrived, sent, backlog = (np.asarray(x, float) for x in trace)
    early, late = backlog[10_000:20_000].sum(2).mean(0), backlog[30_000:].sum(2).mean(0)
    assert late[0] < min(1.5 * early[0], 200)
    assert late[1] > 2 * early[1]
    for user in range(3):  # First in, first out: when did each bit come, and when did it go?
        came, went = arrived[:, 0, user].cumsum(), sent[:, 0, user].cumsum()
        bits = np.linspace(0, went[-1], 200_001)[1:-1]
        delay = (np.searchsorted(went, bits) - np.searchsorted(came, bits) + 1).mean()
        assert_allclose(end.delay[0, user], delay, 0.005)
        assert_allclose(backlog[:, 0, user].mean(), arrivals[0, user] * delay, 0.05)
