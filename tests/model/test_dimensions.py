"""Effective dimensions, on invented channels and on one drop of 3GPP's UMa panel."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsum

import oracle
from cases import DATA

PANEL = np.load(DATA / "uma_panel.npy")
GAINS, KEY = np.array([4, 1, 0.25], "float32"), jax.random.key(0)


def by_definition(channels):
    cosines = [
        abs(np.vdot(x, y)) ** 2 / (np.vdot(x, x) * np.vdot(y, y)).real
        for draw in channels.astype(complex)
        for x, y in itertools.permutations(draw[draw.any(1)], 2)
    ]
    return 1 / np.mean(cosines)


@pytest.mark.parametrize("antennas", [8, 64])
def test_the_estimate_follows_its_definition_at_any_magnitude(antennas):
    channels = np.stack([PANEL[:4, :, :antennas], PANEL[4:8, :, :antennas] * 1e-15])
    channels[1, ::2, 3:9] = 0
    found = jax.jit(jaxsum.effective_dimensions)(channels)
    assert_allclose(found, [max(2, by_definition(x)) for x in channels], 1e-4)


def test_a_cell_is_that_of_fewer_antennas_and_larger_gains():
    array, truth = {"antennas": 1024, "dimensions": 2}, oracle.sum_rate(512 * GAINS, 0.5, 0)
    assert_allclose(jaxsum.sum_rate(GAINS, 0.5, 0, max_users=16, **array), truth, 1e-5)
    drawn = jaxsum.simulate(KEY, GAINS, 0.5, 0, draws=20_000, **array)
    assert abs(drawn.rate - truth) < 4 * drawn.stderr
    state = jaxsum.slots.reset(KEY, GAINS, 0, **array)
    assert_allclose(state.snr, jaxsum.slots.reset(KEY, 512 * GAINS, 0).snr)
    assert jaxsum.slots.step(state, 1.0, 1.0, max_users=4)[1].users.shape == (2,)


def test_a_sweep_takes_a_list():
    model = {"scheme": "mus", "beamformer": "zf", "alpha": 0.5}
    result = jaxsum.sweep(GAINS, antennas=[2, 128], dimensions="2,3", **model)
    assert "3 at 2 antennas" in result.notes[0]
    for row in result.summary.to_pylist():
        gains = GAINS * row["antennas"] / row["dimensions"]
        assert_allclose(
            row["sum_rate"], oracle.sum_rate(gains, 0.5, 10, antennas=row["dimensions"]), 1e-5
        )
    assert result.summary["dimensions"].to_pylist() == [2, 2, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxsum.sum_rate(GAINS, 0.5, 0, dimensions=3), "dimensions must.*from 2 to 2"),
        (lambda: jaxsum.sum_rate(GAINS, 0.5, 0, antennas=8, dimensions=4.5), "got 4.5"),
        (lambda: jaxsum.sum_rate(GAINS, 0.5, 0, antennas=128, dimensions=65), "2 to 64"),
        (lambda: jaxsum.sum_rate(GAINS, 0.5, 0, antennas=1025, dimensions=4), "2 to 1,024"),
        (
            lambda: jaxsum.slots.step(jaxsum.slots.reset(KEY, GAINS, 0), 1, 1, max_users=3),
            "exceeds",
        ),
        (lambda: jaxsum.sweep(dimensions=4), "exceeds --antennas 2"),
        (lambda: jaxsum.effective_dimensions(PANEL[0]), "For one draw"),
        (lambda: jaxsum.effective_dimensions(PANEL[:, :1]), "no draw with two users"),
        (lambda: jaxsum.effective_dimensions(np.full((1, 2, 2), np.nan)), "row of zeros"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.exhaustive
def test_the_fitted_model_predicts_a_panel_and_compare_judges_on_unseen_draws():
    parts = np.stack([PANEL.real, PANEL.imag]).reshape(2, 8, 1, 8, 20, 64)
    axes = "parts,draws,draws,users,antennas"
    result = jaxsum.compare(parts, axes=axes, snr_db=135, methods="cus", max_users=16, alpha=0.9)
    cus = result.summary.to_pylist()[1]
    assert abs(cus["exact_error"]) < 0.17, "one drop strays further than the mean of several"
    assert cus["exact_loss"] < 0.025

    gains = np.square(abs(PANEL), dtype=float).mean((0, 2))
    model = {"scheme": "cus", "max_users": 16, "admit": "span"}
    alphas = np.array([[cus["best_alpha"]], [0.9]])
    best, given = (
        np.asarray(jaxsum.schedule(PANEL[32:], alphas, 135, gains=gains, **model).rates)
        .sum(-1)
        .mean(-1)
    )
    assert_allclose([cus["best_rate"], cus["loss"]], [best, 1 - given / best], 2e-3, 1e-4)
    plain = jaxsum.optimal_alpha(gains, 135, antennas=64, **model)
    true = jaxsum.schedule(PANEL[32:], np.full((2, 1), plain.alpha), 135, gains=gains, **model)
    assert plain.rate > 1.15 * true.rates.sum(-1).mean(), "without dimensions, it is far off"
