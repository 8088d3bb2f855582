"""One cell's uplink: against the dense oracles, against closed forms, and against the simulator."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxsum

import group_oracle
import oracle
from cases import PAPER_CELL, PROMISE, hard_cells, ragged_cells

UP, KEY = {"direction": "uplink"}, jax.random.key(0)
GROUP = {"antennas": 4, "max_users": 4, "admit": "span"}
NR = jaxsum.nr_cqi_table()


@pytest.mark.parametrize(
    ("scheme", "antennas", "users"),
    [
        ("mus", 2, 10),
        pytest.param("cus", 2, 40, marks=pytest.mark.exhaustive),
        pytest.param("weighted", 4, 4, marks=pytest.mark.exhaustive),
    ],
)
def test_pairs_keep_the_promise(scheme, antennas, users, dtype):
    cells = [x.astype(dtype) for x in hard_cells(12, users)]
    weights = np.arange(1, users + 1, dtype=dtype) if scheme == "weighted" else None
    model = {"scheme": scheme, "antennas": antennas, "weights": weights} | UP
    truth = [oracle.sum_rate(*cell, **model) for cell in zip(*cells, strict=True)]
    assert_allclose(jaxsum.sum_rate(*cells, **model), truth, PROMISE[dtype])


@pytest.mark.exhaustive
def test_the_grid_the_terms_and_the_search_agree_with_the_oracle():
    alphas = np.linspace(0, 1, 11)
    truth = [oracle.evaluate(PAPER_CELL, alpha, 0, **UP) for alpha in alphas]
    rates = np.array([x.sum_rate for x in truth])
    assert_allclose(jaxsum.sum_rate_grid(PAPER_CELL, alphas, [0], **UP)[0], rates, 1e-5)
    assert_allclose(jaxsum.rate_terms(PAPER_CELL, 0.5, 0, **UP), truth[5].terms, 1e-5)
    swept = jaxsum.sweep(
        PAPER_CELL[None], snr_db=0, scheme="mus", per_user=True, keep_rows=True, **UP
    )
    (row,) = swept.rows.to_pylist()
    best = oracle.evaluate(PAPER_CELL, row["alpha"], 0, **UP)
    assert_allclose(
        [row["sum_rate"], row["rate_user_2"]], [best.sum_rate, best.user_rates[1]], 1e-5
    )
    assert row["sum_rate"] >= rates.max()


@pytest.mark.parametrize("count", [8, pytest.param(256, marks=pytest.mark.exhaustive)])
def test_groups_keep_the_promise_also_from_the_table(count):
    cells = ragged_cells(count, 6)
    found = jaxsum.user_rates(*cells, scheme="cus", **GROUP, **UP).rate
    for own, *cell in list(zip(found, *cells, strict=True))[:8]:
        truth = group_oracle.user_rates(*cell, scheme="cus", antennas=4, max_users=4, **UP)[0]
        assert_allclose(own[cell[0] > 0], truth, 1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("served", [2, 3])
def test_with_no_test_all_keep_their_own_power_and_a_gamma_gain(served):
    gains, levels = np.array([4, 1, 0.25])[:served], 10 ** (np.asarray(NR.sinr_db) / 10)
    model = {"antennas": 4, "max_users": served, "admit": "span", "link": NR} | UP
    truth = special.gammaincc(4 - served + 1, levels / (10 * gains[:, None]))
    assert_allclose(jaxsum.coverage(gains, 1, 10, NR.sinr_db, **model), truth, atol=1e-4)
    carried = truth.sum(0) @ np.diff(NR.rates, prepend=0)
    assert_allclose(jaxsum.sum_rate(gains, 1, 10, **model), carried, 1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "model",
    [{"link": NR, "scheme": "rus"}, GROUP | {"antennas": 8, "dimensions": 4}],
    ids=["pairs", "groups"],
)
def test_the_simulator_agrees(model):
    found = jaxsum.simulate(KEY, PAPER_CELL, 0.7, 0, draws=20_000, **model, **UP)
    assert abs(found.rate - jaxsum.sum_rate(PAPER_CELL, 0.7, 0, **model, **UP)) < 4 * found.stderr


@pytest.mark.exhaustive
def test_a_search_on_channels_counts_each_users_own_power():
    channels = stats.norm.rvs(size=(50, 2, 2, 2), random_state=0).view(complex)[..., 0]
    both = np.log2(1 + 1 / (abs(np.linalg.inv(channels)) ** 2).sum(1)).sum(1)
    alone = np.log2(1 + (abs(channels) ** 2).sum(2)).max(1)
    found = jaxsum.schedule(channels, 0, 0, scheme="greedy", **UP)
    assert_allclose(found.rates.sum(1), np.maximum(both, alone), 1e-4)
    assert (found.powers == (found.users >= 0)).all()


@pytest.mark.parametrize(
    "keywords",
    [{"beamformer": "mrt"}, {"csi_error": 0.1}, {"layer_gains": (2, 1)}, {"direction": "up"}],
    ids=min,
)
def test_what_works_otherwise_is_refused_by_name(keywords):
    for call in (
        lambda **model: jaxsum.sum_rate(PAPER_CELL, 0.5, 0, **model),
        lambda **model: jaxsum.fair_weights(PAPER_CELL, 0, **model),
        lambda **model: jaxsum.simulate(KEY, PAPER_CELL, 0.5, 0, **model),
    ):
        with pytest.raises(ValueError, match=min(keywords)):
            call(**UP | keywords)


@pytest.mark.parametrize("flags", [{"beamformer": "zf,mrt"}, {"csi_error_db": -10}], ids=min)
def test_the_sweep_refuses_them_too(flags):
    with pytest.raises(ValueError, match=f"--{min(flags).replace('_', '-')} does not hold"):
        jaxsum.sweep(**UP, **flags)
