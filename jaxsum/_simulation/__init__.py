"""Scheduling on channel matrices, and Monte Carlo: the check of `_exact`, which it never imports.

It uses none of that code's distributions or integrals. The two share only their assumptions: the
split of the power (`_model/power.py`), and the bound for estimation error, which both spell out.
Arrays end in an axis of D draws, after K users or n served, and M antennas.
"""
