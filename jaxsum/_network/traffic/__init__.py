"""Files that arrive at random: each cell as a queue, and the loads as a fixed point.

`rates.py` tabulates a user's exact rate by its SINR and by how many are active, `places.py` gives
each place its SINRs under the neighbours' loads, and `queues.py` solves for those loads.
docs/traffic.md has the equations.
"""
