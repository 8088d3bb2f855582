import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsum
from jaxsum._workflows.network.cell_sizes import CellSizes

import oracle


def test_a_cell_is_padded_by_its_own_size():
    histogram = np.bincount([0] * 50 + [10] * 95 + [30] * 4 + [70])
    assert CellSizes.of(histogram, 70, is_padding_cheap=True, ceiling=256).limits == (32, 64, 72)
    sizes = CellSizes.of(histogram, 70, is_padding_cheap=False, ceiling=256)
    classes = {x.users: x.cells.tolist() for x in sizes.classes(np.array([3, 0, 17, 16, 72, 73]))}
    assert classes == {16: [0, 3], 32: [2], 72: [4], 80: [5]}


@pytest.mark.exhaustive
def test_a_crowded_cell_among_small_ones():
    cell = np.array([0] * 20 + [*range(1, 12)] * 2)
    np.random.default_rng(0).shuffle(cell)
    own = np.random.default_rng(1).uniform(0.1, 10, len(cell))
    gains = own[:, None] * (cell[:, None] == np.arange(13))
    rows = jaxsum.network(gains, scheme="cus", alpha="0.3,0.6", keep_rows=True).rows.to_pandas()
    for (index, alpha), some in rows.groupby(["cell", "alpha"]):
        truth = oracle.evaluate(own[cell == index], alpha, 10, "cus")
        assert_allclose(some.rate, truth.user_rates, 2e-5)
        assert_allclose(some.cell_rate, truth.sum_rate, 1e-5)


def test_padding_stops_where_a_group_must():
    sizes = CellSizes.of(np.bincount([70, 75]), 93, is_padding_cheap=True, ceiling=85)
    assert [x.users for x in sizes.classes(np.array([70, 85]))] == [85]
