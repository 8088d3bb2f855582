import gc

import jax
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

import jaxsum
import jaxsum.torch
from jaxsum._bridges import autograd, calls

import oracle

CELL = [4.0, 1.0, 0.25]


def moving(*values):
    return [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in values]


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-5), (torch.bfloat16, 1e-2)]
)
def test_the_type_is_kept_and_no_setting_changes(dtype, tolerance):
    found = jaxsum.torch.sum_rate(torch.tensor(CELL, dtype=dtype), 0.3, 10)
    assert (found.dtype, found.requires_grad) == (dtype, False)
    assert_allclose(found.item(), oracle.sum_rate(CELL, 0.3, 10), tolerance)
    assert not jax.config.values["jax_enable_x64"]


@pytest.mark.exhaustive
def test_first_and_second_derivatives():
    assert torch.autograd.gradcheck(jaxsum.torch.sum_rate, moving(CELL, 0.5, 10))
    assert torch.autograd.gradgradcheck(lambda x: jaxsum.torch.sum_rate(CELL, x, 10), moving(0.5))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("function", "values"),
    [
        (lambda x: jaxsum.torch.sum_rate(CELL, 0.5, 10, scheme="cus", layer_gains=x), [[2, 0.5]]),
        (
            lambda x: jaxsum.torch.user_rates(CELL, 0.5, 10, scheme="weighted", weights=x),
            [[1, 2, 3]],
        ),
        (lambda x: jaxsum.torch.optimal_alpha(x, 10).rate, [CELL]),
        (lambda x: jaxsum.torch.coverage(CELL, 0.5, x, [0, 5]), [10]),
        (jaxsum.torch.cell_gains, [[CELL, [1, 3, 2]], [10, 12]]),
    ],
)
def test_the_other_functions(function, values):
    assert torch.autograd.gradcheck(function, moving(*values))


def test_views_and_changes_in_place():
    (base,) = moving([[4.0, 2], [1, 2], [0.25, 2]])
    gains = base.T[:1].expand(2, 3) * 1
    rates = jaxsum.torch.sum_rate(base.T[:1].expand(2, 3), 0.5, 10)
    assert_allclose(rates.detach(), oracle.sum_rate(CELL, 0.5, 10), 1e-9)
    (alone,) = torch.autograd.grad(rates.sum(), base, retain_graph=True)
    rates *= 3
    assert_allclose(torch.autograd.grad(rates.sum(), base)[0], 3 * alone)
    rates = jaxsum.torch.sum_rate(gains, 0.5, 10)
    gains *= 2
    with pytest.raises(RuntimeError, match="inplace"):
        rates.sum().backward()
    with torch.no_grad():
        assert not jaxsum.torch.sum_rate(base.T, 0.5, 10).requires_grad


@pytest.mark.exhaustive
def test_a_loop_compiles_once_and_keeps_nothing():
    gains, losses, counts = torch.tensor(CELL, requires_grad=True), [], []
    for step in range(4):
        losses.append(jaxsum.torch.sum_rate(gains, step / 4, step))
        losses[-1].backward()
        gc.collect()
        programs = autograd._forward._cache_size(), autograd._backward._cache_size()
        counts.append((programs, len(jax.live_arrays())))
    assert len(set(counts)) == 1


def test_errors_and_warnings_are_the_librarys():
    gains = torch.tensor(CELL)
    with pytest.raises(ValueError, match="are these dB"):
        jaxsum.torch.sum_rate(-gains, 0.5, 10)
    with pytest.raises(ValueError, match="alpha must lie"):
        jaxsum.torch.sum_rate(gains, 1.5, 10)
    with pytest.raises(ValueError, match="no exact rate"):
        jaxsum.torch.sum_rate(gains, 0.5, 10, scheme="sus")
    with pytest.raises(ValueError, match="float32 cannot hold"):
        jaxsum.torch.sum_rate(1e-40 * gains, 0.5, 410)
    with pytest.raises(ValueError, match="must rise"):
        jaxsum.torch.sum_rate(gains, 0.5, 10, link=jaxsum.LinkTable(torch.ones(2), [1, 2]))
    with pytest.raises(ValueError, match="more than users_per_cell"):
        jaxsum.torch.cell_gains(gains[None], 10, users_per_cell=2)
    with pytest.warns(UserWarning, match="Check the units"):
        assert np.isfinite(jaxsum.torch.sum_rate(gains, 0.5, 135).item())


def test_a_device_that_jax_lacks_warns_once(recwarn):
    assert [calls.is_shared("mps") for _ in range(2)] == [False, False]
    assert ["JAX has no mps" in str(x.message) for x in recwarn] == [True]


def rate_of(gains):
    return jaxsum.torch.sum_rate(gains, 0.5, 10)


