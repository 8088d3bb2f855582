import hypothesis
import jax
import mpmath
import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxsum

import neighbours
from cases import differences


def network(seed):
    random = np.random.default_rng(seed)
    gains = 10 ** random.uniform(-14, -8, (2, 3, 6)) * (random.uniform(size=(2, 3, 6)) > 0.3)
    return gains, random.uniform(110, 130, 3), random.uniform(size=(2, 3))


def literally(gains, snr_db, load):
    received, result = 10 ** (snr_db[:, None] / 10) * gains, np.zeros_like(gains)
    for user, cell in enumerate(received.argmax(0)):
        interference = np.delete(load * received[:, user], cell).sum()
        result[cell, user] = gains[cell, user] / (1 + interference)
    return result


@hypothesis.given(st.integers(0, 1000))
def test_the_formula_and_its_packed_form(seed):
    gains, snr_db, load = network(seed)
    found = np.asarray(jaxsum.cell_gains(gains, snr_db, load=load))
    assert_allclose(found[1], literally(gains[1], snr_db, load[1]), 2e-6)
    packed = np.asarray(jaxsum.cell_gains(gains, snr_db, load=load, users_per_cell=7))
    assert_allclose(packed[packed > 0], found[found > 0], 1e-6)
    assert_array_equal((packed > 0).sum(-1), (found > 0).sum(-1))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("room", [None, 6])
def test_derivatives_in_gains_and_powers(room):
    gains, snr_db, load = (x[1] if x.ndim > 1 else x for x in network(0))

    def total(function, x, **more):
        return (1e12 * function(x[:3, None] * gains, snr_db + x[3:], load=load, **more)).sum()

    found = jax.grad(lambda x: total(jaxsum.cell_gains, x, users_per_cell=room))(np.ones(6))
    assert_allclose(found, differences(lambda x: total(literally, x), np.ones(6)), 1e-6)


@pytest.mark.parametrize("snr_db", [0.0, 100.0, 140.0, 250.0])
def test_a_neighbour_that_a_handset_can_only_just_null(snr_db, dtype):
    """At a load of (N − 1) / 4 the equation is x² − x = 3p / 4, and x grows as the root of p."""
    gains = np.array([[1], [0.5]], dtype)
    found = jaxsum.cell_gains(gains, snr_db, load=0.75, user_antennas=4)[0, 0]
    root = (1 + np.sqrt(1 + 3 * 0.5 * 10 ** (snr_db / 10))) / 2
    assert_allclose(found, 1 / root, 5e-6 if dtype == "float32" else 1e-13)


@hypothesis.given(st.integers(0, 1000), st.sampled_from([0.15, 0.25, 0.3749, 0.375, 0.75, 1]))
def test_the_rejection_solves_its_equation_at_any_load(seed, load):
    gains = 10 ** np.random.default_rng(seed).uniform(-2, 16, (6, 20))
    with jax.enable_x64():
        found = np.asarray(jaxsum.cell_gains(gains, 0.0, load=load, user_antennas=4)).sum(0)
    for gain, (*others, own) in zip(found[:4], np.sort(gains, 0).T, strict=False):

        def excess(x, others=others):
            return 1 / x + sum(load * p / (x + 0.75 * mpmath.mpf(p)) for p in others) - 1

        with mpmath.workdps(40):
            x = mpmath.mpf(own / gain)
            assert excess(x * (1 - 1e-8)) > 0 > excess(x * (1 + 1e-8))


def test_a_load_of_0_is_no_switch():
    with pytest.warns(UserWarning, match="still serves its own users"):
        found = jaxsum.cell_gains([[3.0, 3, 3, 1], [1, 1, 1, 2]], 0, load=[1, 0])
    assert_allclose(found, [[3, 3, 3, 0], [0, 0, 0, 1]])


def test_a_crowded_cell_is_never_cut_short():
    gains = np.array([[3.0, 3, 3, 1], [1, 1, 1, 2]])
    with pytest.raises(ValueError, match="3 users, more than users_per_cell=2"):
        jaxsum.cell_gains(gains, 0, users_per_cell=2)
    traced = jax.jit(lambda x: jaxsum.cell_gains(x, 0, users_per_cell=2))(gains)
    assert_array_equal(traced, [[np.nan, np.nan], [1, 0]])


@pytest.mark.exhaustive
def test_it_bounds_a_network_whose_channels_and_beams_are_drawn():
    gains = np.array([[4, 1, 0.3, 0.2], [0.5, 0.6, 1, 3]])
    own = jaxsum.cell_gains(gains, 15.0)
    drawn, stderr = neighbours.cell_rates(jax.random.key(0), gains, np.full(2, 15.0), 0.7, 20_000)
    bound = jaxsum.sum_rate(own, 0.7, 15.0)
    assert (bound < drawn - 4 * stderr).all()
    assert (bound > 0.8 * drawn).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"load": 50}, r"load is 50.*\[0, 1\]"),
        ({"gains": [[-80, -90]]}, "are these dB"),
        ({"gains": [1, 2]}, "cells, users"),
        ({"snr_db": [1, 2, 3]}, "do not broadcast"),
        ({"snr_db": np.nan}, "finite"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxsum.cell_gains(**{"gains": np.ones((2, 2)), "snr_db": 0} | arguments)
