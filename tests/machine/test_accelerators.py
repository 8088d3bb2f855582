"""What a GPU would run: its layout on the CPU, and the programs exported for CUDA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsum
from jaxsum._machine import layout

from cases import MOSTLY_EXHAUSTIVE, PAPER_CELL, column, reference

KEY = jax.random.key(0)
KERNELS = {
    "sum_rate": lambda g: jaxsum.sum_rate(g, 0.5, 10.0),
    "weighted": lambda g: jaxsum.sum_rate(g, 0.5, 10.0, scheme="weighted", weights=g, antennas=4),
    "rate_terms": lambda g: jaxsum.rate_terms(g, 0.5, 10.0, scheme="cus").second,
    "user_rates": lambda g: jaxsum.user_rates(g, 0.5, 10.0, beamformer="mrt").rate,
    "sum_rate_grid": lambda g: jaxsum.sum_rate_grid(g, g[0], g[1]),
    "golden": lambda g: jaxsum.optimal_alpha(g, 10.0).alpha,
    "gradient": lambda g: jaxsum.optimal_alpha(g, 10.0, method="gradient").alpha,
    "jain_index": jaxsum.jain_index,
}
WITHOUT_GRADIENTS = {
    "fair_weights": lambda g: jaxsum.fair_weights(g, 10.0),
    "simulate": lambda g: jaxsum.simulate(KEY, g, 0.5, 10.0, scheme="exhaustive"),
    "schedule": lambda g: jaxsum.schedule(g + 1j, 0.5, 10.0, scheme="sus", beamformer="rzf"),
}


@pytest.fixture(scope="module", autouse=True)
def _accelerator_layout():
    with layout.laid_out_for(layout.gpu_layout()):
        yield


@pytest.mark.parametrize(("scheme", "beamformer"), MOSTLY_EXHAUSTIVE)
def test_the_layout_gives_the_reference_rates(scheme, beamformer):
    model = {"scheme": scheme, "beamformer": beamformer}
    lines = reference("rates", **model)
    arguments = (np.repeat(column(lines, x), 2, 0) for x in ("gains", "alpha", "snr_db"))
    assert_allclose(jaxsum.sum_rate(*arguments, **model)[::2], column(lines, "sum_rate"), 1e-5)


@pytest.mark.exhaustive
def test_the_layout_gives_the_reference_optima_and_user_rates():
    lines = reference("optima", scheme="mus", beamformer="zf")
    gains, snr_db = column(lines, "gains"), column(lines, "snr_db")
    best = jaxsum.optimal_alpha(gains, snr_db)
    assert_allclose(best.rate, column(lines, "sum_rate"), 1e-5)
    assert_allclose(jaxsum.user_rates(gains, best.alpha, snr_db).rate.sum(1), best.rate, 1e-5)


@pytest.mark.exhaustive
def test_the_layout_simulates_the_exact_rate():
    found = jaxsum.simulate(KEY, PAPER_CELL, 0.5, 10.0, draws=20_000)
    assert abs(found.rate - jaxsum.sum_rate(PAPER_CELL, 0.5, 10.0)) < 4 * found.stderr


def flaws(function):
    """What would slow a float32 program on a GPU, or cost it digits."""
    with jax.enable_x64():  # Or JAX would hide a stray float64.
        shape = jax.ShapeDtypeStruct((40, 3), jnp.float32)
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(shape).mlir_module()
    text = re.sub(r"loc\(.*", "", text)
    products = re.findall(r"stablehlo.dot_general.*", text)
    return [
        *re.findall(r"\S*callback\S*", text),
        # A Python number enters as a float64 scalar, which is converted at once.
        *re.findall(r"stablehlo\.(?!constant|convert)\w+ .*f64>", text),
        *re.findall(r"tensor<\d\S*f64>", text),
        *(product for product in products if "HIGHEST" not in product),
    ]


def test_flaws_are_noticed():
    assert flaws(lambda g: g @ g.T)
    assert flaws(lambda g: g * np.ones((1, 3)))


@pytest.mark.parametrize("name", [*KERNELS, *WITHOUT_GRADIENTS])
def test_kernels_export_for_cuda(name):
    assert flaws((KERNELS | WITHOUT_GRADIENTS)[name]) == []


@pytest.mark.parametrize("name", KERNELS)
def test_gradients_export_for_cuda(name):
    assert flaws(jax.grad(lambda gains: KERNELS[name](gains).sum())) == []
