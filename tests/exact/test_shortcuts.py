"""The fast float32 kernels and the weighted grid, against the plain integral in float64."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsum

import oracle
from cases import hard_cells

LONG = pytest.mark.exhaustive


def clustered_cells(count, users):
    """`hard_cells`, of which half have two groups of equal users, and many have absent ones."""
    (gains, alpha, snr_db), random = hard_cells(count, users), np.random.default_rng(5)
    apart = random.choice([0, 3, 10, 30, 80], (count, 1))
    is_weak = random.random((count, users)) < random.random((count, 1))
    gains[::2] = (1e-9 * 10 ** (-apart * is_weak / 10))[::2]
    is_absent = random.random((count, users)) < random.choice([0, 0.5, 0.9], (count, 1))
    gains[is_absent & (np.arange(users) != gains.argmax(1)[:, None])] = 0
    gains *= 1e-9 / gains.max(1, keepdims=True)
    snr_db[::3] = 90 + random.uniform(-10, 35, len(snr_db[::3]))  # Where the slopes bend.
    return gains, alpha, snr_db


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("users", "antennas", "scheme", "beamformer"),
    [
        (10, 2, "mus", "zf"),
        (50, 2, "cus", "zf"),
        pytest.param(5, 4, "mus", "mrt", marks=LONG),
        pytest.param(50, 2, "rus", "mrt", marks=LONG),
        pytest.param(4, 64, "mus", "zf", marks=LONG),
        pytest.param(100, 16, "cus", "zf", marks=LONG),
    ],
)
def test_all_over_the_range(users, antennas, scheme, beamformer):
    model = {"antennas": antennas, "scheme": scheme, "beamformer": beamformer}
    cells = clustered_cells(20480 // users, users)
    with jax.enable_x64():
        plain = np.asarray(jaxsum.sum_rate(*(x.astype(float) for x in cells), **model))
    assert_allclose(jaxsum.sum_rate(*cells, **model), plain, 4e-6)


@LONG
@pytest.mark.parametrize("method", ["golden", "gradient"])
def test_the_best_threshold_of_many_users(method):
    gains, _, snr_db = clustered_cells(12, 50)
    best = jaxsum.optimal_alpha(gains, snr_db, scheme="cus", method=method)
    scan = np.linspace(0, 1, 201) ** 2
    for cell, level, alpha, rate in zip(gains, snr_db, *map(np.asarray, best), strict=True):
        assert_allclose(rate, oracle.sum_rate(cell[cell > 0], alpha, level, "cus"), 1e-5)
        assert rate >= jaxsum.sum_rate(cell, scan, level, scheme="cus").max() * (1 - 1e-5)


@pytest.mark.parametrize(
    ("antennas", "beamformer"), [(2, "zf"), pytest.param(8, "mrt", marks=LONG)]
)
def test_a_weighted_grid(antennas, beamformer, dtype):
    gains = clustered_cells(40, 4)[0].astype(dtype)
    random = np.random.default_rng(1)
    weights = 10 ** (random.choice([0, 1, 4], (40, 1)) * random.uniform(-1, 1, gains.shape))
    # The strongest user has to wait for the others' deep fades.
    weights[::4] = (1e-9 / np.maximum(gains[::4], 1e-23)) ** 0.5
    alpha, snr_db = np.array([0, 0.01, 0.3, 0.9, 1]), np.array([30.0, 85, 110, 190])
    model = {"scheme": "weighted", "antennas": antennas, "beamformer": beamformer}
    found = jaxsum.sum_rate_grid(gains, alpha, snr_db, weights=weights, **model)
    with jax.enable_x64():
        spread = gains[:, None, None].astype(float), alpha, snr_db[:, None]
        plain = np.asarray(jaxsum.sum_rate(*spread, weights=weights[:, None, None], **model))
    assert_allclose(found, plain, 1e-5 if dtype == "float32" else 1e-9)


@LONG
@pytest.mark.usefixtures("x64")
def test_the_derivatives_of_a_weighted_grid():
    point = np.array([3, 0, 0.4]), np.array([0, 0.4, 1]), np.array([0.0, 9, 20]), np.arange(1.0, 4)

    def on_grid(gains, alpha, snr_db, weights):
        return jaxsum.sum_rate_grid(gains, alpha, snr_db, scheme="weighted", weights=weights).sum()

    def broadcast(gains, alpha, snr_db, weights):
        return jaxsum.sum_rate(
            gains, alpha, snr_db[:, None], scheme="weighted", weights=weights
        ).sum()

    found, expected = (jax.grad(x, range(4))(*point) for x in (on_grid, broadcast))
    assert_allclose(np.concatenate(found), np.concatenate(expected), 1e-6, 1e-8)
