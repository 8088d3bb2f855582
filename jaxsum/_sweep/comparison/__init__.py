"""`jaxsum compare`: schedulers and baselines, side by side on the same channels."""
