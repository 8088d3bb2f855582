"""Masks and extreme magnitudes give the right number, or an error."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsum

import oracle

MASKED = np.ma.array([1, 0.5, 0.1], mask=[True, False, False])
CELL = np.array([1, 0.5, 0.1])


@pytest.mark.parametrize("gains", [MASKED, [np.ma.masked, 0.5, 0.1], [MASKED]])
def test_a_masked_gain_is_an_absent_user(gains):
    assert_allclose(jaxsum.sum_rate(gains, 0.5, 10), oracle.sum_rate([0.5, 0.1], 0.5, 10), 1e-5)


def test_masks_in_the_helpers():
    assert_allclose(jaxsum.gains_from_db(10 * np.ma.log10(MASKED)), [0, 0.5, 0.1], 1e-6)
    assert_allclose(jaxsum.gains_from_distances(MASKED, 3.5), [0, 0.5**-3.5, 0.1**-3.5], 1e-6)
    assert_allclose(jaxsum.jain_index(MASKED), 0.36 / 0.52, 1e-6)
    assert_allclose(jaxsum.jain_index(MASKED, present=[1, 1, 0]), 1)
    assert jaxsum.optimal_alpha(MASKED, 10) == jaxsum.optimal_alpha(MASKED.filled(0), 10)
    assert not jaxsum.rayleigh_channels(jax.random.key(0), MASKED)[0].any()


def test_a_mask_with_no_meaning_is_refused():
    with pytest.raises(ValueError, match="alpha has masked"):
        jaxsum.sum_rate(CELL, MASKED, 10)
    with pytest.raises(ValueError, match="channels has masked"):
        jaxsum.schedule(np.ma.array(np.eye(2), mask=[[1, 0], [0, 0]]), 0.5, 10)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxsum.sum_rate(CELL * 1e-45, 0.5, 460),
        lambda: jaxsum.sum_rate(CELL * 1e45, 0.5, -440),
        lambda: jaxsum.sum_rate((CELL * 1e-40).astype("float32"), 0.5, 410),
        lambda: jaxsum.sum_rate(CELL, 0.5, 10, scheme="weighted", weights=CELL * 1e-45),
        lambda: jaxsum.optimal_alpha(list(CELL * 1e-45), 460),
        lambda: jaxsum.cell_gains([CELL * 1e-45], 460),
        lambda: jaxsum.schedule(np.eye(2) * 1e-45, 0.5, 910),
        lambda: jaxsum.gains_from_db([-450, -453]),
    ],
)
def test_what_float32_cannot_hold_is_refused(call):
    with pytest.raises(ValueError, match="float32 cannot hold"):
        call()


def test_what_float32_cannot_hold_is_right_where_it_can_be():
    weak = [1, 0.5, 1e-60]
    assert_allclose(jaxsum.sum_rate(weak, 0.5, 10), oracle.sum_rate([1, 0.5, 1e-14], 0.5, 10), 1e-5)
    assert_allclose(jaxsum.jain_index(CELL * 1e-50), 1.6**2 / 3 / 1.26, 1e-6)
    swept = jaxsum.sweep(CELL * 1e-45, snr_db=460, alpha=0.5, scheme="mus", beamformer="zf")
    assert_allclose(swept.summary["sum_rate"], oracle.sum_rate(CELL, 0.5, 10), 1e-5)
