"""A call of jaxsum as a registered PyTorch operator, for compilers, tracers and `torch.func`.

The operator maps one flat vector to another, so that every transform can batch it. A text describes
the call, and a derivative is the same operator with one more letter in that text. The arguments'
sizes travel beside the text, as `torch.compile` may hold them as symbols.
"""

import ast
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import torch
from jax import ShapeDtypeStruct, lax
from torch import Tensor

from jaxsum._bridges.calls import Call, on_behalf_of, to_jax, to_torch
from jaxsum._model.arguments import OF_CELLS, PER_USER

_BATCHED = (*OF_CELLS, "load")


class _Spec(NamedTuple):
    call: Call
    shapes: tuple[tuple[int, ...], ...]
    moving: tuple[bool, ...]
    """Which arguments may have a derivative."""
    modes: str
    """The derivatives taken so far: "f" forward and "r" in reverse. Each appends its vector."""

    @classmethod
    def parse(cls, text: str, sizes: Sequence[int]) -> "_Spec":
        call, _, modes = text.rpartition("|")
        fields, ranks, moving = ast.literal_eval(call)
        each = iter(sizes)
        shapes = tuple(tuple(itertools.islice(each, rank)) for rank in ranks)
        return cls(Call(*fields), shapes, moving, modes)

    def arguments(self, flat: Any) -> list[Any]:
        """The call's arrays, out of the vector that holds them."""
        ends = itertools.accumulate(map(math.prod, self.shapes))
        return [
            flat[end - math.prod(shape) : end].reshape(shape)
            for shape, end in zip(self.shapes, ends, strict=True)
        ]

    def results(self) -> list[tuple[int, ...]]:
        """The shapes of the call's results. The last is the flag for bad values."""
        if all(isinstance(size, int) for shape in self.shapes for size in shape):
            return _traced_shapes(self.call, self.shapes)
        return [*_symbolic_shapes(self.call, self.shapes), ()]

    def sizes(self) -> tuple[int, int]:
        """The lengths of the operator's argument and of its result."""
        given, found = (sum(map(math.prod, shapes)) for shapes in (self.shapes, self.results()))
        for mode in self.modes:
            given, found = (2 * given, found) if mode == "f" else (given + found, given)
        return given, found

    def evaluate(self, flat: Any) -> Any:
        """The operator on one vector, in JAX."""
        if not self.modes:
            pairs = zip(self.arguments(flat), self.moving, strict=True)
            results = self.call(
                *(array if moves else lax.stop_gradient(array) for array, moves in pairs)
            )
            return jnp.concatenate([array.ravel() for array in results])
        inner = self._replace(modes=self.modes[:-1])
        point, vector = jnp.split(flat, [inner.sizes()[0]])
        if self.modes[-1] == "f":
            return jax.jvp(inner.evaluate, (point,), (vector,))[1]
        return jax.vjp(inner.evaluate, point)[1](vector)[0]


@functools.cache
def _traced_shapes(call: Call, shapes: tuple[tuple[int, ...], ...]) -> list[tuple[int, ...]]:
    return [
        result.shape
        for result in jax.eval_shape(call, *(ShapeDtypeStruct(shape, "f4") for shape in shapes))
    ]


