"""Estimation error, coverage and link tables."""

import itertools

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsum
from jaxsum._backend import tiling

import coverage_oracle
import oracle
from cases import PROMISE, differences, hard_cells, reference

COVERAGE = {"float32": 1e-4, "float64": 1e-7}
GAINS = np.array([3.0, 0.0, 0.9, 0.4, 0.1])
WEIGHTS = np.array([1.0, 1.0, 1.6, 0.8, 3.0])
ERRORS = np.array([0.3, 0.1, 0.0, 0.02, 0.1])
GROUP = {"antennas": 4, "max_users": 3, "admit": "span"}
NR = jaxsum.nr_cqi_table()
LINES = reference("links")


def keywords(scheme, **more):
    return {"scheme": scheme, "weights": WEIGHTS if scheme == "weighted" else None} | more


def with_error(gains, alpha, snr_db, csi_error, **model):
    """The definition, on the oracle."""
    gains, csi_error = np.asarray(gains, float), np.asarray(csi_error, float)
    estimate = gains * (1 - csi_error)
    effective = estimate / (1 + csi_error * 10 ** (float(snr_db) / 10) * gains)
    return oracle.sum_rate(effective, alpha, snr_db, "weighted", weights=estimate, **model)


@pytest.mark.parametrize(
    ("line", "precision"),
    [
        pytest.param(line, precision, marks=[pytest.mark.exhaustive] * bool(i))
        for i, (line, precision) in enumerate(zip(LINES, itertools.cycle([32, 64, 64, 32, 32])))
    ],
)
def test_the_reference_table(line, precision):
    model = {x: line.get(x) for x in ("scheme", "beamformer", "antennas", "weights", "csi_error")}
    cell, dtype = (line["gains"], line["alpha"], line["snr_db"]), f"float{precision}"
    link = jaxsum.LinkTable(line["sinr_db"], np.arange(1, 8))
    with jax.enable_x64(precision == 64):
        assert_allclose(jaxsum.sum_rate(*cell, **model), line["sum_rate"], PROMISE[dtype])
        covered = jaxsum.coverage(*cell, line["sinr_db"], **model)
        assert_allclose(covered, line["coverage"], 0, COVERAGE[dtype])
        throughput = jaxsum.sum_rate(*cell, link=link, **model)
        assert_allclose(throughput, np.sum(line["coverage"]), 0, COVERAGE[dtype])


@pytest.mark.exhaustive
@pytest.mark.parametrize("shared", [True, False])
def test_estimation_error_all_over_the_range(shared, dtype):
    gains, alpha, snr_db = hard_cells(40, 5)
    errors = np.random.default_rng(0).choice([0, 1e-6, 0.03, 0.5, 0.999], (40, 1 if shared else 5))
    cells = [x.astype("float32").astype(dtype) for x in (gains, alpha, snr_db, errors)]
    found = jaxsum.sum_rate(*cells[:3], csi_error=cells[3])
    assert_allclose(found, [with_error(*x) for x in zip(*cells, strict=True)], PROMISE[dtype])


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "model",
    [
        keywords("mus", csi_error=ERRORS),
        keywords("cus", beamformer="mrt", antennas=3),
        keywords("weighted", **GROUP),
        keywords("rus", csi_error=0.05, **GROUP),
    ],
)
def test_the_integral_of_coverage_is_the_rate(model):
    cell, log_sinr = (GAINS, np.array([0.3, 0.9, 1]), 12.0), np.arange(-30, 9, 0.02)
    covered = jaxsum.coverage(*cell, log_sinr * 10 / np.log(10), **model)
    users = jaxsum.user_rates(*cell, **model)
    assert_allclose(covered @ (0.02 / (1 + np.exp(-log_sinr))) / np.log(2), users.rate, 0, 2e-6)
    assert_allclose(covered[..., 0], users.share, 0, 1e-7)


