"""What a GPU would run: its tiling on the CPU, and the programs exported for CUDA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxsum
from jaxsum import cellular
from jaxsum._backend import tiling

from cases import PAPER_CELL

KEY = jax.random.key(0)
GROUP = {"antennas": 16, "max_users": 3, "admit": "span"}


def on_a_gpu(function):
    """Outside a kernel, a hint is a branch on the platform, which only the compiler removes."""
    return tiling.tiled_for(tiling.gpu_tiling())(function)


KERNELS = {
    "sum_rate": lambda g: jaxsum.sum_rate(g, 0.5, 10.0),
    "weighted": lambda g: jaxsum.sum_rate(g, 0.5, 10.0, scheme="weighted", weights=g, antennas=4),
    "rate_terms": lambda g: jaxsum.rate_terms(g, 0.5, 10.0, scheme="cus").second,
    "user_rates": lambda g: jaxsum.user_rates(g, 0.5, 10.0, beamformer="mrt").rate,
    "sum_rate_grid": lambda g: jaxsum.sum_rate_grid(g, g[0], g[1]),
    "golden": lambda g: jaxsum.optimal_alpha(g, 10.0).alpha,
    "gradient": lambda g: jaxsum.optimal_alpha(g, 10.0, method="gradient").alpha,
    "jain_index": jaxsum.jain_index,
    "groups": lambda g: jaxsum.sum_rate(g, 0.5, 10.0, **GROUP),
    "coverage": lambda g: jaxsum.coverage(g, 0.5, 10.0, g[0]),
    "link": lambda g: jaxsum.sum_rate(g, 0.5, 10.0, link=jaxsum.LinkTable(g[0], g[1])),
    "csi_error": lambda g: jaxsum.sum_rate(g, 0.5, 10.0, csi_error=0.03),
    "real cell": lambda g: (
        jaxsum.user_rates(g, 0.5, 10.0, link=jaxsum.LinkTable(g[0], g[1]), **GROUP).rate
    ),
    "cell_gains": lambda g: jaxsum.cell_gains(g, 10.0),
    "cellular": on_a_gpu(lambda g: cellular.mean_rate(cellular.links_from_gains(g), None, g[:, 0])),
    "traffic": on_a_gpu(
        lambda g: (
            cellular.traffic(cellular.links_from_gains(g), g[0], 0.5, g[:, 0], most_active=2).load
        )
    ),
    "beam_rates": lambda g: jaxsum.beam_rates(g, g.T, 10.0),
    "sum_capacity": lambda g: jaxsum.sum_capacity(lax.complex(g, g), 10.0),
    "wmmse": lambda g: jaxsum.wmmse(lax.complex(g, g)[:4], 10.0).rates,
}
WITHOUT_GRADIENTS = {
    "fair_weights": lambda g: jaxsum.fair_weights(g, 10.0),
    "simulate": lambda g: jaxsum.simulate(KEY, g, 0.5, 10.0, scheme="exhaustive"),
    "schedule": lambda g: jaxsum.schedule(g + 1j, 0.5, 10.0, scheme="sus", beamformer="rzf"),
}


@pytest.fixture
def _accelerator_layout():
    with tiling.tiled_for(tiling.gpu_tiling()):
        yield


@pytest.mark.exhaustive
@pytest.mark.usefixtures("_accelerator_layout")
@pytest.mark.parametrize("name", ["sum_rate", "user_rates", "sum_rate_grid", "golden"])
def test_the_layout_gives_the_gradients_of_a_cpu(name):
    gains = np.random.default_rng(0).uniform(0.1, 1, (4, 3)).astype("float32")
    both = jax.value_and_grad(lambda gains: (KERNELS[name](gains) ** 2).sum())
    found = both(gains)
    with tiling.tiled_for(tiling.cpu_tiling()):
        expected = both(gains)
    for x, y in zip(found, expected, strict=True):
        assert_allclose(x, y, rtol=3e-2 if name == "golden" else 1e-4, atol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("_accelerator_layout")
def test_the_layout_simulates_the_exact_rate():
    found = jaxsum.simulate(KEY, PAPER_CELL, 0.5, 10.0, draws=20_000)
    assert abs(found.rate - jaxsum.sum_rate(PAPER_CELL, 0.5, 10.0)) < 4 * found.stderr


def flaws(function, platform="cuda", sorts=0):
    """What would slow a float32 program on a GPU, or cost it digits."""
    with jax.enable_x64():  # Or JAX would hide a stray float64.
        shape = jax.ShapeDtypeStruct((40, 3), jnp.float32)
        text = jax.export.export(jax.jit(function), platforms=[platform])(shape).mlir_module()
    text = re.sub(r"loc\(.*", "", text)
    products = re.findall(r"stablehlo.dot_general.*", text)
    return [
        *re.findall(r"\S*callback\S*|stablehlo\.(?:case|if)\b", text),
        *re.findall(r"stablehlo\.sort", text)[sorts:],
        # A Python number enters as a float64 scalar, which is converted at once.
        *re.findall(r"stablehlo\.(?!constant|convert)\w+ .*f64>", text),
        *re.findall(r"tensor<\d\S*f64>", text),
        *(product for product in products if "HIGHEST" not in product),
    ]


def test_flaws_are_noticed():
    assert flaws(lambda g: g @ g.T)
    assert flaws(lambda g: g * np.ones((1, 3)))
    assert flaws(WITHOUT_GRADIENTS["simulate"], "cpu"), "a CPU's program has its hints"


SORTS = {"fair_weights": 3, "cellular": 1, "traffic": 3}
"""To rank the weights, to pack users by cell, and to find the loudest links."""


@pytest.mark.parametrize("name", [*KERNELS, *WITHOUT_GRADIENTS])
def test_kernels_export_for_cuda(name):
    assert flaws((KERNELS | WITHOUT_GRADIENTS)[name], sorts=SORTS.get(name, 0)) == []


@pytest.mark.parametrize("name", KERNELS)
def test_gradients_export_for_cuda(name):
    gradient = jax.grad(lambda gains: KERNELS[name](gains).sum())
    assert flaws(gradient, sorts=SORTS.get(name, 0)) == []
