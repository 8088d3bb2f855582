"""Sums of products that JAX 0.10.2 would miscompile on a CPU, at sizes where it does."""

import jax
import numpy as np
from jax import ShapeDtypeStruct
from numpy.testing import assert_allclose

from jaxsum._backend.batching import map_rows
from jaxsum._backend.tiling import MemoryEstimate
from jaxsum._simulation.layers import strongest_layers

RANDOM = np.random.default_rng(0)


def test_a_sum_with_a_broadcast_factor_and_the_one_that_reverse_mode_writes():
    shared, own = (RANDOM.uniform(size=(528, *x)).astype("f4") for x in ((4, 32), (2, 4, 32)))
    weights = RANDOM.uniform(size=(528, 2, 32)).astype("f4")

    def kernel(chunk):
        return (chunk[0][None] * chunk[1]).sum(1)

    def mapped(shared):
        result, memory = ShapeDtypeStruct((2, 32), "f4"), MemoryEstimate(1, 1)
        return map_rows(kernel, (shared, own), (2, 3), result, memory)

    found, pullback = jax.vjp(jax.jit(mapped), shared)
    assert_allclose(found, np.einsum("bnm,blnm->blm", shared, own), 1e-5)
    assert_allclose(pullback(weights)[0], np.einsum("blm,blnm->bnm", weights, own), 1e-5)


def test_a_handsets_second_layer_is_not_its_first():
    channels = RANDOM.normal(size=(528, 4, 32, 2)).astype("f4").view("c8")[..., 0]
    found = np.linalg.norm(strongest_layers(channels, 2), axis=-1)
    assert_allclose(found, np.linalg.svd(channels, compute_uv=False)[:, :2], 1e-4)
