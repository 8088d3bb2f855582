"""The slope in α at 0 and at 1 is the limit from inside, in every kernel."""

import functools

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsum

import group_oracle

ALPHAS = np.array([0, 2.0**-20, 1 - 2.0**-16, 1])
NR = {"link": jaxsum.nr_cqi_table()}


def group(antennas, served, scheme="mus"):
    return {"antennas": antennas, "max_users": served, "admit": "span", "scheme": scheme}


def of_sum(gains, alpha, snr_db, **model):
    return jaxsum.sum_rate(gains, alpha, snr_db, **model)


def of_users(gains, alpha, snr_db, **model):
    return jaxsum.user_rates(gains, alpha, snr_db, **model).rate.sum(-1)


KERNELS = {
    "pairs": (of_sum, {"beamformer": "mrt", "antennas": 3}, 1),
    "pairs by user": (of_users, {"scheme": "cus"}, 1),
    "pairs with a table": (of_sum, NR, 1),
    "groups": (of_sum, group(16, 5), 1),
    "full groups by user": (of_users, group(4, 4, "cus"), 1),
    "groups with a table": (of_sum, group(4, 3) | NR, 1),
    "lookup": (of_users, group(4, 4, "cus"), 64),
    "lookup with a table": (of_sum, group(4, 3, "cus") | NR, 64),
}


@functools.cache
def program(kernel):
    function, model, copies = KERNELS[kernel]

    def rates_and_slopes(gains, alpha, snr_db):
        alpha = jax.numpy.tile(alpha, copies)
        found = jax.jvp(lambda x: function(gains, x, snr_db, **model), (alpha,), (alpha * 0 + 1,))
        return [x[: len(ALPHAS)] for x in found]

    return jax.jit(rates_and_slopes)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("kernel", "precision"),
    [(x, y) for x in KERNELS for y in ("float32", "float64") if "lookup" not in x or "32" in y],
)
@hypothesis.given(st.integers(0, 1000), st.floats(-10, 15))
def test_slopes_at_the_ends_are_those_just_inside(kernel, precision, seed, snr_db):
    gains = 10 ** np.random.default_rng(seed).uniform(-2, 0, 6)
    with jax.enable_x64(precision == "float64"):
        arguments = (np.asarray(x, precision) for x in (gains, ALPHAS, snr_db))
        rates, slopes = map(np.asarray, program(kernel)(*arguments))
    assert slopes[0] == 0
    assert abs(slopes[1]) < 1e-3 * rates.max()
    assert_allclose(slopes[3], slopes[2], 0.03, 5e-3 * max(rates.max(), 1))


@pytest.mark.exhaustive
@pytest.mark.parametrize("kernel", ["groups", "lookup"])
def test_a_groups_slope_at_1_is_that_of_the_oracle(kernel):
    gains, model = np.linspace(0.5, 1.5, 6) ** -4, KERNELS[kernel][1]
    model = {name: value for name, value in model.items() if name != "admit"}
    near, at_1 = (group_oracle.user_rates(gains, x, 15, **model)[0].sum() for x in (1 - 1e-7, 1))
    slopes = program(kernel)(*(np.asarray(x, "float32") for x in (gains, ALPHAS, 15)))[1]
    assert_allclose(slopes[3], (at_1 - near) / 1e-7, 1e-3, 3e-4 * at_1)
