"""The settings of the cells that maximise the generalised mean of all users' rates."""