def test_transforms_give_the_derivatives_of_finite_differences():
    gains, steps = torch.tensor(CELL, dtype=torch.float64), 1e-5 * np.eye(3)
    truth = [
        (oracle.sum_rate(CELL + x, 0.5, 10) - oracle.sum_rate(CELL - x, 0.5, 10)) / 2e-5
        for x in steps
    ]
    func, functional = torch.func, torch.autograd.functional
    for found in (
        func.grad(rate_of)(gains),
        func.jacrev(rate_of)(gains),
        func.jacfwd(rate_of)(gains),
        func.vmap(func.grad(rate_of))(gains.expand(2, 3))[1],
        functional.jacobian(rate_of, gains, vectorize=True),
    ):
        assert_allclose(found, truth, 1e-5)
    assert_allclose(func.hessian(rate_of)(gains), functional.hessian(rate_of, gains), 1e-7)
    with torch.no_grad(), forward_ad.dual_level():
        dual = forward_ad.make_dual(gains, torch.ones_like(gains))
        assert_allclose(forward_ad.unpack_dual(rate_of(dual)).tangent, sum(truth), 1e-5)


@pytest.mark.exhaustive
def test_graphs_hold_the_call_and_not_its_result():
    def tabled(gains):
        return jaxsum.torch.sum_rate(2 * gains, 0.5, 10, link=jaxsum.LinkTable([0, 9], [1, 2]))

    first, other = moving(CELL, [1, 3, 2])
    compiled = torch.compile(rate_of, backend="aot_eager", fullgraph=True)
    for graph in (make_fx(rate_of)(first), compiled):
        assert_allclose(graph(other).detach(), oracle.sum_rate([1, 3, 2], 0.5, 10), 1e-9)
        assert_allclose(*(torch.autograd.grad(f(other), other)[0] for f in (graph, rate_of)), 1e-9)
        with pytest.raises(ValueError, match="are these dB"):
            graph(-other)
    assert_allclose(
        torch.compile(tabled, backend="aot_eager")(other).detach(), tabled(other).detach()
    )


@pytest.mark.parametrize(
    ("backend", "dynamic"),
    [
        ("aot_eager", None),
        ("aot_eager", True),
        pytest.param("inductor", None, marks=pytest.mark.exhaustive),
        pytest.param("inductor", True, marks=pytest.mark.exhaustive),
    ],
)
def test_a_compiled_loop_may_change_its_python_numbers(backend, dynamic):
    def loss(gains, alpha, snr_db):
        return jaxsum.torch.sum_rate(gains, alpha, snr_db)

    torch.compiler.reset()
    compiled = torch.compile(loss, backend=backend, dynamic=dynamic, fullgraph=True)
    (gains,) = moving(CELL)
    for step in range(12):  # More than PyTorch would compile anew for.
        settings = 0.3 + step / 20, 10 + step
        found = compiled(gains, *settings)
        assert_allclose(found.item(), oracle.sum_rate(CELL, *settings), 1e-9)
        assert_allclose(
            *(torch.autograd.grad(x, gains)[0] for x in (found, loss(gains, *settings)))
        )
    with pytest.raises(ValueError, match="alpha must lie"):
        compiled(gains, 1.5, 10)


@pytest.mark.parametrize(
    "function",
    [
        rate_of,
        *(
            pytest.param(x, marks=pytest.mark.exhaustive)
            for x in (
                lambda x: jaxsum.torch.user_rates(x, 0.5, x[:, 0]).rate,
                lambda x: jaxsum.torch.optimal_alpha(x, 10).rate,
                lambda x: jaxsum.torch.coverage(x, 0.5, 10, [0.5, 5.0]),
                lambda x: jaxsum.torch.cell_gains(x, 10, users_per_cell=3),
            )
        ),
    ],
)
def test_a_batch_marked_dynamic(function):
    torch.compiler.reset()
    compiled = torch.compile(function, backend="aot_eager", fullgraph=True)
    for batch in (2, 4):
        gains = torch.tensor([CELL] * batch) * torch.arange(1, batch + 1)[:, None]
        torch._dynamo.mark_dynamic(gains, 0)
        assert_allclose(compiled(gains), function(gains), 1e-5)


def test_beam_rates_against_pytorchs_own_autograd():
    torch.manual_seed(0)
    channels = torch.randn(4, 3, 2, dtype=torch.complex128, requires_grad=True)
    beams = (0.2 * torch.randn(4, 2, 3, dtype=torch.complex128)).requires_grad_()
    heard = 10 * (channels @ beams).abs() ** 2
    signal = heard.diagonal(0, 1, 2)
    truth = torch.log2(1 + signal / (1 + heard.sum(2) - signal))
    found = jaxsum.torch.beam_rates(channels, beams, 10)
    torch.testing.assert_close(found, truth)
    slopes = (torch.autograd.grad(x.square().sum(), (channels, beams)) for x in (found, truth))
    torch.testing.assert_close(*slopes)
    with pytest.raises(ValueError, match="times the cell's power"):
        jaxsum.torch.beam_rates(channels, 9 * beams, 10)
