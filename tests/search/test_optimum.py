import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxsum

import oracle
from cases import MOSTLY_EXHAUSTIVE, PROMISE, column, reference

LOSS = {"float32": 1e-5, "float64": 1e-6}


@pytest.mark.parametrize(
    "method", [pytest.param("gradient", marks=pytest.mark.exhaustive), "golden"]
)
@pytest.mark.parametrize(("scheme", "beamformer"), MOSTLY_EXHAUSTIVE)
def test_reference_optima(scheme, beamformer, method, dtype):
    model = {"scheme": scheme, "beamformer": beamformer}
    lines = reference("optima", **model)
    gains, snr_db = column(lines, "gains", dtype), column(lines, "snr_db", dtype)
    best = jaxsum.optimal_alpha(gains, snr_db, method=method, **model)
    rows = zip(gains, np.asarray(best.alpha), snr_db, strict=True)
    reached = [oracle.sum_rate(*row, **model) for row in rows]
    assert_allclose(reached, column(lines, "sum_rate"), LOSS[dtype])
    assert_allclose(best.rate, reached, PROMISE[dtype])


@pytest.mark.parametrize("method", ["golden", "gradient"])
def test_a_peak_that_hides_between_two_scanned_points(method):
    gains = [0.22587, 0.26972, 0.32064, 0.7942, 0.31811, 0.34336, 0.35173, 0.99603, 0.48202, 1.0]
    best = jaxsum.optimal_alpha(gains, 2.862, method=method)
    assert best.rate > oracle.sum_rate(gains, 0.505, 2.862) * (1 - 1e-5)
    assert oracle.sum_rate(gains, 0.505, 2.862) > oracle.sum_rate(gains, 0, 2.862) * (1 + 3e-4)


@pytest.mark.parametrize(
    ("antennas", "scheme", "beamformer"),
    [(4, "weighted", "zf"), (16, "mus", "mrt"), (64, "mus", "zf")],
)
@pytest.mark.exhaustive
def test_no_dense_scan_does_better(antennas, scheme, beamformer):
    random = np.random.default_rng(antennas)
    gains, snr_db = random.uniform(0.5, 1.5, (30, 4)) ** -4, random.uniform(-30, 60, 30)
    model = {"scheme": scheme, "beamformer": beamformer, "antennas": antennas}
    if scheme == "weighted":
        model["weights"] = [1.0, 2.0, 0.5, 3.0]
    best = jaxsum.optimal_alpha(gains, snr_db, **model)
    scan = np.concatenate([[0], np.geomspace(1e-5, 0.1, 150), np.linspace(0.1, 1, 250)])
    rates = jaxsum.sum_rate(gains, scan[:, None], snr_db, **model)
    assert (best.rate >= rates.max(0) * (1 - 1e-5)).all()
    assert (best.rate <= rates.max(0) * (1 + 1e-3)).all()


@pytest.mark.usefixtures("x64")
def test_implicit_derivatives():
    def ours(x):
        return jnp.stack(jaxsum.optimal_alpha(x[:3], x[3]))

    def dense(x):
        def slope(alpha):
            return np.subtract(*(oracle.sum_rate(x[:3], alpha + h, x[3]) for h in (1e-4, -1e-4)))

        alpha = brentq(slope, 0.4, 0.99, xtol=1e-11)
        return np.array([alpha, oracle.sum_rate(x[:3], alpha, x[3])])

    jacobian, peak = jax.jit(jax.jacrev(ours)), np.array([2.0, 1.0, 0.6, 12.0])
    truth = np.stack([(dense(peak + h) - dense(peak - h)) / 2e-3 for h in 1e-3 * np.eye(4)], 1)
    assert_allclose(jacobian(peak), truth, 1e-4, 1e-6)
    at_an_end = jacobian(np.array([2.0, 1.0, 0.6, -20.0]))
    assert not at_an_end[0].any()
    assert (at_an_end[1] > 0).all()
