"""The simulator and the exact rates check each other, in standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxsum
from jaxsum._backend.random import threefry

import lemmas
import oracle
from cases import MOSTLY_EXHAUSTIVE, PAPER_CELL, UMA

pytestmark = pytest.mark.heavy
KEY, REPEATS, DRAWS = jax.random.key(0), 50, 2000


def assert_agrees(gains, alphas, snr_db, **model):
    """Each of `gains` at each α. The repeats' scatter gives each user's standard error."""
    repeated = np.broadcast_to(gains[:, None], (REPEATS, len(gains), 1, gains.shape[1]))
    found = jaxsum.simulate(KEY, repeated, alphas, snr_db[:, None], draws=DRAWS, **model)
    rate, stderr, user_rates, user_shares = (np.asarray(x, float) for x in found)
    for i, j in np.ndindex(len(gains), len(alphas)):
        exact = oracle.evaluate(gains[i], alphas[j], snr_db[i], **model)
        assert (
            abs(rate[:, i, j].mean() - exact.sum_rate) < 4 * stderr[:, i, j].mean() / REPEATS**0.5
        )
        # A user served in a handful of draws has no normal error.
        often = exact.user_shares * REPEATS * DRAWS > 100
        for ours, truth in ((user_rates, exact.user_rates), (user_shares, exact.user_shares)):
            error = abs(ours[:, i, j].mean(0) - truth)
            assert (error <= 4 * stats.sem(ours[:, i, j]) + 1e-4 * (truth > 0.99))[often].all()
        assert (user_shares[:, i, j].mean(0)[~often] * REPEATS * DRAWS < 150).all()


@pytest.mark.parametrize(("scheme", "beamformer"), MOSTLY_EXHAUSTIVE)
def test_the_papers_model(scheme, beamformer):
    gains, snr_db = np.vstack([PAPER_CELL, UMA[:2]]), np.array([10.0, 135.0, 135.0])
    assert_agrees(gains, np.array([0, 0.5, 1]), snr_db, scheme=scheme, beamformer=beamformer)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("antennas", "scheme", "beamformer"),
    [(4, "weighted", "mrt"), (16, "mus", "mrt"), (64, "weighted", "zf")],
)
def test_larger_arrays(antennas, scheme, beamformer):
    model = {"antennas": antennas, "scheme": scheme, "beamformer": beamformer}
    model |= {"weights": np.array([1, 1.2, 0.9, 5])} if scheme == "weighted" else {}
    assert_agrees(np.array([[1, 0.8, 0.6, 0]]), np.array([antennas**-0.5]), np.array([5]), **model)


@pytest.mark.exhaustive
def test_the_simulation_rejects_lemma_5_as_printed():
    gains = (np.linspace(0.5, 1.5, 5) ** -4).tolist()
    single, first, second, alone = lemmas.terms(gains, 0.5, 10, "mus", "zf")
    printed = lemmas.lemma_5(gains, 0.25, 0.2, "zf", as_printed=True) / np.log(2)
    found = jaxsum.simulate(KEY, np.pad(gains, (0, 5)), 0.5, 10)
    errors = [
        abs(alone * single + (1 - alone) * (x + second) - found.rate) for x in (first, printed)
    ]
    assert errors[0] < 4 * found.stderr < errors[1]


@pytest.mark.exhaustive
def test_the_standard_error_is_honest():
    keys = jax.random.split(KEY, 1000)
    found = jax.vmap(lambda key: jaxsum.simulate(key, PAPER_CELL[:3], 0.5, 10, draws=500))(keys)
    held = np.mean(abs(found.rate - oracle.sum_rate(PAPER_CELL[:3], 0.5, 10)) < 2 * found.stderr)
    assert abs(held - 0.9545) < 4 * np.sqrt(0.9545 * 0.0455 / 1000)


@pytest.mark.exhaustive
def test_one_key_gives_one_result_and_settings_share_channels():
    alone = jaxsum.simulate(KEY, PAPER_CELL, 0.5, 10)
    assert_array_equal(jaxsum.simulate(KEY, PAPER_CELL, 0.5, 10).user_rates, alone.user_rates)
    assert jaxsum.simulate(jax.random.key(1), PAPER_CELL, 0.5, 10).rate != alone.rate
    several = jaxsum.simulate(KEY, PAPER_CELL, [0.3, 0.5], [0, 10])
    assert abs(several.rate[1] - alone.rate) < 0.01 * alone.stderr


@pytest.mark.exhaustive
def test_the_mean_of_100_million_draws_has_not_drifted():
    found = jaxsum.simulate(KEY, [1.0], 0.5, 60, draws=10**8, max_users=1, beamformer="mrt")
    assert abs(found.rate - oracle.sum_rate([1.0], 0.5, 60)) < 4 * found.stderr < 5e-4
    assert_allclose(found.user_rates, found.rate, 1e-6)
    assert found.user_shares == 1


def test_the_generator_is_jaxs_threefry():
    key, counts = jnp.array([7, 9], "uint32"), jnp.arange(64, dtype="uint32")
    assert_array_equal(np.ravel(threefry(key, *counts.reshape(2, -1))), threefry_2x32(key, counts))


def test_channels_are_rayleigh():
    channels = np.asarray(jaxsum.rayleigh_channels(KEY, [4.0, 0.0], antennas=3, draws=5000))
    assert not channels[:, 1].any()
    parts = channels[:, 0].copy().view("float32") / np.sqrt(2)
    assert stats.kstest(parts.ravel(), "norm").pvalue > 0.001
    assert abs(np.corrcoef(parts.T) - np.eye(6)).max() < 4 / np.sqrt(5000)
