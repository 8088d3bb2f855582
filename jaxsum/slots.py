"""Scheduling over time, in pure JAX: `reset`, `step`, and the usual weights and priorities."""

from jaxsum._simulation.queues import Queues
from jaxsum._simulation.slots import reset, step
from jaxsum._simulation.states import (
    QueuedState,
    State,
    fair_priorities,
    max_weight,
    proportional_fair,
    round_robin,
)

__all__ = [
    "QueuedState",
    "Queues",
    "State",
    "fair_priorities",
    "max_weight",
    "proportional_fair",
    "reset",
    "round_robin",
    "step",
]
