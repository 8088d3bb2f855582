"""The map over rows under JAX's transformations, and the devices that a stream runs on."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsum
from jaxsum._backend.batching import map_rows
from jaxsum._backend.devices import Devices
from jaxsum._backend.tiling import MemoryEstimate, cpu_tiling, current_tiling

from cases import PAPER_CELL

ROWS, SCALES = np.random.default_rng(0).uniform(1, 2, (2, 7, 3)).astype("float32")
THREE_ROWS_A_CHUNK = MemoryEstimate(cpu_tiling().values_a_chunk(4) // 3, 1)


def plain(rows, scale):
    return jnp.sin(rows * scale[..., None]).prod(-1)


def mapped(rows, scale):
    def kernel(chunk):
        return jnp.sin(chunk[0] * chunk[1][None]).prod(0)

    result = jax.ShapeDtypeStruct((), rows.dtype)
    return map_rows(kernel, (rows, scale), (1, 0), result, THREE_ROWS_A_CHUNK)


TRANSFORMATIONS = {
    "itself": lambda f: f(ROWS, SCALES[:, 0]),
    "broadcast": lambda f: f(ROWS[:, None], SCALES[0]),
    "vmap of one argument": lambda f: jax.vmap(f, (None, 1))(ROWS, SCALES),
    "gradient in a shared argument": lambda f: jax.grad(lambda s: f(ROWS, s).sum())(SCALES[0, :1]),
    "forward": lambda f: jax.jacfwd(f)(ROWS, SCALES[:, 0]),
    "hessian": lambda f: jax.hessian(lambda x: f(x, SCALES[:, 0]).sum())(ROWS),
    "reverse twice": lambda f: jax.jacrev(jax.jacrev(f, 1))(ROWS, SCALES[:, 0]),
    "no rows": lambda f: f(ROWS[:0], SCALES[:0, 0]),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_the_map_transforms_like_the_plain_function(name):
    found, expected = (TRANSFORMATIONS[name](f) for f in (mapped, plain))
    assert found.shape == expected.shape
    assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_a_kernel_is_traced_for_the_platform_that_it_is_compiled_for():
    seen = []

    def kernel(chunk):
        seen.append(current_tiling().is_cpu)
        return chunk[0]

    result = jax.ShapeDtypeStruct((), "float32")
    program = jax.jit(lambda x: map_rows(kernel, (x,), (0,), result, MemoryEstimate(1, 1)))
    for platform in ("cuda", "cpu"):
        jax.export.export(program, platforms=[platform])(ROWS)
    assert seen == [False, True]


def test_a_call_works_with_jit_disabled():
    with jax.disable_jit():
        found = jaxsum.sum_rate(PAPER_CELL, 0.5, 10.0)
    assert_allclose(found, jaxsum.sum_rate(PAPER_CELL, 0.5, 10.0), rtol=1e-6)


@pytest.mark.parametrize("rows", [3, 100_000])
def test_bad_values_on_a_device_are_named(rows):
    gains = jnp.ones((rows, 2)).at[2, 1].set(-1)
    with pytest.raises(ValueError, match=r"gains\[2, 1\] is -1"):
        jaxsum.sum_rate(gains, 0.5, 10.0)


def test_a_small_stream_is_not_padded_to_a_whole_gpu_tile():
    two_gpus = Devices((SimpleNamespace(platform="gpu"),) * 2)
    assert two_gpus.tile(16, expected=1000) == 512
    assert two_gpus.tile(16, expected=10**8) == 1 << 19
