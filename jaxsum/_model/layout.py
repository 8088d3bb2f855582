"""How work is cut up on each platform. Every such choice is made here."""

import os
from typing import NamedTuple

import jax


class Layout(NamedTuple):
    """Array sizes, in elements, that keep a platform busy."""

    lanes: int
    """Independent values that one fused kernel should produce."""
    workspace: int
    """Intermediate values that one chunk may hold."""
    min_nodes: int
    """Fewest quadrature nodes a loop trip."""
    tile: int
    """Gains that a sweep gives a device at once. Not by cores, which must not change rows."""

    def chunk(self, held_per_scenario: int) -> int:
        """Scenarios a chunk, if each holds this many intermediate values."""
        return max(1, min(self.lanes // self.min_nodes, self.workspace // held_per_scenario))

    def nodes_per_trip(self, scenarios: int, held_per_node: int = 1) -> int:
        """Quadrature nodes to take at once, so that small batches fill the lanes too."""
        wanted = min(self.lanes // 8, self.workspace // held_per_node) // scenarios
        return max(self.min_nodes, min(_MOST_NODES_A_TRIP if scenarios < 16 else 16, wanted))


_MOST_NODES_A_TRIP = 48  # An ordinary cell needs no more, and a started trip runs in full.


def cpu_layout() -> Layout:
    """Chunks that stay in cache, yet are long enough for XLA to split among the cores."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = min(usable or 1, 16)
    return Layout(lanes=cores << 13, workspace=cores << 21, min_nodes=1, tile=1 << 18)


def accelerator_layout(memory_bytes: int) -> Layout:
    """Wide arrays and few loop trips, within a sixteenth of the device's memory."""
    return Layout(lanes=1 << 23, workspace=memory_bytes // (16 * 8), min_nodes=16, tile=1 << 23)


def current_layout() -> Layout:
    """The layout for the device that JAX uses by default."""
    device = jax.config.values["jax_default_device"] or jax.local_devices()[0]
    if isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    if device.platform == "cpu":
        return cpu_layout()
    return accelerator_layout((device.memory_stats() or {}).get("bytes_limit", 8 << 30))
