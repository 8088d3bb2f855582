"""A slow, dense float64 evaluation in NumPy and SciPy that shares no code with the package.

It conditions on each user's own fading, where the package integrates tails over SNR, and it
averages over the alignment by brute force, where the package uses closed forms.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Dense(NamedTuple):
    sum_rate: float
    user_rates: np.ndarray
    user_shares: np.ndarray
    terms: tuple


def alignment_rule(bound, antennas):
    """Gauss panels that shrink towards both ends of [0, bound]: y, 1 − y and their weights."""
    edges = np.concatenate([[0], 0.5 * 3.0 ** np.arange(-27, -2), np.linspace(0.5 / 9, 0.5, 7)])
    nodes, weights = np.polynomial.legendre.leggauss(10)
    t = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    w = (np.diff(edges)[:, None] * weights).ravel()
    y = bound * np.concatenate([t, 1 - t])
    rest = np.concatenate([1 - bound * t, (1 - bound) + bound * t])
    w = np.concatenate([w, w]) * rest ** (antennas - 2)
    return y, rest, w / w.sum()


def pair_rate(snr, bound, beamformer, antennas):
    y, rest, weights = alignment_rule(bound, antennas)
    snr = snr[:, None]
    return np.log1p(snr * rest if beamformer == "zf" else snr / (1 + snr * y)) @ weights


def evaluate(
    gains,
    alpha,
    snr_db,
    scheme="mus",
    beamformer="zf",
    antennas=2,
    weights=None,
    direction="downlink",
):
    sharing = {"downlink": 2, "uplink": 1}[direction]
    all_gains = np.asarray(gains, float)
    present = all_gains > 0
    gains, users = all_gains[present], present.sum()
    weights = {"mus": all_gains, "weighted": weights}.get(scheme, np.ones(len(all_gains)))
    weights = np.asarray(weights, float)[present]
    bound = float(alpha) ** 2
    p = stats.beta.cdf(bound, 1, antennas - 1)
    tested = np.sum((1 - p) ** np.arange(users - 1))  # (1 − λ) / p
    alone = np.exp(special.xlog1py((users - 1) * (antennas - 1), -bound))

    step = 0.25 / np.sqrt(antennas) / (1 + np.log(users) / 2)
    z = np.exp(np.arange(np.log(antennas) - 2 - 30 / antennas, np.log(60 + 2 * antennas), step))
    mass = step * z * stats.gamma.pdf(z, antennas)
    kinds, kind_of = np.unique(np.column_stack([gains, weights]), axis=0, return_inverse=True)
    rivals, rivals_of = np.unique(weights, return_inverse=True)
    parts = []
    for kind, (gain, weight) in enumerate(kinds):
        nobody, unpaired = np.full_like(z, 1 / users), np.full_like(z, tested / users)
        if scheme != "rus":
            level = weight * z / rivals[:, None]
            above, below = special.gammaincc(antennas, level), special.gammainc(antennas, level)
            nobody, unpaired = np.ones_like(z), np.zeros_like(z)
            for j in np.delete(rivals_of, np.argmax(kind_of == kind)):
                unpaired = unpaired * (1 - p * above[j]) + nobody * above[j]
                nobody = nobody * below[j]
        snr = 10 ** (float(snr_db) / 10) * gain * z / sharing
        paired = pair_rate(snr, bound, beamformer, antennas) / np.log(2)
        first, second = mass * nobody, mass * unpaired
        single = first @ np.log1p(sharing * snr) / np.log(2)
        parts.append([single, first @ paired, second @ paired, first.sum() + p * second.sum()])

    single, first, second, share = np.array(parts)[kind_of.ravel()].T
    rates, shares = np.zeros((2, len(all_gains)))
    rates[present], shares[present] = alone * single + p * (tested * first + second), share
    terms = single.sum(), first.sum(), second.sum() / tested if tested else 0.0, alone
    return Dense(rates.sum(), rates, shares, terms)


def sum_rate(*args, **model):
    return evaluate(*args, **model).sum_rate
