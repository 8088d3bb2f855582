"""The moments of what zero forcing leaves a user of a group, in NumPy.

In place i of a set of n, a user has the SINR snr·g·z·β / n, where

    β = (1 − y_i) · Π 1 / (1 + t_j·y_j / (1 − y_j))   over j from i + 1 to n.

y_j is Beta(j − 1, M − j + 1) given y_j ≤ a, with y_1 = 0, and t_j is Beta(1, j − 2), with t_2 = 1.
The factors are independent, so their moments multiply. Alignments are held as depths,
v = −log(1 − y), in which every integrand is smooth up to y = 1.
"""

import numpy as np

_NODES_AN_INTERVAL = 10
_NODES_IN_T = 64


def seats(max_users: int) -> tuple[np.ndarray, np.ndarray]:
    """Every place i, with every size n ≥ i of the set. Both count from 1."""
    place, size = np.triu_indices(max_users)
    return place + 1, size + 1


def moments(s: np.ndarray, depths: np.ndarray, antennas: int, max_users: int) -> np.ndarray:
    """E[(β / n)^s] as `[thresholds, seats, s]`, at thresholds of these rising `depths`."""
    nodes, weights = _gauss(_NODES_AN_INTERVAL)
    widths = np.diff(depths, prepend=0)[:, None]
    v = depths[:, None] - widths * nodes
    kept = np.exp(-v[..., None] * s)
    spoilt = _spoilt_by_a_later_user(v, s, max_users)

    def mean(values: np.ndarray, j: int) -> np.ndarray:
        mass = widths * weights * (-np.expm1(-v)) ** (j - 2) * np.exp(-(antennas - j + 1) * v)
        below = np.einsum("dv,dvs->ds", mass, values).cumsum(0)
        return np.asarray(below / mass.sum(1).cumsum()[:, None])

    own = {j: mean(kept, j) for j in range(2, max_users + 1)} | {1: np.ones_like(kept[:, 0])}
    later = {j: mean(spoilt.get(j, kept), j) for j in range(2, max_users + 1)}
    products: list[np.ndarray] = []
    for place, size in zip(*seats(max_users), strict=True):
        products.append(own[place] if size == place else products[-1] * later[size])
    return np.stack(products, 1) * seats(max_users)[1][:, None] ** -s


def _spoilt_by_a_later_user(v: np.ndarray, s: np.ndarray, max_users: int) -> dict[int, np.ndarray]:
    """For each j from 3, the mean over t_j of (1 + t_j·y / (1 − y))^−s, as `[*v, s]`."""
    nodes, weights = _gauss(_NODES_IN_T)
    w = v[..., None] * nodes  # The logarithm of the bracket.
    odds = np.expm1(v)[..., None]
    t, dt = np.expm1(w) / odds, v[..., None] * weights * np.exp(w) / odds
    j = np.arange(3, max_users + 1)[:, None]
    mass = (j - 2) * (1 - t[..., None, :]) ** (j - 3) * dt[..., None, :]
    means = np.stack([x @ np.exp(-y[..., None] * s) for x, y in zip(mass, w, strict=True)])
    return dict(enumerate(np.moveaxis(means, -2, 0), start=3))


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Legendre's nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
