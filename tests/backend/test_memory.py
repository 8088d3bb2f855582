"""Scratch memory, from the compiler's own plan. Nothing runs."""

import jax
import pytest

import jaxsum
from jaxsum._backend import tiling

KEY = jax.random.key(0)


def gradient(function):
    def total(*arrays):
        return sum(x.sum() for x in jax.tree.leaves(function(*arrays)) if x.dtype.kind == "f")

    return jax.grad(total)


def search(gains, _, snr_db, **model):
    return jaxsum.optimal_alpha(gains, snr_db, **model)


def planned(function, cells, users=10, dtype="float32"):
    shapes = [jax.ShapeDtypeStruct(x, dtype) for x in ((cells, users), (cells,), (cells,))]
    with jax.enable_x64(dtype == "float64"):
        return jax.jit(function).lower(*shapes).compile().memory_analysis().temp_size_in_bytes


ON_A_CPU = {
    "vmap(grad(sum_rate))": jax.vmap(jax.grad(jaxsum.sum_rate)),
    "vmap(optimal_alpha)": jax.vmap(search),
    "vmap(user_rates)": jax.vmap(jaxsum.user_rates),
    "grad(vmap(user_rates))": gradient(jax.vmap(jaxsum.user_rates)),
    "vmap(grad(user_rates))": jax.vmap(gradient(jaxsum.user_rates)),
    "grad(user_rates)": gradient(jaxsum.user_rates),
}
# XLA's own GPU plan, which is leaner, holds every call to the budget in `make gpu-report`.
ON_A_GPU = {
    "grad(sum_rate)": (gradient(jaxsum.sum_rate), {}),
    "grad(user_rates)": (gradient(jaxsum.user_rates), {}),
    "weighted search": (lambda g, *x: search(g, *x, scheme="weighted", weights=g**0.5), {}),
    "float64 search": (search, {"dtype": "float64"}),
    "simulate": (lambda *x: jaxsum.simulate(KEY, *x), {}),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ON_A_CPU)
def test_a_million_cells_need_at_most_a_gibibyte_on_a_cpu(name):
    assert planned(ON_A_CPU[name], 1_000_000) <= 1 << 30


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ON_A_GPU)
def test_half_a_million_cells_stay_within_the_budget_of_a_small_gpu(name):
    function, sizes = ON_A_GPU[name]
    with tiling.tiled_for(tiling.gpu_tiling(12 << 30)):
        assert planned(function, 500_000, **sizes) <= 768 << 20
