import jax
import pytest
from numpy.testing import assert_array_equal

from jaxsum._backend import random

KEYS = {
    "typed": lambda: jax.random.key(7),
    "raw": lambda: jax.random.PRNGKey(7),
    "rbg": lambda: jax.random.key(7, impl="rbg"),
}


@pytest.mark.parametrize("partitionable", [True, False])
@pytest.mark.parametrize("kind", KEYS)
def test_the_numbers_are_those_of_jax(kind, partitionable):
    key, shape = KEYS[kind](), (3, 500)
    with jax.threefry_partitionable(partitionable):
        assert_array_equal(random.uniform(key, shape), jax.random.uniform(key, shape))
        assert_array_equal(random.normal(key, shape), jax.random.normal(key, shape))
        assert (random.split(key, 5) == jax.random.split(key, 5)).all()


def test_child_keys_are_folded_in():
    key = jax.random.key(0)
    assert random.child_keys(key, jax.numpy.uint32(2**32 - 1)) == jax.random.fold_in(key, 2**32 - 1)
