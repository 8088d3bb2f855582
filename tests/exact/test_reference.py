"""The exact rates against the reference tables, and against the dense oracle."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsum

import oracle
from cases import PAPER_MODELS, PROMISE, column, hard_cells, reference

ARGUMENTS = "gains", "alpha", "snr_db"


def assert_users_match(found, lines, dtype):
    scale = column(lines, "sum_rate")[:, None]
    rates, shares = np.asarray(found.rate), np.asarray(found.share)
    assert_allclose(rates / scale, column(lines, "user_rates") / scale, 0, PROMISE[dtype])
    assert_allclose(rates.sum(1), scale[:, 0], PROMISE[dtype])
    assert_allclose(shares, column(lines, "user_shares"), 0, PROMISE[dtype])


@pytest.mark.optimised
@pytest.mark.parametrize(("scheme", "beamformer"), PAPER_MODELS)
def test_sum_rates_of_the_papers_model(scheme, beamformer, dtype):
    model = {"scheme": scheme, "beamformer": beamformer}
    lines = reference("rates", **model)
    found = jaxsum.sum_rate(*(column(lines, name, dtype) for name in ARGUMENTS), **model)
    assert (len(lines), found.dtype) == (16, dtype)
    assert_allclose(found, column(lines, "sum_rate"), PROMISE[dtype])


@pytest.mark.parametrize(("scheme", "beamformer"), PAPER_MODELS)
@pytest.mark.exhaustive
def test_user_rates_of_the_papers_model(scheme, beamformer, dtype):
    model = {"scheme": scheme, "beamformer": beamformer}
    lines = reference("rates", **model)
    arguments = [column(lines, name, dtype) for name in ARGUMENTS]
    found = jaxsum.user_rates(*arguments, **model)
    assert_users_match(found, lines, dtype)
    if scheme != "mus":
        shares = np.where(arguments[0] > 0, found.share, np.nan)
        assert_allclose(np.nanmin(shares, 1), np.nanmax(shares, 1), PROMISE[dtype])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "line", reference("general"), ids=lambda x: f"{x['scheme']}-{x['beamformer']}-{x['antennas']}"
)
def test_any_array_size_and_weights(line, dtype):
    model = {name: line[name] for name in ("scheme", "beamformer", "antennas")}
    if "weights" in line:
        model["weights"] = column([line], "weights", dtype)
    arguments = [column([line], name, dtype) for name in ARGUMENTS]
    assert_users_match(jaxsum.user_rates(*arguments, **model), [line], dtype)
    if line["scheme"] != "weighted":  # There, it is the sum of the same terms.
        assert_allclose(jaxsum.sum_rate(*arguments, **model), line["sum_rate"], PROMISE[dtype])


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("scheme", "beamformer", "antennas", "users"),
    [
        ("mus", "zf", 2, 10),
        ("cus", "mrt", 2, 3),
        ("weighted", "zf", 5, 4),
        ("mus", "mrt", 64, 2),
    ],
)
@pytest.mark.exhaustive
def test_the_whole_range(scheme, beamformer, antennas, users, dtype):
    cells = hard_cells(24, users)
    weights = (10 ** np.random.default_rng(1).uniform(-3, 3, cells[0].shape)).astype("float32")
    model = {"scheme": scheme, "beamformer": beamformer, "antennas": antennas}
    rows = zip(*cells, weights, strict=True)
    truth = [oracle.sum_rate(*row, weights=w, **model) for *row, w in rows]
    if scheme == "weighted":
        model["weights"] = weights.astype(dtype)
    found = jax.jit(lambda *x: jaxsum.sum_rate(*x, **model))(*(x.astype(dtype) for x in cells))
    assert_allclose(found, truth, PROMISE[dtype])


@pytest.mark.parametrize("antennas", [2, 16, 40, 64])
@pytest.mark.exhaustive
def test_a_strong_user_who_hardly_ever_wins(antennas):
    gains, ratios = (
        np.array([1, 1e-14], "float32"),
        np.geomspace(1, 1e9 ** (2 / antennas) * 10, 40, dtype="float32"),
    )
    weights = np.stack([np.ones_like(ratios), ratios], 1)
    found = jaxsum.sum_rate(
        gains, 0.0, -30.0, scheme="weighted", weights=weights, antennas=antennas
    )
    truth = [oracle.sum_rate(gains, 0, -30, "weighted", "zf", antennas, own) for own in weights]
    assert_allclose(found, truth, 1e-5)


@pytest.mark.parametrize("scheme", ["mus", "cus"])
@pytest.mark.exhaustive
def test_4096_users(scheme, dtype):
    gains = np.repeat([1e-15, 4e-16], 2048)
    found = jaxsum.sum_rate(gains.astype(dtype), 0.03125, 160.0, scheme=scheme)
    truth = oracle.sum_rate(gains, 0.03125, 160.0, scheme)
    assert_allclose(found, truth, 1e-4 if dtype == "float32" else 1e-9)


@pytest.mark.parametrize(
    ("scheme", "beamformer", "antennas"),
    [
        ("mus", "zf", 2),
        pytest.param("cus", "mrt", 2, marks=pytest.mark.exhaustive),
        pytest.param("rus", "zf", 8, marks=pytest.mark.exhaustive),
        pytest.param("weighted", "mrt", 2, marks=pytest.mark.exhaustive),
    ],
)
def test_grid(scheme, beamformer, antennas, dtype):
    gains = hard_cells(3, 4)[0] * np.array([[1, 1, 1, 1], [1e4] * 4, [1, 1, 0, 1]], "float32")
    alphas, snrs = [0.0, 0.25, 1.0], [35.0, 145.0]
    model = {"scheme": scheme, "beamformer": beamformer, "antennas": antennas}
    if scheme == "weighted":
        model["weights"] = np.array([1, 2, 3, 4], dtype)
    found = jaxsum.sum_rate_grid(gains.astype(dtype), alphas, snrs, **model)
    truth = [[[oracle.sum_rate(g, a, s, **model) for a in alphas] for s in snrs] for g in gains]
    assert_allclose(found, truth, PROMISE[dtype])