@pytest.mark.exhaustive
@pytest.mark.heavy
@pytest.mark.parametrize(
    "model",
    [
        keywords("mus", link=NR),
        keywords("mus", csi_error=ERRORS, link=NR, beamformer="mrt"),
        keywords("cus", csi_error=ERRORS, antennas=3),
        keywords("weighted", csi_error=0.1, link=NR, max_users=1),
        keywords("mus", csi_error=0.05, **GROUP),
        keywords("mus", csi_error=ERRORS, link=NR, **GROUP),
        keywords("cus", link=NR, **GROUP),
    ],
)
def test_the_simulator(model):
    cell = GAINS, np.array([0.3, 0.8]), 17.0
    drawn = jaxsum.simulate(jax.random.key(2), *cell, draws=40_000, **model)
    rate, users = jaxsum.sum_rate(*cell, **model), jaxsum.user_rates(*cell, **model)
    assert (abs(drawn.rate - rate) < 4 * drawn.stderr).all()
    assert_allclose(users.rate.sum(-1), rate, 1e-4)
    spread = np.sqrt(users.share * (1 - users.share) / 40_000)
    assert (abs(drawn.user_shares - users.share) <= 4 * spread + 1e-5).all()


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("model", "has_error"),
    [
        ({}, False),
        pytest.param({"beamformer": "mrt"}, True, marks=pytest.mark.heavy),
        (GROUP, True),
    ],
)
def test_derivatives_of_throughput(model, has_error):
    def rate(x):
        link = jaxsum.LinkTable(jnp.stack([x[7], x[7] + 6]), jnp.stack([x[8], 3.0]))
        error = {"csi_error": x[9] * ERRORS} if has_error else {}
        return jaxsum.sum_rate(x[:5] * GAINS, x[5], x[6], link=link, **error, **model)

    points = np.array([[*np.ones(5), alpha, 12, 2, 1, 0.9] for alpha in (0.6, 0, 1)])
    found = jax.jit(jax.vmap(jax.grad(rate)))(points)
    assert np.isfinite(found).all()
    assert_allclose(found[0], differences(jax.jit(rate), points[0], 1e-4), 0, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64")
def test_two_derivatives_of_a_groups_throughput_in_the_weights():
    def utility(x):
        model = {"scheme": "weighted", "weights": x[:5] * WEIGHTS, "link": NR, **GROUP}
        return jaxsum.user_rates(GAINS, x[5], 8.0, **model).rate @ np.arange(1.0, 6)

    point, both = np.append(np.ones(5), 0.6), jax.jit(jax.value_and_grad(utility))
    assert_allclose(both(point)[1], differences(lambda x: both(x)[0], point, 1e-3), 0, 1e-4)
    expected = differences(lambda x: both(x)[1], point, 1e-3)
    assert_allclose(jax.jit(jax.hessian(utility))(point), expected, 1e-3, 1e-4)


@pytest.mark.exhaustive
def test_the_coverage_of_many_users_whose_weights_tie_or_lie_far_apart(dtype):
    gains = np.tile(np.geomspace(1, 0.1, 23, dtype=dtype), (4, 1))
    gains[3, 5:] = 0
    weights = np.stack([np.ones(23), gains[0], 1e-25 ** (np.arange(23) // 3 / 7), np.ones(23)])
    size, levels = {"antennas": 16, "max_users": 12}, np.array([-30.0, -5, 0, 4, 40])
    model = {"scheme": "weighted", "weights": weights.astype(dtype), "admit": "span", **size}
    found = jaxsum.coverage(gains, 1.0, 8.0, levels.astype(dtype), **model)
    for own, cell, weight in zip(np.asarray(found), gains.astype(float), weights, strict=True):
        there, truth = cell > 0, coverage_oracle.of_untested_groups
        expected = [
            truth(cell[there], 8, 10 ** (x / 10), weights=weight[there], **size) for x in levels
        ]
        assert_allclose(own[there].T, expected, 0, 1e-4 if dtype == "float32" else 1e-6)
        assert not own[~there].any()


@pytest.mark.usefixtures("x64")
def test_derivatives_with_estimation_error():
    def rate(x):
        return jaxsum.sum_rate(x[:5] * GAINS, x[5], x[6], csi_error=x[7])

    point = np.array([*np.ones(5), 0.6, 12, 0.05])
    truth = differences(lambda x: with_error(x[:5] * GAINS, *x[5:]), point, 1e-6)
    assert_allclose(jax.grad(rate)(point), truth, 1e-6, 1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("model", [{}, {"beamformer": "mrt"}, {"csi_error": 0.02}, GROUP])
def test_no_dense_scan_finds_more_throughput(model):
    snr_db, alphas = np.array([-5.0, 5, 15, 25, 40, 80]), np.linspace(0, 1, 301)
    best = jaxsum.optimal_alpha(GAINS, snr_db, link=NR, **model)
    grid = jaxsum.sum_rate_grid(GAINS, alphas, snr_db, link=NR, **model)
    assert (best.rate >= grid.max(1) * (1 - (1e-4 if model == GROUP else 1e-5))).all()
    assert_allclose(best.rate, grid.max(1), 2e-3)


@pytest.mark.exhaustive
def test_a_flat_top_gives_its_smallest_threshold():
    gains = jaxsum.paper_cell(10)
    best = jaxsum.optimal_alpha(gains, 85.0, link=NR)
    # Two users get the top rate unless nobody passes, which has the chance (1 − α²)^9.
    assert_allclose(best.rate, 2 * 7.4063, 1e-5)
    assert_allclose((1 - best.alpha**2) ** 9 / 2, 4e-6, 0.3)


@pytest.mark.exhaustive
def test_the_terms_of_throughput_add_up():
    for model in (keywords("cus"), keywords("weighted")):
        single, first, second, alone = jaxsum.rate_terms(GAINS, 0.5, 15, link=NR, **model)
        whole = jaxsum.sum_rate(GAINS, 0.5, 15, link=NR, **model)
        assert_allclose(alone * single + (1 - alone) * (first + second), whole, 1e-5)


@pytest.mark.exhaustive
def test_fair_weights_for_groups_with_real_links():
    model = {"csi_error": 0.02, "link": NR, **GROUP}
    policy = jaxsum.fair_weights(GAINS, 15.0, fairness=2, **model)
    weights = np.stack([policy.weights, np.ones(5), GAINS])[:, None]
    alphas = np.array([policy.alpha, 0.5, 0.7, 0.9])
    rates = jaxsum.user_rates(GAINS, alphas, 15.0, scheme="weighted", weights=weights, **model).rate
    assert_allclose(policy.rates, rates[0, 0], 1e-4)
    assert np.argmin((1 / rates[..., GAINS > 0]).sum(-1)) == 0


@pytest.mark.exhaustive
def test_the_layout_of_a_gpu():
    line = LINES[1]
    cell, link = (line["gains"], line["alpha"], line["snr_db"]), (line["sinr_db"], range(1, 8))
    with tiling.tiled_for(tiling.gpu_tiling()):
        model = {"csi_error": line["csi_error"]}
        assert_allclose(jaxsum.sum_rate(*cell, **model), line["sum_rate"], 1e-5)
        assert_allclose(jaxsum.coverage(*cell, link[0], **model), line["coverage"], 0, 1e-4)


@pytest.mark.exhaustive
@hypothesis.given(st.integers(0, 1000))
def test_coverage_falls_from_the_share_to_nothing(seed):
    cells, levels = hard_cells(40, 5, seed), [-np.inf, -40, -3, 0, 20, 60, np.inf]
    covered = jaxsum.coverage(*cells, levels)
    assert (np.diff(covered) < 1e-5).all()
    assert (covered >= 0).all()
    assert not covered[..., -1].any()
    assert_allclose(covered[..., 0], jaxsum.user_rates(*cells).share, 0, 1e-5)


def test_the_nr_table():
    assert len(NR.rates) == 15
    assert_allclose(np.log2(1 + 10 ** ((NR.sinr_db - 2) / 10)), NR.rates)
    assert_allclose(jaxsum.nr_cqi_table(gap_db=5).sinr_db, NR.sinr_db + 3)


def test_traced_bad_values_give_nan():
    def rate(error, sinr_db):
        link = jaxsum.LinkTable(sinr_db, jnp.array([1.0, 2]))
        return jaxsum.sum_rate(GAINS, 0.5, 10, scheme="rus", csi_error=error, link=link)

    found = jax.vmap(rate)(jnp.array([0.1, 1, 0.1]), jnp.array([[0.0, 5], [0, 5], [5, 0]]))
    assert jnp.isnan(found).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"csi_error": 1}, r"csi_error is 1\. .*\[0, 1\)"),
        ({"csi_error": -15}, "in dB"),
        ({"csi_error": 1 - 1e-12}, "csi_error"),
        ({"csi_error": [0.1, 0.2]}, "one a user"),
        ({"link": "nr"}, r"nr_cqi_table\(\)"),
        ({"link": jaxsum.LinkTable([3, 3], [1, 2])}, r"sinr_db\[1\] is 3.*must rise"),
        ({"link": jaxsum.LinkTable([1, 2], [-3, 5])}, "swapped"),
        ({"link": jaxsum.LinkTable([1, 2], [1])}, "one rate for each"),
        ({"link": jaxsum.LinkTable([], [])}, "at least one"),
    ],
)
def test_mistakes(model, message):
    with pytest.raises(ValueError, match=message):
        jaxsum.sum_rate(GAINS, 0.5, 10, **model)
