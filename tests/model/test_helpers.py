import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import jaxsum

from cases import PAPER_CELL


def test_decibels_keep_their_last_digits(dtype):
    db = np.arange(-200, 50, 0.25)
    assert_allclose(
        jaxsum.gains_from_db(db), 10 ** (db / 10), 1e-6 if dtype == "float32" else 2e-14
    )


def test_distances():
    found = jaxsum.gains_from_distances([100, 400, np.inf], exponent=2, reference=200)
    assert_allclose(found, [4, 0.25, 0], 1e-6)
    assert_allclose(jaxsum.paper_cell(), PAPER_CELL, 1e-6)


def test_random_drops_are_uniform_in_distance():
    distances = np.ravel(jaxsum.random_drops(jax.random.key(0), 500, 4)) ** -0.25
    assert stats.kstest(distances, stats.uniform(0.5, 1).cdf).pvalue > 0.001


def test_jain_index():
    rates = [[1, 2, 3], [1e-30, 0, 0], [0, 0, 0]]
    assert_allclose(jaxsum.jain_index(rates), [36 / 42, 1 / 3, 1], 1e-6)
    assert_allclose(jaxsum.jain_index(rates, present=[1, 1, 0]), [9 / 10, 1 / 2, 1], 1e-6)
