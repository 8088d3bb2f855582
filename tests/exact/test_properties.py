"""What must hold for any cell, and JAX manners."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxsum

from cases import PAPER_CELL, hard_cells

WIDTH = 6
cells = st.lists(st.floats(-40, 0), min_size=1, max_size=WIDTH).map(
    lambda x: 10 ** (np.array(x) / 10)
)
alphas, snrs = st.floats(0, 1), st.floats(-10, 60)
schemes = st.sampled_from(["rus", "mus", "cus"])


def assert_allclose(found, expected, rtol):
    """NumPy's would pass where both are NaN, or both 0."""
    assert np.all((found > 0) & np.isfinite(found))
    np.testing.assert_allclose(found, expected, rtol, equal_nan=False)


def rate(gains, alpha, snr_db, **model):
    return jaxsum.sum_rate(np.pad(gains, (0, WIDTH - len(gains))), alpha, snr_db, **model)


@given(cells, alphas, snrs, schemes, st.permutations(range(WIDTH)))
def test_order_of_users_changes_nothing(gains, alpha, snr_db, scheme, order):
    shuffled = np.pad(gains, (0, WIDTH - len(gains)))[order]
    assert_allclose(*(rate(x, alpha, snr_db, scheme=scheme) for x in (gains, shuffled)), 3e-6)


@given(cells, alphas, snrs, schemes)
@pytest.mark.exhaustive
def test_absent_users_change_nothing(gains, alpha, snr_db, scheme):
    wide = jaxsum.sum_rate(np.pad(gains, (20 - len(gains), 0)), alpha, snr_db, scheme=scheme)
    assert_allclose(wide, rate(gains, alpha, snr_db, scheme=scheme), 1e-5)


@given(cells, alphas, st.integers(-10, 60), schemes, st.integers(-150, 30))
def test_scaling_the_gains_shifts_the_snr(gains, alpha, snr_db, scheme, shift):
    scaled = rate(gains * 10 ** (shift / 10), alpha, snr_db - shift, scheme=scheme)
    assert_allclose(scaled, rate(gains, alpha, snr_db, scheme=scheme), 1e-5)


@given(st.integers(1, WIDTH), alphas, snrs)
def test_with_equal_gains_mus_is_cus(users, alpha, snr_db):
    assert_allclose(*(rate(np.ones(users), alpha, snr_db, scheme=x) for x in ("mus", "cus")), 3e-6)


@given(cells, alphas, snrs, st.floats(-8, 8))
def test_weights_span_mus_and_cus_at_any_scale(gains, alpha, snr_db, decades):
    gains = np.pad(gains, (0, WIDTH - len(gains)))
    for scheme, weights in (("mus", gains), ("cus", np.ones(WIDTH))):
        weighted = rate(gains, alpha, snr_db, scheme="weighted", weights=weights * 10**decades)
        assert_allclose(weighted, rate(gains, alpha, snr_db, scheme=scheme), 1e-5)


@pytest.mark.parametrize("scheme", ["rus", "mus", "cus"])
def test_an_empty_cell_has_rate_zero(scheme):
    assert rate(np.zeros(1), 0.5, 10.0, scheme=scheme) == 0


@pytest.mark.parametrize("function", [jaxsum.sum_rate, jaxsum.user_rates])
def test_a_traced_bad_value_touches_no_other_scenario(function):
    gains, alpha, snr_db = good = hard_cells(8, 3)
    compiled = jax.jit(function)
    before = jax.tree.map(np.array, compiled(*good))
    gains[0, 1], gains[1, 2], gains[2, 0], alpha[3], snr_db[4] = np.nan, -1, np.inf, 1.5, np.nan
    for old, new in zip(*map(jax.tree.leaves, (before, compiled(*good))), strict=True):
        assert np.isnan(new[:5]).all()
        assert np.isfinite(new[5:]).all()
        assert_array_equal(new[5:], old[5:])


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_batch_of_several_chunks_gives_what_its_rows_give_alone():
    gains, snr_db = hard_cells(150, WIDTH)[0], np.linspace(31, 189, 2000, dtype="float32")
    batch = jaxsum.sum_rate(gains[:, None], 0.5, snr_db)
    assert batch.shape == (150, 2000)
    for row, column in np.random.default_rng(0).integers((150, 2000), size=(20, 2)).tolist():
        alone = rate(gains[row], 0.5, float(snr_db[column]))
        assert_allclose(batch[row, column], alone, 2e-6)


def test_vmap_gives_what_a_batch_gives():
    cells = hard_cells(8, 3)
    assert_allclose(jax.vmap(jaxsum.sum_rate)(*cells), jax.jit(jaxsum.sum_rate)(*cells), 2e-6)


def test_an_empty_batch():
    assert jaxsum.sum_rate(np.ones((0, 3)), 0.5, 10).shape == (0,)


def test_a_repeated_call_compiles_nothing(caplog):
    with jax.log_compiles():
        jaxsum.sum_rate(PAPER_CELL[:7], 0.5, 10)
        assert "Compiling" in caplog.text
        caplog.clear()
        jaxsum.sum_rate(2 * PAPER_CELL[:7], 1, 12.5)
    assert not caplog.text


@pytest.mark.usefixtures("x64")
def test_precision_follows_the_inputs():
    assert rate(PAPER_CELL[:WIDTH].astype("float32"), 0.5, 10).dtype == "float32"
    assert rate(np.array([1, 2]), 0.5, 10).dtype == "float64"
