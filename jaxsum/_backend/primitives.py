"""Loops that JAX differentiates by their bodies, and that are traced only for their platform.

A map over rows and a sum over terms are both linear in their body. The derivative of such a loop
is therefore the same loop over the body's derivative, in either mode and to any order. It keeps no
tape, and its iteration count may be data.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxsum._backend.safe_sums import guarding_sums
from jaxsum._backend.tiling import Tiling, tiled_for, tiling_for, tiling_in_force

TangentRule = Callable[[Sequence[Array], Sequence[Array | None]], tuple[list[Array], list[Array]]]
"""The whole loop's results and their tangents, from its operands and theirs (None for zero)."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Body:
    """What a loop does with one step's arrays. It closes over no traced value."""

    name: str
    function: Callable[..., Sequence[Array]]
    """Takes a step's description, which has no derivative, and then the operands."""
    operands: tuple[ShapeDtypeStruct, ...]
    results: tuple[ShapeDtypeStruct, ...]
    rule: TangentRule | None = None
    """Stands in for the body's derivative. Unlike `jax.custom_jvp`, it survives in a `scan`."""
    origin: "Derivative | None" = None

    def __repr__(self) -> str:
        return self.name

    @property
    def order(self) -> int:
        """How many times it has been differentiated."""
        return 0 if self.origin is None else 1 + self.origin.of.order


@dataclasses.dataclass(frozen=True)
class Derivative:
    """The derivative of some of a body's results in some of its operands."""

    of: Body
    operands: tuple[int, ...]
    results: tuple[int, ...]
    reverse: bool

    @property
    def body(self) -> Body:
        """Takes the operands and then the tangents, or the cotangents."""
        moved = tuple(self.of.operands[i] for i in self.operands)
        moving = tuple(self.of.results[i] for i in self.results)
        given, found = (moving, moved) if self.reverse else (moved, moving)
        name = f"{'vjp' if self.reverse else 'jvp'}({self.of.name})"
        return Body(name, self._apply, self.of.operands + given, found, origin=self)

    def _apply(self, step: Any, *arrays: Array) -> Sequence[Array]:
        primals, vectors = arrays[: len(self.of.operands)], arrays[len(self.of.operands) :]

        def restricted(*moved: Array) -> tuple[Array, ...]:
            results = self.of.function(step, *_replaced(primals, self.operands, moved))
            return tuple(results[i] for i in self.results)

        point = tuple(primals[i] for i in self.operands)
        if self.reverse:
            return tuple(jax.vjp(restricted, *point)[1](vectors))
        return tuple(jax.jvp(restricted, point, vectors)[1])


def _replaced(items: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    new = dict(zip(places, others, strict=True))
    return [new.get(i, item) for i, item in enumerate(items)]


class Loop:
    """A JAX primitive that runs a `Body`. Subclasses say how."""

    def __init__(self, name: str) -> None:
        self.primitive = primitive = Primitive(name)
        primitive.multiple_results = True
        primitive.def_impl(self._run_now)
        primitive.def_abstract_eval(lambda *types, body, **_: self.result_types(body, types))
        ad.primitive_jvps[primitive] = self._jvp
        ad.primitive_transposes[primitive] = self._transpose
        # This is how `lax.platform_dependent` chooses too, but that traces every platform's form.
        mlir.register_lowering(primitive, functools.partial(self._lower, "cpu"), "cpu")
        mlir.register_lowering(primitive, functools.partial(self._lower, "gpu"))

    def result_types(self, body: Body, operands: Sequence[Any]) -> list[Any]:
        """The abstract values of the results, from those of the operands."""
        raise NotImplementedError

    def run(self, body: Body, how: Any, *operands: Array) -> Sequence[Array]:
        """The loop itself, under the tiling of its platform."""
        raise NotImplementedError

    def emit(self, context: Any, run: Callable[..., Any], body: Body, *values: Any) -> Any:
        """Lower `run`."""
        return mlir.lower_fun(run)(context, *values)

    def fit(self, cotangent: Array, operand: Any) -> Array:
        """Bring a result of the reversed loop to the type of the `operand` that it belongs to."""
        return cotangent

    def __call__(self, body: Body, how: Any, *operands: Array) -> list[Array]:
        """Run the loop. `how` is hashable, and holds for the body's derivatives too."""
        x64 = jax.dtypes.canonicalize_dtype(float) == jnp.float64
        settings = tiling_in_force(), bool(x64)
        return self.bind(operands, body=body, how=how, settings=settings)

    def bind(self, operands: Sequence[Array], **params: Any) -> list[Array]:
        """Apply the primitive."""
        return list(self.primitive.bind(*operands, **params))

    def _run_now(self, *operands: Array, **params: Any) -> Any:
        with jax.disable_jit(False):
            return jax.jit(functools.partial(self.primitive.bind, **params))(*operands)

    def _lower(
        self,
        platform: str,
        context: Any,
        *values: Any,
        body: Body,
        how: Any,
        settings: tuple[Tiling | None, bool],
    ) -> Any:
        tiling, x64 = settings
        tiling = tiling or tiling_for(platform)

        def run(*operands: Array) -> Sequence[Array]:
            with tiled_for(tiling), jax.enable_x64(x64), jax.disable_jit(False):
                return self.run(body, how, *operands)

        guarded = guarding_sums(context.module_context.module)
        with jax.enable_x64(x64), guarded if platform == "cpu" else contextlib.nullcontext():
            return self.emit(context, run, body, *values)

    def _jvp(self, primals: Any, tangents: Any, *, body: Body, **params: Any) -> Any:
        given = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
        if body.rule is not None:
            return body.rule(primals, given)
        results = self.bind(primals, body=body, **params)
        moved = tuple(i for i, x in enumerate(given) if x is not None)
        moving = tuple(i for i, x in enumerate(results) if jnp.issubdtype(x.dtype, jnp.inexact))
        forward = Derivative(body, moved, moving, reverse=False).body
        changes = self.bind([*primals, *(tangents[i] for i in moved)], body=forward, **params)
        zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
        return results, _replaced(zeros, moving, changes)

    def _transpose(self, cotangents: Any, *operands: Any, body: Body, **params: Any) -> list[Any]:
        origin = body.origin
        assert origin is not None, "only a derivative is linear"
        count = len(origin.of.operands)
        wanted = [i for i, x in enumerate(operands) if ad.is_undefined_primal(x)]
        live = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
        if not live:
            return [None] * len(operands)
        sides = origin.operands, origin.results
        taken, given = sides[::-1] if origin.reverse else sides
        sides = tuple(taken[i - count] for i in wanted), tuple(given[i] for i in live)
        flipped = Derivative(
            origin.of, *(sides[::-1] if origin.reverse else sides), not origin.reverse
        )
        arrays = [*operands[:count], *(cotangents[i] for i in live)]
        found = self.bind(arrays, body=flipped.body, **params)
        fitted = [self.fit(x, operands[i].aval) for i, x in zip(wanted, found, strict=True)]
        return _replaced([None] * len(operands), wanted, fitted)
