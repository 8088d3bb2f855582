"""Many cells that interfere, as pure functions. docs/cellular.md describes the model.

A drop's `Links` hold no power. `attachment.py` gives each user its cell and its SINR under some
powers, `downlink.py` its exact rate, and `objective.py` the mean that `tuning` climbs. `traffic`
solves for the loads where files arrive at random. `simulation` checks them all on 3GPP's channels,
and uses no exact rate. C counts the cells, U the users, and K the links of one user that count one
by one.
"""
