"""Groups under the span test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsum
from jaxsum._backend import tiling

import group_oracle
import oracle
from cases import differences, hard_cells, reference

PROMISE = {"float32": 1e-4, "float64": 1e-7}
GROUP = {"antennas": 4, "max_users": 3, "admit": "span"}
GAINS = np.array([3.0, 0.0, 0.9, 0.4, 0.1])
WEIGHTS = np.array([1.0, 1.0, 1.6, 0.8, 3.0])
LINES = reference("groups")


def keywords(scheme):
    return GROUP | {"scheme": scheme, "weights": WEIGHTS if scheme == "weighted" else None}


def truth(gains, alpha, snr_db, scheme="mus", weights=WEIGHTS):
    model = {"scheme": scheme, "antennas": 4, "max_users": 3, "weights": weights}
    return group_oracle.user_rates(gains, alpha, snr_db, **model)


def model_of(line):
    return {x: line.get(x) for x in ("scheme", "antennas", "max_users", "admit", "weights")}


@pytest.mark.exhaustive
@pytest.mark.parametrize("line", LINES[::3], ids=lambda x: f"{x['scheme']}-{x['antennas']}")
def test_the_reference_table(line, dtype):
    cell, model = (line["gains"], line["alpha"], line["snr_db"]), model_of(line)
    users, within = jaxsum.user_rates(*cell, **model), PROMISE[dtype]
    assert_allclose(jaxsum.sum_rate(*cell, **model), line["sum_rate"], within)
    assert_allclose(users.rate, line["user_rates"], 0, within * line["sum_rate"])
    assert_allclose(users.share, line["user_shares"], 0, within)


def test_the_oracle_agrees_with_the_reference_table():
    line = LINES[0]
    model = {name: x for name, x in model_of(line).items() if name != "admit"}
    rates, _ = group_oracle.user_rates(line["gains"], line["alpha"], line["snr_db"], **model)
    assert_allclose(rates, line["user_rates"], 1e-9)


def test_cells_from_all_over_the_range(dtype):
    gains, alpha, snr_db = hard_cells(12, 5)
    gains[::2, 1], alpha = 0, np.resize([0, 0.5, 1], 12)
    found = jaxsum.sum_rate(*(x.astype(dtype) for x in (gains, alpha, snr_db)), **GROUP)
    expected = [truth(*cell)[0].sum() for cell in zip(gains, alpha, snr_db, strict=True)]
    assert_allclose(found, expected, PROMISE[dtype])


@pytest.mark.exhaustive
def test_two_users_present_make_a_pair_and_none_make_nothing():
    gains, alpha, snr_db = hard_cells(12, 5)
    gains[:, 2:], gains[0] = 0, 0
    found = jaxsum.sum_rate(gains, alpha, snr_db, **GROUP)
    assert_allclose(found, jaxsum.sum_rate(gains, alpha, snr_db, antennas=4), 1e-4)


@pytest.mark.exhaustive
def test_one_user_served_is_a_test_that_nobody_passes():
    expected = oracle.evaluate(GAINS, 0, 10)
    assert_allclose(jaxsum.sum_rate(GAINS, 0.7, 10, max_users=1), expected.sum_rate, 1e-5)
    users = jaxsum.user_rates(GAINS, 0.7, 10, max_users=1)
    assert_allclose(users.share, expected.user_shares, 1e-5)
    assert_allclose(jaxsum.optimal_alpha(GAINS, 10, max_users=1), [0, expected.sum_rate], 1e-5)
    assert jax.grad(lambda x: jaxsum.sum_rate(GAINS, x, 10, max_users=1))(0.7) == 0


@pytest.mark.exhaustive
@pytest.mark.heavy
@pytest.mark.parametrize("scheme", ["rus", "mus", "cus", "weighted"])
def test_the_simulator(scheme):
    cell, model = (GAINS, np.array([0.4, 0.8]), 15.0), keywords(scheme)
    drawn = jaxsum.simulate(jax.random.key(1), *cell, draws=40_000, **model)
    exact = jaxsum.user_rates(*cell, **model)
    assert (abs(drawn.rate - exact.rate.sum(-1)) < 4 * drawn.stderr).all()
    spread = np.sqrt(exact.share * (1 - exact.share) / 40_000)
    assert (abs(drawn.user_shares - exact.share) <= 4 * spread).all()


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("scheme", ["mus", "weighted"])
def test_derivatives(scheme):
    def split(x):
        return x[:5] * GAINS, x[5], x[6], x[7:] if scheme == "weighted" else None

    def rate(x):
        *cell, weights = split(x)
        return jaxsum.sum_rate(*cell, scheme=scheme, weights=weights, **GROUP)

    def expected(x):
        *cell, weights = split(x)
        return truth(*cell, scheme, weights)[0].sum()

    points = np.array([[*np.ones(5), alpha, 12, *WEIGHTS] for alpha in (0.6, 0.97, 0, 1)])
    found = jax.jit(jax.vmap(jax.grad(rate)))(points)
    assert np.isfinite(found).all()
    assert found[0, 5] > 0 > found[1, 5]  # On both sides of the peak.
    for slopes, point in zip(found[:2], points, strict=False):
        assert_allclose(slopes, differences(expected, point, 1e-4), 2e-5, 1e-5)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64")
def test_the_best_threshold_and_its_derivative():
    def best(snr_db):
        return jaxsum.optimal_alpha(GAINS, snr_db, **GROUP)

    snr_db, alphas = np.array([-12.0, 0, 9.99, 10, 10.01, 40]), np.linspace(0, 1, 401)
    found, change = jax.jvp(best, (snr_db,), (np.ones(6),))
    grid = jaxsum.sum_rate_grid(GAINS, alphas, snr_db, **GROUP)
    assert_allclose(grid[3, 200], truth(GAINS, 0.5, 10)[0].sum(), 1e-7)
    assert (found.rate >= grid.max(1) * (1 - 1e-8)).all()
    assert_allclose(found.rate, grid.max(1), 1e-5)
    for value, slope in zip(found, change, strict=True):
        assert_allclose(slope[3], (value[4] - value[2]) / 0.02, 2e-2)


@pytest.mark.exhaustive
def test_the_layout_of_a_gpu():
    with tiling.tiled_for(tiling.gpu_tiling()):
        rate, slope = jax.value_and_grad(lambda x: jaxsum.sum_rate(GAINS, 0.5, x, **GROUP))(10.0)
    assert_allclose(rate, truth(GAINS, 0.5, 10)[0].sum(), 1e-4)
    assert_allclose(slope, differences(lambda x: truth(GAINS, 0.5, *x)[0].sum(), [10.0])[0], 1e-3)


def test_a_traced_bad_value_spoils_its_own_scenario():
    gains, alpha, snr_db = hard_cells(12, 5)
    alpha[1] = 2
    found = jax.jit(lambda *x: jaxsum.sum_rate(*x, **GROUP))(gains, alpha, snr_db)
    assert jnp.isnan(found).tolist() == [i == 1 for i in range(12)]


@pytest.mark.parametrize(
    ("users", "change", "message"),
    [
        (5, {"admit": "pairwise"}, "admit='span'.*simulate"),
        (5, {"beamformer": "mrt"}, "beamformer='zf'.*simulate"),
        (5, {"antennas": 32, "max_users": 17}, "up to 16.*simulate"),
        (257, {}, "256 users.*simulate"),
        (5, {"max_users": 5}, "exceeds antennas"),
        (5, {"admit": "spam"}, "Did you mean 'span'"),
    ],
)
def test_what_has_no_exact_rate_is_refused(users, change, message):
    with pytest.raises(ValueError, match=message):
        jaxsum.sum_rate(np.ones(users), 0.5, 10, **GROUP | change)


def test_rate_terms_are_those_of_pairs():
    with pytest.raises(ValueError, match="splits the rate of pairs"):
        jaxsum.rate_terms(GAINS, 0.5, 10, **GROUP)
