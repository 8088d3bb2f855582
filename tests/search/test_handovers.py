"""The term of a network's gradient that counts the users who change cell."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsum._network.objective import handover_values

CELL = np.array([0, 0, 0, 1, 2, 2])
ALONE = np.array([9.0, 4, 2, 6, 3, 8])
"""Each user's rate if it had its cell to itself."""
MEMBERS = jnp.asarray(np.arange(4)[:, None] == CELL, float)


def rates_under(cell, shares):
    return ALONE * shares[np.bincount(cell)[cell]]


def worth_of_each_move(shares, order):
    values = handover_values(
        rates_under(CELL, shares), CELL, np.arange(4)[:, None], 4, jnp.asarray(shares), order
    )
    return np.asarray(values - values[CELL, np.arange(6)][None])


@pytest.mark.parametrize("order", [1.0, 0.5, 0.0, -1.0])
def test_a_move_is_worth_what_it_changes_in_the_total_utility(order):
    shares = np.array([1, 1, 0.8, 0.6, 0.5, 0.4, 0.3])

    def total(cell):
        rates = rates_under(cell, shares)
        return (np.log(rates) if order == 0 else rates**order / order).sum()

    moved = [[np.where(np.arange(6) == k, to, CELL) for k in range(6)] for to in range(4)]
    truth = [[total(x) - total(CELL) for x in row] for row in moved]
    assert_allclose(worth_of_each_move(shares, order), truth, atol=2e-3)


def test_under_time_sharing_the_price_is_that_of_n_log_n():
    others = np.bincount(CELL, minlength=4)[:, None] - np.asarray(MEMBERS)
    price = (others + 1) * np.log(others + 1) - others * np.log(np.maximum(others, 1))
    found = worth_of_each_move(1 / np.maximum(np.arange(7), 1), 0.0)
    assert_allclose(found, price[CELL, np.arange(6)] - price, atol=2e-3)
