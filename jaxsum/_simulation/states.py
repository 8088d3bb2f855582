"""What a scheduler knows before a slot, and the usual weights and priorities that follow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._model.links import LinkTable
from jaxsum._model.units import BITS_PER_NAT, mean_snr
from jaxsum._simulation.channels import power
from jaxsum._simulation.queues import Queues

LEAST_THROUGHPUT = 1e-3
"""In bit/s/Hz. It is added where a throughput of 0 would be divided by."""


class State(NamedTuple):
    """Cells just before a slot. `[...]` are the axes of the cells."""

    key: Array
    """The random key of the slots to come."""
    slot: Array
    """The number of slots that have passed."""
    fading: Array
    """`[..., K, M]`, with a mean power of 1 and no path loss. With `csi_error`, that of the
    estimate. With layers, `[..., K, L, M]`."""
    throughput: Array
    """`[..., K]`, each user's running mean rate in bit/s/Hz."""
    waited: Array
    """`[..., K]`, the slots since each was last served."""
    gains: Array
    """`[..., K]`, the mean power gains, and 0 for an absent user. With `dimensions`, g·M / D."""
    snr_db: Array
    """`[...]`, the transmit power over the noise."""
    correlation: Any
    """`[...]`, a channel's correlation from one slot to the next. With layers, what moves them."""
    memory: Array
    """`[...]`, the slots over which `throughput` is a mean."""
    csi_error: Array | None
    """`[..., K]`, the share of each channel's power that its estimate misses, if any."""
    link: LinkTable | None
    """The table of rates, or None for Shannon's."""

    @property
    def strength(self) -> Array:
        """`[..., K]`, the fading's squared norm z. Users are ranked by weight times z."""
        return power(self.fading).sum(-1)

    @property
    def snr(self) -> Array:
        """`[..., K]`, the linear SNR that each user would have in this slot, if served alone."""
        mean = mean_snr(self.gains, self.snr_db[..., None])
        if self.csi_error is not None:
            mean *= (1 - self.csi_error) / (1 + self.csi_error * mean)
        return mean * self.strength


class ReducedState(State):
    """Cells whose fading has fewer dimensions than their arrays have antennas."""


class LayeredState(State):
    """Cells whose users have layers."""

    @property
    def strength(self) -> Array:
        """`[..., K]`, the squared norm of each user's first layer."""
        return power(self.fading[..., 0, :]).sum(-1)


class QueuedState(NamedTuple):
    """Cells whose users have queues. The fields of both parts read as its own: `state.backlog`."""

    cells: State
    queues: Queues

    def __getattr__(self, name: str) -> Any:
        return getattr(self.queues if hasattr(Queues, name) else self.cells, name)


AnyState = State | QueuedState


def running_mean(mean: Array, newest: Array, slot: Array, memory: Array) -> Array:
    """The plain mean up to this `slot`, counted from 0, and past `memory` slots a moving one."""
    span = jnp.minimum((slot + 1).astype(memory.dtype), memory)[..., None]
    return mean + ((newest - mean) / span).astype(span.dtype)


def inverse_of(throughput: Array) -> Array:
    """The priorities of proportional fairness, at these throughputs."""
    return 1 / (throughput + LEAST_THROUGHPUT)


def places(state: AnyState) -> Array:
    """`[..., K]`, each user's index."""
    return jax.lax.broadcasted_iota(jnp.int32, state.gains.shape, state.gains.ndim - 1)


@jax.jit
def proportional_fair(state: AnyState) -> Array:
    """Weights that rank users by the Shannon rate that each could have, over its throughput.

    They are for `step` with an α. A policy takes `fair_priorities`.
    """
    merit = BITS_PER_NAT * jnp.log1p(state.snr) / (state.throughput + LEAST_THROUGHPUT)
    return jnp.maximum(merit, 1e-15) / state.strength


@jax.jit
def round_robin(state: AnyState) -> Array:
    """Weights that rank users by how long they have waited, and then by their order."""
    users = state.gains.shape[-1]
    turn = (state.waited + 1) * users - places(state)
    return turn.astype(state.gains.dtype) / state.strength


def fair_priorities(state: AnyState) -> Array:
    """A policy's priorities for proportional fairness: 1 over each user's throughput."""
    return inverse_of(state.throughput)


def max_weight(state: QueuedState) -> Array:
    """A policy's priorities for stable queues, after Tassiulas and Ephremides: the backlogs."""
    if not isinstance(state, QueuedState):
        raise ValueError("max_weight needs queues: pass arrivals to reset")
    return state.queues.backlog
