"""Derivatives against finite differences of the oracle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsum

import oracle
from cases import differences, hard_cells

# Three gains, α, the SNR and three weights.
POINT = np.array([2.0, 0.7, 0.1, 0.45, 8.0, 1.0, 1.6, 0.8])


def call(function, x, scheme, **model):
    weights = x[5:] if scheme == "weighted" else None
    return function(x[:3], x[3], x[4], scheme=scheme, weights=weights, **model)


@pytest.mark.parametrize(
    ("scheme", "beamformer", "antennas", "mode"),
    [
        ("mus", "zf", 2, jax.grad),
        ("cus", "mrt", 2, jax.jacfwd),
        ("rus", "zf", 4, jax.grad),
        ("weighted", "mrt", 3, jax.grad),
    ],
)
@pytest.mark.exhaustive
def test_first_derivatives(scheme, beamformer, antennas, mode, dtype):
    model = {"scheme": scheme, "beamformer": beamformer, "antennas": antennas}
    found = jax.jit(mode(lambda x: call(jaxsum.sum_rate, x, **model)))(POINT.astype(dtype))
    truth = differences(lambda x: call(oracle.sum_rate, x, **model), POINT)
    assert_allclose(found, truth, 0, 1e-4 if dtype == "float32" else 1e-7)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("scheme", ["mus", "weighted"])
def test_second_derivatives(scheme):
    found = jax.jit(jax.hessian(lambda x: call(jaxsum.sum_rate, x, scheme)))(POINT)

    def slopes(x):
        return differences(lambda x: call(oracle.sum_rate, x, scheme), x, 2e-4)

    assert_allclose(found, differences(slopes, POINT, 2e-4), 1e-4, 1e-5)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64")
def test_a_cell_too_large_to_unroll():
    def rate(function, x):
        return function(np.linspace(0.5, 1.5, 23) ** -x[0], x[1], x[2])

    def with_slopes(x):
        return jax.grad(lambda x: rate(jaxsum.sum_rate, x))(x)

    def slopes(x):
        return differences(lambda x: rate(oracle.sum_rate, x), x, 2e-4)

    point, along = np.array([4.0, 0.3, 8.0]), np.array([1.0, 0.0, 0.0])
    first, second = jax.jit(lambda x: jax.jvp(with_slopes, (x,), (along,)))(point)
    assert_allclose(first, slopes(point), 1e-5)
    assert_allclose(
        second, (slopes(point + 1e-3 * along) - slopes(point - 1e-3 * along)) / 2e-3, 1e-4
    )


@pytest.mark.usefixtures("x64")
def test_each_users_rate_and_share():
    def ours(x):
        return jnp.stack(call(jaxsum.user_rates, x, "weighted"))

    truth = differences(lambda x: np.stack(call(oracle.evaluate, x, "weighted")[1:3]), POINT)
    assert_allclose(jax.jit(jax.jacrev(ours))(POINT), truth, 0, 1e-7)


@pytest.mark.usefixtures("x64")
@pytest.mark.exhaustive
def test_terms_and_grid():
    def ours(x):
        grid = jaxsum.sum_rate_grid(x[:3], x[3:4], x[4:5])
        return call(jaxsum.rate_terms, x, "mus").second + grid[0, 0]

    def dense(x):
        found = call(oracle.evaluate, x, "mus")
        return found.terms[2] + found.sum_rate

    assert_allclose(jax.jit(jax.grad(ours))(POINT), differences(dense, POINT), 0, 1e-7)


@pytest.mark.parametrize(
    ("scheme", "beamformer", "antennas"), [("mus", "mrt", 2), ("weighted", "zf", 64)]
)
@pytest.mark.exhaustive
def test_finite_all_over_the_range_in_float32(scheme, beamformer, antennas):
    gains, alpha, snr_db = hard_cells(200, 4)
    gains[::5, 1:], gains[::7] = 0, 0
    model = {"scheme": scheme, "beamformer": beamformer, "antennas": antennas}

    def total(stretch, gains, alpha, snr_db):
        # Along log-gains: a second derivative in a gain of 1e-23 is past float32 itself.
        gains = gains * jnp.exp(stretch)
        weights = jnp.exp(stretch) * (gains > 0) if scheme == "weighted" else None
        return jaxsum.sum_rate(gains, alpha, snr_db, weights=weights, **model).sum()

    point = np.zeros_like(gains), gains, alpha, snr_db
    along = np.ones_like(gains).cumsum(1), np.zeros_like(gains), *np.ones((2, 200), "float32")
    first, second = jax.jit(lambda *x: jax.jvp(jax.grad(total, (0, 1, 2, 3)), x, along))(*point)
    assert all(np.isfinite(x).all() for x in (*first, *second))
    assert not first[1][gains == 0].any()
    assert (first[3][gains.any(1)] >= -1e-6).all()  # More power never lowers the rate.


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64")
def test_mixed_derivatives_through_a_callers_scan():
    """There JAX drops hand-written rules, and differentiates the functions as they stand."""

    def ours(x):
        def total(alpha):
            def add(total, snr_db):
                return total + jaxsum.sum_rate(x[:3], alpha, snr_db) ** 2, None

            return jax.lax.scan(add, 0.0, jnp.stack([x[4], x[4]]))[0]

        return jax.grad(total)(x[3])

    def slope(x):
        return differences(lambda x: 2 * call(oracle.sum_rate, x, "mus") ** 2, x, 2e-4)[3]

    assert_allclose(jax.jit(jax.jacfwd(ours))(POINT), differences(slope, POINT, 2e-4), 1e-4, 1e-4)
