"""Measurements of speed and accuracy. Run each part from the root, as `make` does."""
