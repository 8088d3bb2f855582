"""Let each device of a mesh work on the rows that it holds.

Operands here are `[*batch, *core]`, with batch axes that broadcast. A mesh's axes are of three
kinds: explicit ones show in an array's type, manual ones are those of a caller's `shard_map`, and
along automatic ones only the compiler knows where an array lies.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec


def _batch_shape(types: Sequence[Any], rank: int) -> tuple[int, ...]:
    return np.broadcast_shapes(*(x.shape[:rank] for x in types))


def _common_spec(shardings: Sequence[Any], rank: int) -> list[Any]:
    """For each batch axis, the first way that an operand splits it, using a mesh axis once."""
    spec: list[Any] = [None] * rank
    used: set[Any] = set()
    for sharding in shardings:
        for axis, names in enumerate(tuple(getattr(sharding, "spec", ()))[:rank]):
            own = set(names if isinstance(names, tuple) else [names]) - {None}
            if own and spec[axis] is None and not own & used:
                spec[axis], used = names, used | own
    return spec


def _spec_of(array: Any, batch_spec: Sequence[Any]) -> PartitionSpec:
    """Broadcast axes and core axes are whole on every device."""
    own = [None if size == 1 else x for size, x in zip(array.shape, batch_spec, strict=False)]
    return PartitionSpec(*own, *[None] * (array.ndim - len(own)))


def _mesh_of(types: Sequence[Any]) -> Any:
    meshes = (aval.sharding.mesh for aval in types)
    return next((mesh for mesh in meshes if not mesh.empty), jax.sharding.get_abstract_mesh())


def _varying(array_type: Any) -> frozenset[Any]:
    return frozenset(array_type.manual_axis_type.varying)


def side_by_side(operands: Sequence[Array], rank: int) -> Sequence[Array]:
    """The operands, typed so that each row's lie on one device."""
    types = [jax.typeof(x) for x in operands]
    mesh = _mesh_of(types)
    if mesh.explicit_axes:
        spec = _common_spec([aval.sharding for aval in types], rank)
        operands = [_resharded(x, NamedSharding(mesh, _spec_of(x, spec))) for x in operands]
    varying = frozenset().union(*map(_varying, types))
    missing = [tuple(sorted(varying - _varying(x), key=str)) for x in types]
    pairs = zip(operands, missing, strict=True)
    return [lax.pcast(x, axes, to="varying") if axes else x for x, axes in pairs]


def _resharded(array: Array, sharding: NamedSharding) -> Array:
    if jax.typeof(array).sharding == sharding:
        return array
    with jax.sharding.use_abstract_mesh(sharding.mesh.abstract_mesh):
        moved: Array = jax.sharding.reshard(array, sharding)
    return moved


def placed_like(array: Array, array_type: Any) -> Array:
    """`array`, split along the explicit axes as this type is."""
    wanted = array_type.sharding
    return _resharded(array, wanted) if wanted.mesh.explicit_axes else array


def is_split(array: Array, axis: int) -> bool:
    """Whether the type of `array` shows this axis to be split among devices."""
    return jax.typeof(array).sharding.spec[axis] is not None


def result_types(types: Sequence[Any], rank: int, cores: Sequence[ShapeDtypeStruct]) -> list[Any]:
    """The types of results that lie where their rows do."""
    shape, mesh = _batch_shape(types, rank), _mesh_of(types)
    spec = _common_spec([aval.sharding for aval in types], rank)
    return [
        types[0].update(
            shape=shape + core.shape,
            dtype=core.dtype,
            weak_type=False,
            sharding=NamedSharding(mesh, PartitionSpec(*spec, *[None] * core.ndim)),
        )
        for core in cores
    ]


def with_automatic_axes(function: Callable[..., Any], batch: Sequence[Any], rank: int) -> Any:
    """`function`, free to index and sort, with results that lie where the `batch`'s rows do."""
    types = [jax.typeof(x) for x in batch]
    if not types or not (mesh := _mesh_of(types)).explicit_axes:
        return function
    spec = PartitionSpec(*_common_spec([aval.sharding for aval in types], rank))
    return jax.sharding.auto_axes(function, out_sharding=NamedSharding(mesh, spec))


def emit_on_each_device(context: Any, run: Callable[..., Any], rank: int, values: Any) -> Any:
    """Lower `run` so that it sees one device's rows, in types that know of no other device."""
    types, mesh = context.avals_in, _mesh_of(context.avals_in)
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    if mesh.explicit_axes:
        run = jax.shard_map(
            run,
            mesh=mesh,
            axis_names=frozenset(mesh.explicit_axes),
            in_specs=tuple(aval.sharding.spec for aval in types),
            out_specs=[aval.sharding.spec for aval in context.avals_out],
            check_vma=False,
        )
    elif devices > 1 and rank and not mesh.manual_axes:
        # A mesh that only the `in_shardings` of a `jit` name does not show in any type.
        flat = AbstractMesh((devices,), ("devices",), (AxisType.Auto,))
        mesh = mesh if mesh.size == devices else flat
        run = _spread(run, mesh, types, context.avals_out, rank)

    # A loop's carry would have to say along which manual axes it varies, which changes no value.
    def plain(types: Sequence[Any]) -> list[Any]:
        return [
            jax.core.ShapedArray(aval.shape, aval.dtype, sharding=aval.sharding) for aval in types
        ]

    context = context.replace(avals_in=plain(types), avals_out=plain(context.avals_out))
    return mlir.lower_fun(run)(context, *values)


def _spread(run: Callable[..., Any], mesh: Any, types: Any, results: Any, rank: int) -> Any:
    """`run`, with the longest batch axis split over as many automatic axes as divide it.

    Where the compiler has put the rows is not yet known, and this is the usual way. Left to itself,
    it would gather them all on every device, since it cannot split a loop over chunks.
    """
    shape = _batch_shape(types, rank)
    names: list[str] = []
    parts = 1
    for name, size in mesh.shape.items():
        if max(shape) % (parts * size) == 0:
            names, parts = [*names, name], parts * size
    if parts == 1:
        return run
    spec = [tuple(names) if axis == np.argmax(shape) else None for axis in range(rank)]
    in_specs, out_specs = ([_spec_of(x, spec) for x in arrays] for arrays in (types, results))
    return jax.shard_map(
        run, mesh=mesh, in_specs=tuple(in_specs), out_specs=out_specs, check_vma=False
    )
