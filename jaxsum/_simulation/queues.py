"""Each user's queue of data: random arrivals, the backlog, and the delay. Arrays are `[..., K]`.

Data counts in bit/s/Hz times slots, so a rate of 1 sends 1 in a slot.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Queues(NamedTuple):
    """The queues just before a slot, with that slot's arrivals in them."""

    arrivals: Array
    """The mean data that arrives in a slot."""
    packet: Array
    """The size of a packet. Their number in a slot is Poisson's. With 0, the flow is steady."""
    backlog: Array
    """The data that waits."""
    mean_arrived: Array
    """The mean of what arrived for each slot that has passed."""
    mean_backlog: Array
    """The mean of the backlog before each of those."""
    newest: Array
    """The part of the backlog that arrived for this slot."""

    @classmethod
    def start(cls, key: Array, arrivals: Array, packet: Array) -> "Queues":
        """Queues that hold the first slot's arrivals."""
        empty = jnp.zeros_like(arrivals)
        return cls(arrivals, packet, empty, empty, empty, empty)._with_arrivals(key)

    @property
    def delay(self) -> Array:
        """The mean slots that a user's data has spent in its queue, with the one that sends it.

        Each slot adds 1 to the age of all that waits. Data that still waits counts its age so far.
        """
        return self.mean_backlog / jnp.where(self.mean_arrived > 0, self.mean_arrived, 1)

    def after(self, key: Array, sent: Array, slot: Array) -> "Queues":
        """The queues of the next slot, once this one, counted from 0, has `sent` so much."""
        slots = (slot + 1).astype(sent.dtype)
        return self._replace(
            backlog=self.backlog - sent,
            mean_arrived=self.mean_arrived + (self.newest - self.mean_arrived) / slots,
            mean_backlog=self.mean_backlog + (self.backlog - self.mean_backlog) / slots,
        )._with_arrivals(key)

    def _with_arrivals(self, key: Array) -> "Queues":
        is_steady = self.packet == 0
        packets = jnp.where(is_steady, 0, self.arrivals / jnp.where(is_steady, 1, self.packet))
        count = jax.random.poisson(key, jnp.nan_to_num(packets)).astype(packets.dtype)
        newest = jnp.where(is_steady, self.arrivals, count * self.packet + 0 * self.arrivals)
        return self._replace(backlog=self.backlog + newest, newest=newest)
