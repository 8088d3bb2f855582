"""Run a program on a stream of rows, in tiles of one shape that are spread over the devices.

XLA rounds differently in programs of different shapes, and compiles each anew.
"""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsum._machine.layout import Layout, layout_for


class Devices(NamedTuple):
    """Local devices of one platform."""

    each: tuple[Any, ...]

    @classmethod
    def in_use(cls) -> "Devices":
        """Those that `jax.default_device` names in this thread, or else all of the default kind."""
        chosen = jax.config.values["jax_default_device"]
        if chosen is None or isinstance(chosen, str):
            return cls(tuple(jax.local_devices(backend=chosen)))
        return cls((chosen,))

    def __str__(self) -> str:
        """Such as "cpu" or "4 × NVIDIA H100"."""
        return f"{len(self.each)} × " * (len(self.each) > 1) + str(self.each[0].device_kind)

    @property
    def layout(self) -> Layout:
        """That of their platform."""
        return layout_for("cpu" if self.each[0].platform == "cpu" else "gpu")

    def tile(self, work: int, expected: int | None = None) -> int:
        """Rows a tile, a power of two, if each is this much `work`.

        A CPU's tile is small, so it never changes, and a row's last digit does not depend on the
        number of rows. A GPU's is cut down to the rows `expected` at once.
        """
        tile = 1 << max(0, (self.layout.tile // work).bit_length() - 1)
        if self.layout.is_cpu or expected is None:
            return tile
        return min(tile, 1 << (-(-expected // len(self.each)) - 1).bit_length())

    def run(
        self,
        program: Callable[..., Any],
        static: tuple[Hashable, ...],
        rows_at: Callable[[np.ndarray], Any],
        count: int,
        tile: int,
    ) -> Any:
        """`program(rows, *static)` for `count` rows, which `rows_at(indices)` supplies."""
        compiled, sharding = _sharded(program, static, self.each)
        results = []
        for start in range(0, count, tile * len(self.each)):
            index = np.minimum(np.arange(start, start + tile * len(self.each)), count - 1)
            results.append(compiled(jax.device_put(rows_at(index), sharding)))
            jax.block_until_ready(results[-3:-2])  # Two tiles in the queue keep the devices busy.
        return jax.tree.map(lambda *tiles: np.concatenate(tiles)[:count], *results)


def platform_of(arguments: Iterable[Any]) -> str:
    """Where a plain call on these would run."""
    placed = (x for x in arguments if isinstance(x, jax.Array) and x.committed)
    devices = next((x.devices() for x in placed), None) or Devices.in_use().each
    return str(next(iter(devices)).platform)


@functools.cache
def _sharded(
    program: Callable[..., Any], static: tuple[Hashable, ...], devices: tuple[Any, ...]
) -> tuple[Callable[[Any], Any], NamedSharding]:
    mesh, by_row = Mesh(np.array(devices), ("rows",)), PartitionSpec("rows")
    each = jax.shard_map(
        lambda rows: program(rows, *static),
        mesh=mesh,
        in_specs=by_row,
        out_specs=by_row,
        check_vma=False,
    )
    return jax.jit(each), NamedSharding(mesh, by_row)
