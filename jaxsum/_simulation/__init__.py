"""Scheduling on channel matrices, and Monte Carlo. Shares no formula with `_exact`."""
