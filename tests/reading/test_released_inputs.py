"""An input that a release read rightly still reads. The stored results are those of 333de12."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsum
from jaxsum._reading.link_table import read_link_table
from jaxsum._reading.options import read_options
from jaxsum._reading.places import read_places

from cases import reference


def read_network(path, cell_columns=None, **keywords):
    return read_places(path, read_options(keywords | {"user_columns": cell_columns}), {})[0].gains


READERS = {"sweep": jaxsum.read_gains, "link": read_link_table, "network": read_network}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", reference("released_inputs"), ids=lambda x: x["name"])
def test_it_reads_the_same(tmp_path, case):
    if "text" in case:
        (path := tmp_path / "in.csv").write_text(case["text"])
    else:
        np.save(path := tmp_path / "in.npy", np.array(case["array"], case["dtype"]))
    assert_allclose(READERS[case["reader"]](path, **case["keywords"]), case["result"], 1e-12)


@pytest.mark.parametrize(
    ("shape", "users", "cells"),
    [((10, 57), 10, 57), ((10, 21), 10, 21), ((4, 12), 4, 12), ((57, 40, 50), 2000, 57)],
)
def test_the_documented_order_reads_with_a_warning_where_it_is_unusual(shape, users, cells):
    with pytest.warns(UserWarning, match="--axes"):
        gains = read_network(np.random.default_rng(0).uniform(size=shape))
    assert gains.shape == (users, cells)