def _symbolic_shapes(call: Call, shapes: Sequence[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """The results' shapes by rule, since JAX cannot trace with PyTorch's symbols."""
    given = dict(zip(call.names, shapes, strict=True))
    leading = [
        own[:-1] if name in PER_USER else own for name, own in given.items() if name in _BATCHED
    ]
    batch, users = tuple(torch.broadcast_shapes(*leading)), given["gains"][-1]
    return {
        "sum_rate": [batch],
        "optimal_alpha": [batch] * 2,
        "user_rates": [(*batch, users)] * 2,
        "coverage": [(*batch, users, *given.get("sinr_db", ()))],
        "cell_gains": [(*batch, dict(call.static).get("users_per_cell") or users)],
    }[call.function]


@functools.cache
def _program(spec: _Spec) -> Callable[[Any], Any]:
    return jax.jit(jax.vmap(spec.evaluate))


@torch.library.custom_op("jaxsum::call", mutates_args=())
def _operator(flat: Tensor, text: str, sizes: Sequence[int]) -> Tensor:
    spec, rows = _Spec.parse(text, sizes), flat.reshape(-1, flat.shape[-1])
    with on_behalf_of(flat):
        found = to_torch(_program(spec)(to_jax(rows)), flat.device)
        if not spec.modes and found[:, -1].any():
            first = int(found[:, -1].argmax())
            spec.call.explain(
                spec.arguments(rows[first].cpu().numpy()), bool(found[first].isnan().any())
            )
    return found.reshape(*flat.shape[:-1], found.shape[-1])


@_operator.register_fake
def _shape(flat: Tensor, text: str, sizes: Sequence[int]) -> Tensor:
    return flat.new_empty((*flat.shape[:-1], _Spec.parse(text, sizes).sizes()[1]))


class _Differentiable(torch.autograd.Function):
    """The operator, with derivatives of any order in both modes."""

    @staticmethod
    def forward(flat: Tensor, text: str, sizes: Sequence[int]) -> Tensor:
        found: Tensor = _operator(flat, text, sizes)
        return found

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        flat, ctx.text, ctx.sizes = inputs
        ctx.save_for_backward(flat)
        ctx.save_for_forward(flat)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor, None, None]:
        return _derivative(ctx, cotangents[0], "r"), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _derivative(ctx, tangents[0], "f")

    @staticmethod
    def vmap(_info: Any, axes: tuple[Any, ...], flat: Tensor, *call: Any) -> tuple[Tensor, int]:
        return _Differentiable.apply(flat.movedim(axes[0], 0), *call), 0


def _derivative(context: Any, vector: Tensor, mode: str) -> Tensor:
    both = torch.cat([*context.saved_tensors, vector], -1)
    found: Tensor = _Differentiable.apply(both, context.text + mode, context.sizes)
    return found


# A traced graph holds the bare operator, and may be differentiated later.
_operator.register_autograd(_Differentiable.backward, setup_context=_Differentiable.setup_context)


def through_operator(
    call: Call, tensors: Sequence[Tensor], moving: tuple[bool, ...]
) -> list[Tensor]:
    """The results of `call` on tensors of one type. Bad values raise when the operator runs."""
    text, sizes = _describe(call, tensors, moving)
    results = _Spec.parse(text, sizes).results()
    flat = _Differentiable.apply(torch.cat([tensor.reshape(-1) for tensor in tensors]), text, sizes)
    parts = flat.split([math.prod(shape) for shape in results])
    return [part.reshape(shape).clone() for part, shape in zip(parts[:-1], results, strict=False)]


def pull_back(
    call: Call, tensors: Sequence[Tensor], cotangents: Sequence[Tensor], moving: tuple[bool, ...]
) -> list[Tensor | None]:
    """The gradient of each `moving` argument, in a form that can be batched and differentiated."""
    both = torch.cat([tensor.reshape(-1) for tensor in (*tensors, *cotangents)])
    text, sizes = _describe(call, tensors, moving)
    flat = _Differentiable.apply(both, text + "r", sizes)
    parts = zip(flat.split([tensor.numel() for tensor in tensors]), tensors, moving, strict=True)
    return [part.reshape(tensor.shape) if moves else None for part, tensor, moves in parts]


def _describe(
    call: Call, tensors: Sequence[Tensor], moving: tuple[bool, ...]
) -> tuple[str, list[int]]:
    """The operator's text, and the sizes of all arguments in a row."""
    static = tuple(
        (name, value.item() if hasattr(value, "item") else value) for name, value in call.static
    )
    ranks = tuple(tensor.ndim for tensor in tensors)
    sizes = [
        size if isinstance(size, torch.SymInt) else int(size)
        for tensor in tensors
        for size in tensor.shape
    ]
    return f"{((call.function, call.names, static), ranks, tuple(moving))!r}|", sizes
