"""A call of jaxsum in PyTorch's eager autograd."""

from collections.abc import Sequence
from typing import Any

import jax
import torch
from torch import Tensor
from torch.autograd import forward_ad

from jaxsum._bridges.calls import Call, on_behalf_of, to_jax, to_torch
from jaxsum._bridges.operator import pull_back


class Through(torch.autograd.Function):
    """`Through.apply(function, *tensors)`, on tensors of one device and one float type.

    It keeps JAX's residuals for the way back, which makes it faster than the registered operator.
    """

    @staticmethod
    def forward(context: Any, function: Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        context.function, context.moving = function, context.needs_input_grad[1:]
        with on_behalf_of(tensors[0]):
            results, pullback = _forward(function, context.moving, *map(to_jax, tensors))
        # On a saved tensor, what JAX keeps for the way back is freed when PyTorch's own is.
        holder: Any = torch.empty(0)
        holder.pullback = pullback
        context.save_for_backward(holder, *tensors)
        return tuple(to_torch(array, tensors[0].device) for array in results)

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        holder, *tensors = context.saved_tensors
        is_batched = any(map(torch._C._functorch.is_legacy_batchedtensor, cotangents))
        is_plain = hasattr(holder, "pullback") and not is_batched and is_eager(cotangents)
        if torch.is_grad_enabled() or not is_plain:
            return None, *pull_back(context.function, tensors, cotangents, context.moving)
        with on_behalf_of(tensors[0]):
            found = _backward(holder.pullback, tuple(map(to_jax, cotangents)))
        slopes = [to_torch(array, tensors[0].device) for array in found]
        each = iter(slopes)
        return None, *(next(each) if moves else None for moves in context.moving)


def _vjp(function: Call, moving: tuple[bool, ...], *arrays: Any) -> tuple[Any, Any]:
    def of_the_moving(*own: Any) -> tuple[Any, ...]:
        each = iter(own)
        return function(
            *(next(each) if moves else array for array, moves in zip(arrays, moving, strict=True))
        )

    found: Any = jax.vjp(
        of_the_moving, *(array for array, moves in zip(arrays, moving, strict=True) if moves)
    )
    return found[0], found[1]


_forward = jax.jit(_vjp, static_argnums=(0, 1))


_backward = jax.jit(lambda pullback, cotangents: pullback(cotangents))


def is_eager(tensors: Sequence[Tensor]) -> bool:
    """Whether these are ordinary tensors, which no transform, tracer or forward mode sees."""
    if torch._C._are_functorch_transforms_active() or torch._C._len_torch_dispatch_stack():
        return False
    return not torch.jit.is_tracing() and all(
        type(tensor) in (Tensor, torch.nn.Parameter)
        and forward_ad.unpack_dual(tensor).tangent is None
        for tensor in tensors
    )
