"""Large batches of groups under `cus` and `rus`, whose rates come from one table."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsum
from jaxsum._exact.lookup import rates, thresholds
from jaxsum._model.choices import Model

import group_oracle
from cases import ragged_cells

GROUP = {"antennas": 6, "max_users": 6, "admit": "span", "scheme": "cus"}
REAL = GROUP | {"layer_gains": (2.6, 1.0), "csi_error": 0.01}
CELLS = ragged_cells(256, 5)


def in_float64(function, *arrays):
    """Without the table, which is for float32 alone."""
    with jax.enable_x64():
        return jax.tree.map(np.asarray, function(*(x.astype(float) for x in arrays)))


@pytest.fixture
def tables(monkeypatch):
    """Those that are traced."""
    made, make = [], rates.make_table
    monkeypatch.setattr(rates, "make_table", lambda *x, **y: made.append(x) or make(*x, **y))
    return made


@pytest.mark.parametrize("scheme", ["cus", pytest.param("rus", marks=pytest.mark.exhaustive)])
def test_against_the_oracle(scheme, tables):
    gains, alpha, snr_db = (x.copy() for x in CELLS)
    gains[-1] = 0
    found = jaxsum.user_rates(gains, alpha, snr_db, **GROUP | {"scheme": scheme})
    assert len(tables) == 1
    assert not found.rate[gains == 0].any()
    for k in range(6):
        truth = group_oracle.user_rates(
            gains[k], alpha[k], snr_db[k], scheme=scheme, antennas=6, max_users=6
        )
        assert_allclose([x[k][gains[k] > 0] for x in found], truth, 3e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("has_link", [False, True])
def test_layers_and_their_derivatives_over_the_range(has_link):
    def total(gains, alpha, snr_db):
        link = jaxsum.nr_cqi_table() if has_link else None
        found = jaxsum.user_rates(gains, alpha, snr_db, link=link, **REAL)
        return found.rate.sum(), found

    both = jax.grad(total, (0, 1, 2), has_aux=True)
    (slopes, found), (true_slopes, truth) = both(*CELLS), in_float64(both, *CELLS)
    scale = np.maximum(truth.rate.sum(1), has_link)
    assert_allclose(found.rate / scale[:, None], truth.rate / scale[:, None], atol=3e-5)
    assert_allclose(found.share, truth.share, atol=3e-5)
    in_logs = (CELLS[0] * x[0] / scale[:, None] for x in (slopes, true_slopes))
    assert_allclose(*in_logs, atol=1e-4)
    assert_allclose(slopes[2] / scale, true_slopes[2] / scale, atol=1e-4)
    inner = CELLS[1] < 0.9999
    assert_allclose((slopes[1] / scale)[inner], (true_slopes[1] / scale)[inner], 2e-3, 2e-3)


@pytest.mark.exhaustive
def test_the_best_threshold(tables):
    gains, _, snr_db = CELLS
    best = jax.vmap(functools.partial(jaxsum.optimal_alpha, **REAL))(gains, snr_db)
    assert len(tables) == 1  # Though each call sees one cell.
    scan = np.column_stack([best.alpha, np.tile(np.linspace(0, 1, 21), (len(gains), 1))])[:64]
    rates_at = functools.partial(jaxsum.sum_rate, **REAL)
    truth = in_float64(rates_at, gains[:64, None], scan, snr_db[:64, None])
    assert_allclose(best.rate[:64], truth[:, 0], 3e-5)
    assert (truth[:, 0] > (1 - 5e-5) * truth.max(1)).all()


def test_cells_that_share_no_table_get_none(tables):
    def rate(layer_gains, gains):
        return jaxsum.sum_rate(gains, 0.6, 100, **REAL | {"layer_gains": layer_gains}).sum()

    factors = np.array([2.6, 1], "float32")
    jax.jit(rate).lower(factors, CELLS[0][:255])
    jax.jit(jax.vmap(rate)).lower(np.tile(factors, (256, 1)), CELLS[0])
    jax.jit(jax.grad(rate)).lower(factors, CELLS[0])
    assert not tables


@pytest.mark.parametrize("users", [1, 2, 8, 24, 64])
def test_no_piece_of_the_thresholds_is_empty(users):
    """With as many served as antennas, the last cut can round to 1. An empty piece gave NaN."""
    for served in range(3, 17):
        ends = thresholds.piece_ends(users, Model("cus", "zf", served, served, "span"))
        assert (np.diff(ends.astype("float32")) > 0).all()
        assert ends[[0, -1]].tolist() == [0, 1]
