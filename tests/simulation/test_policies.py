"""Policies, the rates of any beams, priorities, and weights of 0. The tests share one shape."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import jaxsum
from jaxsum import policies

import baseline_oracle as plain

H = (3 * plain.channels(48, 5, 3)).astype("complex64")
PRIORITIES = np.array([1, 3, 0, 2, 8], "float32")
GAINS, NR = np.array([4, 1, 2, 0.3, 9], "float32"), jaxsum.nr_cqi_table()
EVERYONE = np.ones(5, "float32")


def table_rates(shannon):
    passed = 10 * np.log10(2.0**shannon - 1 + 1e-30)[..., None] > NR.sinr_db
    return (passed * NR.rates).max(-1)


@given(st.integers(0, 1000), st.floats(-30, 40), st.floats(0.01, 1))
def test_any_beams_get_the_rates_of_plain_numpy(seed, snr_db, spent):
    beams = plain.at_power(plain.adjoint(plain.channels(48, 5, 3, seed)), spent)
    truth = plain.rates(H.astype(complex) * 10 ** (snr_db / 20), beams)
    assert_allclose(jaxsum.beam_rates(H, beams, snr_db), truth, 1e-3, 1e-6)


@pytest.mark.exhaustive
def test_beam_rates_have_derivatives_and_take_a_table(x64):
    h, beams = H[:2].astype(complex), plain.matched(H[:2].astype(complex), 0.8)
    beams[..., 2] = 0
    check_grads(jaxsum.beam_rates, (h, beams, 3.0), 1)
    found = jaxsum.beam_rates(h, beams, 0, link=NR)
    assert_allclose(found, table_rates(plain.rates(h, beams)))


def test_beams_that_overspend_never_score():
    beams = plain.matched(H, 1).astype("complex64")
    beams[0] *= 1.01
    with pytest.raises(ValueError, match=r"1\.02 times the cell's power"):
        jaxsum.beam_rates(H, beams, 0.0)
    beams[0], beams[1, 0, 0] = beams[2], np.nan
    with pytest.raises(ValueError, match="NaN"):
        jaxsum.beam_rates(H, beams, 0.0)
    with pytest.raises(ValueError, match="do not match"):
        jaxsum.beam_rates(H, plain.adjoint(beams), 0.0)
    beams[0] *= 1.01
    found = jax.jit(lambda x: jaxsum.beam_rates(H, x, 0.0, link=NR))(beams)
    assert_array_equal(np.isnan(found).all(1), np.arange(48) < 2)
    assert np.isfinite(found[2:]).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("policy", "priorities", "named"),
    [
        (policies.threshold(0.6), EVERYONE, {"scheme": "mus", "admit": "span"}),
        (
            policies.threshold(0.6, rank_by="power"),
            PRIORITIES / GAINS,
            {"scheme": "weighted", "weights": PRIORITIES, "gains": GAINS, "admit": "span"},
        ),
        (policies.sus(0.6), EVERYONE, {"scheme": "sus"}),
        (policies.greedy(), EVERYONE, {"scheme": "greedy"}),
    ],
)
def test_a_scheme_has_the_same_rates_as_a_policy_and_by_name(policy, priorities, named):
    truth = jaxsum.schedule(H, 0.6, 0.0, max_users=3, **named).rates
    assert_allclose(jaxsum.beam_rates(H, policy(H, priorities), 0.0), truth, 1e-4, 1e-6)


def test_weighted_greedy_is_that_of_plain_numpy():
    beams = jax.vmap(policies.greedy(max_users=3), (0, None))(H, PRIORITIES)
    truth = np.array([plain.zero_forcing(h, plain.weighted_greedy(h, PRIORITIES, 3)) for h in H])
    assert_allclose(beams, truth, atol=1e-4)
    assert (beams[..., 2] == 0).all()


@pytest.mark.exhaustive
def test_exhaustive_search_and_sus_count_the_priorities():
    sets = [x for n in (1, 2, 3) for x in itertools.combinations((0, 1, 3, 4), n)]
    best = [max(PRIORITIES @ plain.rates(h, plain.zero_forcing(h, x)) for x in sets) for h in H]
    given = {"priorities": PRIORITIES, "max_users": 3}
    assert_allclose(
        jaxsum.schedule(H, 0.6, 0.0, scheme="exhaustive", **given).rates @ PRIORITIES, best, 1e-4
    )
    users = np.asarray(jaxsum.schedule(H, 1.0, 0.0, scheme="sus", **given).users)
    for h, (first, second, _) in zip(H, users, strict=True):
        axis = h[first] / np.linalg.norm(h[first])
        for rows, chosen in ((h, first), (h - np.outer(h @ axis.conj(), axis), second)):
            assert chosen == (PRIORITIES * np.log1p((abs(rows) ** 2).sum(1) / 3)).argmax()


@pytest.mark.exhaustive
def test_the_simulator_takes_priorities():
    key, model = jax.random.key(0), {"scheme": "greedy", "max_users": 3, "priorities": PRIORITIES}
    found = jaxsum.simulate(key, GAINS, 0.0, 5.0, antennas=3, draws=4000, **model)
    drawn = np.asarray(jaxsum.rayleigh_channels(key, GAINS, antennas=3, draws=400)) * 10**0.25
    rates = [
        plain.rates(h, plain.zero_forcing(h, plain.weighted_greedy(h, PRIORITIES, 3)))
        for h in drawn
    ]
    assert (abs(found.user_rates - np.mean(rates, 0)) <= 4 * np.std(rates, 0) * 1.05 / 20).all()
    with pytest.raises(ValueError, match="takes no priorities"):
        jaxsum.simulate(key, GAINS, 0.5, 5.0, priorities=PRIORITIES)


@pytest.mark.exhaustive
def test_wmmse_under_a_table_beats_greedy_and_its_own_shannon_beams():
    def worth(policy):
        rates = jaxsum.beam_rates(H, policy(H, PRIORITIES), 0.0, link=NR)
        assert not rates[:, 2].any()
        return np.asarray(rates) @ PRIORITIES

    fitted = worth(policies.wmmse(link=NR))
    for other in map(worth, (policies.wmmse(), policies.greedy(link=NR))):
        assert (fitted >= other - 1e-4).all()
        assert fitted.mean() > 1.03 * other.mean()
    assert (policies.wmmse()(H, 0 * PRIORITIES) == 0).all()


@pytest.mark.exhaustive
def test_the_baselines_take_layers():
    handsets = plain.channels(48, 4, 3).reshape(48, 2, 2, 3)
    _, values, right = np.linalg.svd(handsets, full_matrices=False)
    rows = (values[..., None] * right).reshape(48, 4, 3)
    bound = jaxsum.sum_capacity(handsets, 10, layers=2)
    assert_allclose(bound[:4], [plain.capacity(x, 10) for x in rows[:4]], 2e-4)
    beams, rates = jaxsum.wmmse(handsets, 10, layers=2, priorities=[1, 2])
    assert_allclose(
        rates, plain.rates(rows, np.asarray(beams)).reshape(48, 2, 2).sum(2), 1e-3, 1e-4
    )
    assert (rates.sum(1) <= bound).all()


WEIGHTED = {"scheme": "weighted", "antennas": 4}
GROUP = WEIGHTED | {"max_users": 3, "admit": "span", "layer_gains": (2.0, 1.0), "csi_error": 0.02}


@pytest.mark.parametrize(
    "call",
    [
        lambda g, w: jaxsum.user_rates(g, 0.6, 5.0, weights=w, **WEIGHTED),
        *(
            pytest.param(x, marks=pytest.mark.exhaustive)
            for x in (
                lambda g, w: jaxsum.user_rates(g, 0.6, 5.0, weights=w, **GROUP),
                lambda g, w: jaxsum.sum_rate_grid(
                    g, [0.2, 0.5, 1], np.arange(9.0), weights=w, **WEIGHTED
                ),
                lambda g, w: jaxsum.optimal_alpha(g, 5.0, weights=w, **WEIGHTED),
                lambda g, w: jaxsum.coverage(g, 0.6, 5.0, [3.0], weights=w, **WEIGHTED),
                jax.grad(lambda g, w: jaxsum.sum_rate(g, 0.6, 5.0, weights=w, **WEIGHTED), (0, 1)),
                lambda g, w: jaxsum.simulate(
                    jax.random.key(0), g, 0.6, 5.0, weights=w, draws=64, **GROUP
                ),
            )
        ),
    ],
)
def test_a_user_of_weight_0_waits_as_if_absent(call):
    for weights in (PRIORITIES, 0 * PRIORITIES):
        absent = call(jnp.where(weights > 0, GAINS, 0), jnp.where(weights > 0, weights, 1))
        found = call(jnp.asarray(GAINS), jnp.asarray(weights))
        for own, truth in zip(*map(jax.tree.leaves, (found, absent)), strict=True):
            assert np.isfinite(own).all()
            assert_allclose(own, truth, 1e-5, 1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: policies.threshold(30), "alpha must lie"),
        (lambda: policies.threshold([0.1, 0.2]), "one alpha"),
        (lambda: policies.threshold(0.5, rank_by="gain"), "unknown rank_by"),
        (lambda: policies.greedy(0), "max_users"),
        (lambda: policies.greedy()(H, -PRIORITIES), "priorities must be"),
        (lambda: policies.greedy()(H, [1, 1]), "do not broadcast"),
        (lambda: policies.exhaustive()(np.ones((60, 8))), "sets"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(ValueError, match=message):
        make()
