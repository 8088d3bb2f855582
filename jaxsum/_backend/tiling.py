"""How work is cut up on each platform, and which platform a kernel is being compiled for."""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import NamedTuple

import jax

_ASSUMED_GPU_BYTES = 12 << 30
_MOST_TERMS_PER_ITERATION = (
    48  # An ordinary sum needs no more, and a started iteration runs in full.
)
TILE_LANES = 128
GPU_TERMS_PER_ITERATION = 12
"""One thread adds these up in registers. From 32 on, XLA would share them out among threads."""
GPU_STORED_TERMS_PER_ITERATION = 3
"""Where a term has several results, its kernels hand their values on through memory."""


class MemoryEstimate(NamedTuple):
    """The intermediate values that one row of a batch holds."""

    on_cpu: int
    """The values that should stay in a CPU's cache."""
    on_gpu: int
    """All that reach the device's memory."""

    def differentiated(self) -> "MemoryEstimate":
        """The estimate for a derivative. A CPU has memory to spare, and keeps its long chunks."""
        return MemoryEstimate(self.on_cpu, 4 * self.on_gpu)


class Tiling(NamedTuple):
    """The sizes that keep a platform busy."""

    is_cpu: bool
    lanes: int
    """The most rows a chunk."""
    budget: int
    """The scratch bytes that a call should stay within."""
    tile: int
    """Values that a stream hands a device at once. Not by cores, which must not change results."""
    is_small_job: bool = False
    """Then a program should be quick to compile, rather than to run."""

    def values_a_chunk(self, itemsize: int) -> int:
        """Intermediate values that one chunk may hold."""
        # A quarter of a GPU's budget is left for what stands between two kernels.
        return self.budget // 4 if self.is_cpu else 3 * self.budget // (4 * itemsize)

    def chunk(self, memory: MemoryEstimate, itemsize: int) -> int:
        """How many rows go into one chunk."""
        held = memory.on_cpu if self.is_cpu else memory.on_gpu
        return max(1, min(self.lanes, self.values_a_chunk(itemsize) // held))

    def terms_per_iteration(self, rows: int, held_per_term: int, bundled: int = 1) -> int:
        """Terms of a sum to take at once. On a CPU, enough that small batches fill the lanes.

        Where terms come `bundled`, it counts the bundles.
        """
        if not self.is_cpu:
            return GPU_TERMS_PER_ITERATION // bundled
        wanted = min(self.lanes // 16, self.values_a_chunk(4) // held_per_term) // rows
        return max(1, min(_MOST_TERMS_PER_ITERATION if rows < 16 else 16, wanted) // bundled)

    def queue_lanes(self, rows: int, memory: MemoryEstimate) -> int:
        """How many of `rows` iterations of unequal length to advance at once.

        The last ones run with the other lanes idle. That costs a CPU time, and a GPU next to none.
        """
        return max(1, self.chunk(memory, 4) // 32) if self.is_cpu else rows


def usable_cores() -> int:
    """How many cores this process may run on."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return usable or 1


def compiling_threads() -> int:
    """How many programs to make at once. Tracing holds Python's lock, but compiling does not."""
    return min(usable_cores() + 1, 6)


def cpu_tiling() -> Tiling:
    """Chunks that stay in cache, yet are long enough for XLA to split among the cores."""
    cores = min(usable_cores(), 16)
    return Tiling(is_cpu=True, lanes=cores << 14, budget=cores << 23, tile=1 << 18)


def gpu_tiling(memory_bytes: int = _ASSUMED_GPU_BYTES) -> Tiling:
    """Wide arrays and few loop iterations, within a sixteenth of the device's memory."""
    return Tiling(is_cpu=False, lanes=1 << 23, budget=memory_bytes // 16, tile=1 << 23)


@functools.cache
def tiling_for(platform: str) -> Tiling:
    """Any platform but the CPU is tiled as a GPU: this machine's smallest, if it has one."""
    if platform == "cpu":
        return cpu_tiling()
    try:
        devices = jax.local_devices(backend=platform)
    except RuntimeError:
        return gpu_tiling()
    limits = (
        (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_GPU_BYTES) for device in devices
    )
    return gpu_tiling(min(limits))


_in_force = jax.make_user_context(None)  # Unlike a plain variable, JAX's caches take note of it.


@contextlib.contextmanager
def tiled_for(tiling: Tiling) -> Iterator[None]:
    """Give this tiling to every kernel traced inside, whatever it is compiled for."""
    with _in_force(tiling):
        yield


def tiling_in_force() -> Tiling | None:
    """The tiling of the kernel being traced. None outside one, where no platform is known."""
    tiling: Tiling | None = _in_force.value
    return tiling


def current_tiling() -> Tiling:
    """The tiling of the kernel that is being traced."""
    tiling = tiling_in_force()
    assert tiling is not None, "only a kernel has a tiling"
    return tiling


def on_cpu() -> bool:
    """Whether a kernel is being traced for a CPU."""
    tiling = tiling_in_force()
    return tiling is not None and tiling.is_cpu


def is_small_job() -> bool:
    """Whether a kernel is being traced for so little work that its compile time counts most."""
    tiling = tiling_in_force()
    return tiling is not None and tiling.is_small_job
