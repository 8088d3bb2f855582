"""The uplink: handsets under power control, received against the other cells' users.

`control.py` gives each handset its power, and `hearing.py` each cell its interference. Neither uses
an exact rate, so the simulation shares them. `rates.py` composes both with the exact kernels.
docs/uplink.md has the equations.
"""
