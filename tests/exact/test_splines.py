"""The table that the commands build in NumPy, for groups under `cus` and `rus`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsum
from jaxsum._network.downlink import CellModel
from jaxsum._network.tabulated import with_table

import coverage_oracle
import group_oracle
from cases import ragged_cells

USERS = 8
CELLS = ragged_cells(32, USERS)
USUAL = {"scheme": "cus", "beamformer": "zf", "admit": "span", "csi_error": 0.0}
USUAL |= {"dimensions": None, "layer_gains": None}
SIZES = [(3, 3), (16, 16), (20, 12), (64, 4)]
NR = jaxsum.nr_cqi_table()

rates = jax.jit(lambda model, *cells: model.user_rates(*cells))
best_alpha = jax.jit(lambda model, *cells: model.best_alpha(*cells))


def tabulated(**model):
    return with_table(CellModel.of(USUAL | model), USERS, "float32")


@pytest.mark.parametrize("scheme", ["cus", "rus"])
@pytest.mark.parametrize(("antennas", "max_users"), SIZES)
def test_against_the_oracle(scheme, antennas, max_users):
    model = {"scheme": scheme, "antennas": antennas, "max_users": max_users}
    gains, alpha, snr_db = (x.copy() for x in CELLS)
    alpha[:2], snr_db[2:4], gains[-1] = (0, 1), (30, 190), 0
    found = rates(tabulated(**model), gains, alpha, snr_db)
    assert not found.rate[gains == 0].any()
    for k in range(5):
        truth = group_oracle.user_rates(gains[k], alpha[k], snr_db[k], **model)
        assert_allclose(found.rate[k][gains[k] > 0], truth[0], 0, 3e-5 * truth[0].sum())
        assert_allclose(found.share[k][gains[k] > 0], truth[1], 3e-5)


@pytest.mark.parametrize(("antennas", "max_users"), SIZES)
def test_a_link_table_where_nobody_is_tested(antennas, max_users):
    size, gains = {"antennas": antennas, "max_users": max_users}, np.geomspace(1, 1e-3, USERS)
    model = tabulated(link=NR, **size)
    found = rates(model, np.tile(gains, (32, 1)), np.ones(32), np.full(32, 20.0)).rate[0]
    covered = [
        coverage_oracle.of_untested_groups(
            gains, 20, 10 ** (x / 10), weights=np.ones(USERS), **size
        )
        for x in np.asarray(NR.sinr_db, float)
    ]
    steps = np.diff(NR.rates, prepend=0)
    assert_allclose(found, steps @ covered, atol=1e-4)

    snr, levels = np.geomspace(1e-4, 1e4, 50), 10 ** (np.asarray(NR.sinr_db, float) / 10)
    alone = jax.jit(lambda model: model.rate_of_one_layer(snr.astype("float32")))(model)
    assert_allclose(alone, steps @ stats.gamma.sf(levels[:, None] / snr, antennas), 2e-5, 2e-5)


@pytest.mark.exhaustive
def test_layers_an_error_and_the_best_threshold_against_the_integrals():
    real = {"antennas": 8, "dimensions": 6, "max_users": 5, "link": NR}
    real |= {"layer_gains": (2.6, 1.0), "csi_error": 0.01}
    (gains, alpha, snr_db), model = CELLS, tabulated(**real)
    best = best_alpha(model, gains, snr_db)
    scan = np.column_stack([alpha, best, np.tile(np.linspace(0, 1, 5), (len(gains), 1))])
    truth = jaxsum.user_rates(gains[:, None], scan, snr_db[:, None], **USUAL | real)
    found, totals = rates(model, *CELLS), np.asarray(truth.rate).sum(2)
    assert_allclose(found.rate, truth.rate[:, 0], 1e-4, 1e-4)
    assert_allclose(found.share, truth.share[:, 0], atol=1e-4)
    assert (totals[:, 1] >= totals.max(1) * (1 - 2e-4) - 1e-4).all()


@pytest.mark.parametrize("link", [None, NR], ids=["Shannon", "NR"])
def test_no_shape_depends_on_the_dimensions(link):
    sizes = [(3, 3), (5, 5), (15, 14), (16, 16), (17, 16), (21, 16), (64, 3), (64, 16)]
    first, *others = (
        jax.tree.map(np.shape, tabulated(antennas=64, dimensions=own, max_users=most, link=link))
        for own, most in sizes
    )
    assert all(own == first for own in others)
