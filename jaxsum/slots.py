"""Scheduling over time, in pure JAX: `reset`, `step`, and two policies."""

__all__ = ["State", "proportional_fair", "reset", "round_robin", "step"]
from jaxsum._simulation.slots import State, proportional_fair, reset, round_robin, step
