"""Coverage in dense float64 NumPy, by Gauss panels that end at each kink. It shares no code."""

import numpy as np
from scipy import special, stats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def _fadings(kinks, antennas, users):
    """Values of z and their chances."""
    ends = np.log([stats.gamma.ppf(1e-11, antennas), stats.gamma.isf(1e-12 / users, antennas)])
    even = np.linspace(*ends, 40 + 12 * int(np.log(users)))
    # Just past a kink, the chance may rise over any scale.
    near = np.log(kinks)[:, None] + np.append(0, 4.0 ** -np.arange(16))
    edges = np.unique(np.clip([*even, *near.ravel()], *ends))
    z = np.exp(edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2).ravel()
    return z, (np.diff(edges)[:, None] * _WEIGHTS / 2).ravel() * z * stats.gamma.pdf(z, antennas)


def of_pairs(gains, alpha, snr_db, level, *, weights, beamformer, antennas):
    """`[K]`, for users who are all present, at a linear SINR `level`."""
    a, users, found = float(alpha) ** 2, len(gains), []
    passing = stats.beta.cdf(a, 1, antennas - 1)
    alone, leak = (1 - passing) ** (users - 1), 1 if beamformer == "zf" else level
    tested = np.sum((1 - passing) ** np.arange(users - 1))
    for k, snr in enumerate(gains * 10 ** (float(snr_db) / 10) / 2):
        kinks = level / snr / np.array([2, 1, max(1 - leak * a, 1e-30)])
        z, mass = _fadings(kinks, antennas, users)
        nobody, unpaired = np.ones_like(z), np.zeros_like(z)
        for other in np.delete(weights, k):
            above = special.gammaincc(antennas, weights[k] * z / other)
            nobody, unpaired = (
                nobody * (1 - above),
                unpaired * (1 - passing * above) + nobody * above,
            )
        fits = stats.beta.cdf(np.minimum(a, (1 - level / (snr * z)) / leak), 1, antennas - 1)
        found.append(mass @ (alone * nobody * (z > kinks[0]) + fits * (tested * nobody + unpaired)))
    return np.array(found)


def of_untested_groups(gains, snr_db, level, *, weights, antennas, max_users):
    """`[K]`. At α = 1 the first n in rank are served, and each keeps a Beta(M − n + 1, n − 1)."""
    served, found = min(max_users, len(gains)), []
    for k, snr in enumerate(gains * 10 ** (float(snr_db) / 10) / served):
        z, mass = _fadings([level / snr], antennas, len(gains))
        ahead = np.eye(served, 1) * np.ones_like(z)
        for other in np.delete(weights, k):
            above = special.gammaincc(antennas, weights[k] * z / other)
            ahead = ahead * (1 - above) + np.vstack([0 * z, ahead[:-1]]) * above
        kept = stats.beta.sf(level / (snr * z), antennas - served + 1, served - 1)
        found.append(mass @ (ahead.sum(0) * kept))
    return np.array(found)
