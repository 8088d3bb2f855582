"""The GPU's formulas on the CPU, with each approximate instruction as wrong as NVIDIA allows.

The PTX manual gives 2 units in the last place for `ex2.approx` and for `div.full`, which is a
`rcp.approx` and a product, and 2^-22 for `lg2.approx`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax._src.interpreters import mlir
from jaxlib.mlir.dialects import stablehlo
from numpy.testing import assert_allclose

import jaxsum
from jaxsum._backend import tiling

from cases import MOSTLY_EXHAUSTIVE, column, reference

SIGNS = {"high": lambda bits: 1, "low": lambda bits: -1, "mixed": lambda bits: (bits & 2) - 1}


@pytest.fixture(
    params=["high", *(pytest.param(x, marks=pytest.mark.exhaustive) for x in SIGNS if x != "high")]
)
def _worst_hardware(request, monkeypatch):
    sign = SIGNS[request.param]

    def two_units_off(x):
        bits = lax.bitcast_convert_type(x, jnp.int32)
        moved = lax.bitcast_convert_type(bits + 2 * sign(bits), x.dtype)
        return jnp.where(jnp.isfinite(x) & (x != 0), moved, x)

    def absolutely_off(x):
        return two_units_off(x) + 2.0**-22 * sign(lax.bitcast_convert_type(x, jnp.int32))

    def spoil(primitive, exact, spoilt):
        def rule(context, *values, **_):
            result = context.avals_out[0]
            value = exact(
                *mlir.multi_broadcast_in_dim(
                    context, values, context.avals_in, result.shape, result.sharding
                )
            )
            if result.dtype != jnp.float32:
                return [value]
            return mlir.lower_fun(spoilt, False)(context.replace(avals_in=[result]), value)

        monkeypatch.setitem(mlir._platform_specific_lowerings["cpu"], primitive, None)  # To undo.
        mlir.register_lowering(primitive, rule, "cpu")

    spoil(lax.exp_p, stablehlo.exponential, two_units_off)
    spoil(lax.div_p, stablehlo.divide, two_units_off)
    spoil(lax.log_p, stablehlo.log, absolutely_off)
    monkeypatch.setattr(lax, "exp2", lambda x: jnp.exp(x * np.log(2).astype(x.dtype)))
    # JAX's caches take note of the tiling, so no other test gets these programs.
    with tiling.tiled_for(tiling.gpu_tiling((8 + list(SIGNS).index(request.param)) << 30)):
        yield


@pytest.mark.usefixtures("_worst_hardware")
def test_the_instructions_are_indeed_off():
    x = np.linspace(1, 9, 64, dtype="float32")
    for function, exact in ((jnp.exp, np.exp), (lambda x: 3 / x,) * 2):
        error = abs(jax.jit(lambda x, f=function: f(x))(x) / exact(x.astype(float)) - 1)
        assert 1e-7 < np.median(error) < 4e-7


@pytest.mark.usefixtures("_worst_hardware")
@pytest.mark.parametrize(("scheme", "beamformer"), MOSTLY_EXHAUSTIVE)
def test_the_promise_holds(scheme, beamformer):
    model = {"scheme": scheme, "beamformer": beamformer}
    lines = reference("rates", **model)
    arguments = (column(lines, x) for x in ("gains", "alpha", "snr_db"))
    assert_allclose(jaxsum.sum_rate(*arguments, **model), column(lines, "sum_rate"), 1e-5)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("_worst_hardware")
def test_the_promise_holds_for_optima_users_and_large_arrays():
    lines = reference("optima", scheme="mus", beamformer="zf")
    best = jaxsum.optimal_alpha(column(lines, "gains"), column(lines, "snr_db"))
    assert_allclose(best.rate, column(lines, "sum_rate"), 1e-5)
    line = max(reference("general", scheme="weighted"), key=lambda x: x["antennas"])
    model = {x: line[x] for x in ("scheme", "beamformer", "antennas", "weights")}
    rates = jaxsum.user_rates(line["gains"], line["alpha"], line["snr_db"], **model).rate
    assert_allclose(rates, line["user_rates"], atol=1e-5 * line["sum_rate"])
