"""One or two users served. `rates.py` has the plain kernels, with the faster ones beside it."""
