"""The best threshold, and fair weights."""
