"""A pure JAX function of arrays, as a differentiable PyTorch function of tensors."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor

Function = Callable[..., tuple[Any, ...]]
"""From arrays to a tuple of arrays. Equal functions share their compiled programs."""


class Through(torch.autograd.Function):
    """`Through.apply(function, *tensors)`, on tensors of one device and one float type."""

    @staticmethod
    def forward(context: Any, function: Function, *tensors: Tensor) -> tuple[Tensor, ...]:
        context.function, context.moving = function, context.needs_input_grad[1:]
        with on_behalf_of(tensors[0]):
            results, pullback = _forward(function, context.moving, *map(to_jax, tensors))
        # On a saved tensor, what JAX keeps for the way back is freed when PyTorch's own is.
        holder: Any = torch.empty(0)
        holder.pullback = pullback
        context.save_for_backward(holder, *tensors)
        return tuple(_to_torch(x, tensors[0].device) for x in results)

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        holder, *tensors = context.saved_tensors
        if torch.is_grad_enabled() or not hasattr(holder, "pullback"):
            # The way back is one more such function, so it has derivatives too.
            slopes = Through.apply(
                _reversed(context.function, context.moving), *tensors, *cotangents
            )
        else:
            with on_behalf_of(tensors[0]):
                found = _backward(holder.pullback, tuple(map(to_jax, cotangents)))
            slopes = [_to_torch(x, tensors[0].device) for x in found]
        each = iter(slopes)
        return None, *(next(each) if moves else None for moves in context.moving)


def _vjp(function: Function, moving: tuple[bool, ...], *arrays: Any) -> tuple[Any, Any]:
    def of_the_moving(*own: Any) -> tuple[Any, ...]:
        each = iter(own)
        return function(
            *(next(each) if moves else x for x, moves in zip(arrays, moving, strict=True))
        )

    found: Any = jax.vjp(
        of_the_moving, *(x for x, moves in zip(arrays, moving, strict=True) if moves)
    )
    return found[0], found[1]


_forward = jax.jit(_vjp, static_argnums=(0, 1))
_backward = jax.jit(lambda pullback, cotangents: pullback(cotangents))


@functools.cache
def _reversed(function: Function, moving: tuple[bool, ...]) -> Function:
    count = len(moving)
    return lambda *arrays: _vjp(function, moving, *arrays[:count])[1](arrays[count:])


@contextlib.contextmanager
def on_behalf_of(tensor: Tensor) -> Iterator[None]:
    """JAX in this tensor's precision, for this thread and for the while."""
    _start_jax()
    with jax.enable_x64(tensor.dtype == torch.float64):
        yield


@functools.cache
def _start_jax() -> None:
    """On its own, JAX would reserve 75% of a GPU that it shares with PyTorch."""
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    is_set = name in os.environ
    os.environ.setdefault(name, "false")
    try:
        jax.devices()
    finally:
        if not is_set:
            del os.environ[name]


@functools.cache
def is_shared(kind: str) -> bool:
    """Whether JAX can work on this kind of PyTorch's devices. Cached, so it warns once."""
    if kind == "cpu" or (kind == "cuda" and jax.default_backend() == "gpu"):
        return True
    warnings.warn(
        f"JAX has no {kind} device, so jaxsum works on the CPU and copies the tensors. "
        "For an NVIDIA GPU, install the extra cuda12 or cuda13",
        stacklevel=2,
    )
    return False


def to_jax(tensor: Tensor) -> Any:
    """A copy: JAX takes its arrays to be constant, and may keep one for the way back."""
    device = tensor.device if is_shared(tensor.device.type) else "cpu"
    own = tensor.detach().to(device, copy=True, memory_format=torch.contiguous_format)
    # NumPy takes a tensor in a tenth of the time, and a compiled call takes that array as it is.
    return np.from_dlpack(own) if jax.default_backend() == "cpu" else jnp.from_dlpack(own)


def _to_torch(array: Any, device: torch.device) -> Tensor:
    if jax.default_backend() == "cpu":
        return torch.from_numpy(np.array(array)).to(device)
    return torch.from_dlpack(array).to(device, copy=True)
