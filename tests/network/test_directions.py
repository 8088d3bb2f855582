"""The two corrections for the directions of a panel's links."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from jaxsum._model.choices import Model
from jaxsum._network.attachment import attach
from jaxsum._network.directions import separations, shared_by_separation
from jaxsum._network.links import LoudLinks, Transmitters

EAST, WEST = np.eye(2, dtype="float32")


@pytest.mark.parametrize("user_antennas", [1, 4])
def test_a_link_that_leaves_like_a_cells_users_gets_more_of_its_beams(user_antennas):
    # Users 0 and 1 are in cell 0, and user 2 is in cell 1. Cell 2 has none.
    gains = np.array([[9, 8, 5.5], [4, 1, 6], [2, 3, 1]], "float32")
    rows = np.array([[0, 0, 1], [1, 2, 0]])
    signatures = np.array([[EAST, EAST, WEST], [EAST, WEST, EAST]])
    zeros = np.zeros(3, "float32")
    links = SimpleNamespace(panel=SimpleNamespace(ports=2), user_antennas=user_antennas)
    loud = LoudLinks(gains, np.arange(3)[:, None], zeros, rows, signatures)
    found = attach(links, loud, Transmitters(zeros, zeros + 1, zeros))

    assert found.cell.tolist() == [0, 0, 1]  # Though user 2 now hears more from cell 0.
    for noise, powers in zip(found.noise, [(4 * 0.7, 2), (1, 3), (5.5 * 1.3, 1)], strict=True):

        def excess(x, powers=powers):
            return 1 + sum(p / (1 + (user_antennas - 1) * p / (4 * x)) for p in powers) - x

        assert_allclose(noise, brentq(excess, 1, 20), 1e-5)


def test_a_user_who_stands_apart_gets_more_of_the_same_sum():
    cell, marks = (
        np.array([0, 0, 0, 1, 1]),
        np.array([[1.0, 0], [1, 0], [0, 1], [1, 0], [0.6, 0.8]]),
    )
    apart, model = np.asarray(separations(marks, cell, 2)), Model("cus", "zf", 4, 4, "span")
    rates = shared_by_separation(np.ones(5), cell, apart, 2, model)
    assert rates[0] == rates[1] < 1 < rates[2]
    assert_allclose([rates[:3].sum(), *rates[3:]], [3, 1, 1], 1e-6)
