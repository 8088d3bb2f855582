"""Quantiles from counts, which add up over chunks and workers."""

import numpy as np

BINS = 4096
EDGES = {"alpha": np.linspace(0, 1, BINS + 1), "rate": np.geomspace(1e-7, 1e3, BINS + 1)}
QUANTILES = np.linspace(0, 1, 201)


def histogram(values: np.ndarray, kind: str, weights: np.ndarray | None = None) -> np.ndarray:
    """`[BINS]`, for one of the kinds in `EDGES`."""
    low, high = EDGES[kind][[0, -1]]
    if kind == "rate":
        values = np.log(np.maximum(values, low) / low) / np.log(high / low)
    return np.bincount(np.minimum((values * BINS).astype(int), BINS - 1), weights, BINS)


def quantiles(counts: np.ndarray, kind: str) -> np.ndarray:
    """The middle of the bin at each of `QUANTILES`."""
    below, edges = np.cumsum(counts), EDGES[kind]
    if below[-1] == 0:
        return np.full(len(QUANTILES), np.nan)
    index = np.searchsorted(below, np.maximum(QUANTILES * below[-1], 1))
    return np.asarray((edges[index] + edges[index + 1]) / 2)
