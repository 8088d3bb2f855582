"""Sweeps: readers, plan, runner, result stores and clusters."""
