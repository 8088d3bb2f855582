"""Run a program on a stream of rows, in tiles of one shape that are spread over the devices.

XLA rounds differently in programs of different shapes, and compiles each anew.
"""

import contextlib
import inspect
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import ShapeDtypeStruct
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsum._backend import compile_cache
from jaxsum._backend.safe_sums import guard_sums
from jaxsum._backend.threads import check_not_forked, once_for_each
from jaxsum._backend.tiling import Tiling, tiled_for, tiling_for, usable_cores

_SMALL_JOB, _SMALL_JOB_TILE = 1 << 16, 1 << 14
# Threads that trace at once share Python's lock, so all finish late, and XLA idles till then.
_TRACING = threading.RLock()


class Devices(NamedTuple):
    """Local devices of one platform."""

    each: tuple[Any, ...]
    cache: Path | None = None
    """Where compiled programs are kept."""
    is_small_job: bool = False
    """Whether there is so little work that compiling it well would take longer than it saves."""

    @classmethod
    def in_use(cls) -> "Devices":
        """The device of `jax.default_device` in this thread, or else all of the default kind."""
        check_not_forked()
        chosen = jax.config.values["jax_default_device"]
        if chosen is None or isinstance(chosen, str):
            return cls(tuple(jax.local_devices(backend=chosen)), compile_cache.cache_in_use())
        return cls((chosen,), compile_cache.cache_in_use())

    def __str__(self) -> str:
        """Such as "cpu" or "4 × NVIDIA H100"."""
        return f"{len(self.each)} × " * (len(self.each) > 1) + str(self.each[0].device_kind)

    @property
    def tiling(self) -> Tiling:
        """The tiling of these devices' platform."""
        return tiling_for("cpu" if self.each[0].platform == "cpu" else "gpu")

    def for_all_of(self, work: int) -> "Devices":
        """These devices, told whether the whole job, of this much `work`, is a small one."""
        return self._replace(is_small_job=self.tiling.is_cpu and work <= _SMALL_JOB)

    def tile(self, work: int, expected: int | None = None) -> int:
        """Rows a tile, a power of two, if each is this much `work`.

        A CPU's tile is small, so a row's last digit does not depend on how the rows are chunked.
        A GPU's is cut down to the rows `expected` at once.
        """
        tile = 1 << max(
            0,
            ((_SMALL_JOB_TILE if self.is_small_job else self.tiling.tile) // work).bit_length() - 1,
        )
        if self.tiling.is_cpu or expected is None:
            return tile
        return min(tile, 1 << (-(-expected // len(self.each)) - 1).bit_length())

    def run(
        self,
        program: Callable[..., Any],
        static: tuple[Hashable, ...],
        rows_at: Callable[[np.ndarray], Any],
        count: int,
        tile: int,
        shared: tuple[Any, ...] = (),
    ) -> Any:
        """`program(rows, *shared, *static)` for `count` rows, which `rows_at(indices)` supplies.

        Each device gets one copy of the arrays in `shared`.
        """
        compiled, results = self.compile(program, static, rows_at, tile, shared), []
        common = jax.device_put(jax.tree.leaves(shared), _sharding(self.each, by_row=False))
        for start in range(0, count, tile * len(self.each)):
            index = np.minimum(np.arange(start, start + tile * len(self.each)), count - 1)
            rows = jax.device_put(rows_at(index), _sharding(self.each, by_row=True))
            results.append(compiled(*jax.tree.leaves(rows), *common))
            jax.block_until_ready(results[-3:-2])  # Two tiles in the queue keep the devices busy.
        return jax.tree.map(lambda *tiles: np.concatenate(tiles)[:count], *results)

    def compile(
        self,
        program: Callable[..., Any],
        static: tuple[Hashable, ...],
        rows_at: Callable[[np.ndarray], Any],
        tile: int,
        shared: tuple[Any, ...] = (),
    ) -> jax.stages.Compiled:
        """The program of `run`, which is compiled or loaded once."""
        row, canonical = rows_at(np.zeros(1, int)), jax.dtypes.canonicalize_dtype
        types = (
            *(
                _Type((tile * len(self.each), *x.shape[1:]), canonical(x.dtype), by_row=True)
                for x in jax.tree.leaves(row)
            ),
            *(_Type(x.shape, canonical(x.dtype), by_row=False) for x in jax.tree.leaves(shared)),
        )
        structure = jax.tree.structure((row, *shared))
        return _compiled(self, program, static, structure, types, canonical(float) == np.float64)


@contextlib.contextmanager
def pinned_settings(precision: str) -> Iterator[None]:
    """This precision, and the random stream that stored results rely on, in this thread."""
    with jax.enable_x64(precision == "float64"), jax.threefry_partitionable(True):
        yield


def platform_of(arguments: Iterable[Any]) -> str:
    """The platform on which a plain call on these arguments would run."""
    placed = (array for array in arguments if isinstance(array, jax.Array) and array.committed)
    devices = next((array.devices() for array in placed), None) or Devices.in_use().each
    return str(next(iter(devices)).platform)


class _Type(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any
    by_row: bool
    """Whether its first axis is spread over the devices."""


def _sharding(devices: tuple[Any, ...], by_row: bool) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("rows",)), PartitionSpec(*["rows"] * by_row))


@once_for_each
def _compiled(
    devices: Devices,
    program: Callable[..., Any],
    static: tuple[Hashable, ...],
    structure: Any,
    types: tuple[_Type, ...],
    x64: bool,
) -> jax.stages.Compiled:
    rows, placed = _sharding(devices.each, True), [_sharding(devices.each, x.by_row) for x in types]
    arguments = [
        ShapeDtypeStruct(x.shape, x.dtype, sharding=own)
        for x, own in zip(types, placed, strict=True)
    ]
    tiling = devices.tiling._replace(is_small_job=devices.is_small_job)

    def build(name: str) -> jax.stages.Compiled:
        each = jax.shard_map(
            lambda *leaves: program(*jax.tree.unflatten(structure, leaves), *static),
            mesh=rows.mesh,
            in_specs=tuple(own.spec for own in placed),
            out_specs=rows.spec,
            check_vma=False,
        )
        each.__name__ = name
        with _TRACING, tiled_for(tiling):
            lowered = jax.jit(each).lower(*arguments)
        if tiling.is_cpu:
            guard_sums(lowered.compiler_ir())
        return lowered.compile(_compiler_options(tiling))

    named = [
        f"{part.__module__}.{part.__name__}" if inspect.isfunction(part) else part
        for part in (program, *static)
    ]
    return compile_cache.load_or_compile(
        build, repr((named, structure, types, x64, tiling)), devices.each, devices.cache
    )


def _compiler_options(tiling: Tiling) -> dict[str, Any]:
    if not tiling.is_cpu:
        return {}
    # XLA cuts a program into 32 parts to compile side by side, and each part has a fixed cost.
    parts = "xla_cpu_parallel_codegen_split_count"
    if not tiling.is_small_job:
        return {parts: usable_cores()}
    # Before JAX 0.11, XLA still has an older code generator, which takes half the time.
    older = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    return {parts: 1, "xla_backend_optimization_level": 0} | older
