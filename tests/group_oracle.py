"""The rates of groups in dense float64 NumPy, written from docs/model.md. It shares no code."""

import functools
import itertools

import numpy as np
from scipy import interpolate, special, stats

_STEP = 0.04
_HEIGHTS = np.arange(_STEP / 2, 9, _STEP)
_LOG_SNRS = np.arange(-60, 32, 0.05)


def _unit_interval():
    """The tanh-sinh rule: nodes, their distances from 1, and weights."""
    u = np.arange(-3, 3.01, 1 / 24)
    x, rest = special.expit(np.pi * np.sinh(u)), special.expit(-np.pi * np.sinh(u))
    return x, rest, np.cosh(u) * x * rest


def _moments(s, a, antennas, served):
    """E[β^s] by place and size."""
    x, rest, weight = _unit_interval()
    y, slack = a * x, (1 - a) + a * rest
    own, later = {1: np.ones_like(s)}, {}
    spoilt = np.exp(-np.log1p(np.outer(y / slack, x))[..., None] * s)
    for j in range(2, served + 1):
        in_y = weight * x ** (j - 2) * slack ** (antennas - j)
        own[j] = in_y @ np.exp(np.log(slack)[:, None] * s) / in_y.sum()
        in_t = weight * rest ** (j - 3)
        later[j] = own[j] if j == 2 else in_y @ (in_t @ spoilt) / in_y.sum() / in_t.sum()
    return {
        (i, n): own[i] * np.prod([later[j] for j in range(i + 1, n + 1)], 0)
        for i, n in itertools.combinations_with_replacement(range(1, served + 1), 2)
    }


@functools.cache
def _mean_rates(a, antennas, served, direction):
    """The seats, and E log(1 + x·β / n) in each at `_LOG_SNRS`."""
    parts = []
    for real, logs in ((0.75, _LOG_SNRS[_LOG_SNRS <= 0]), (0.25, _LOG_SNRS[_LOG_SNRS > 0])):
        s = np.concatenate([real + 1j * _HEIGHTS, [1]])
        moments = _moments(s, a, antennas, served)
        shared = np.array(
            [x * n ** -(s * (direction == "downlink")) for (_, n), x in moments.items()]
        )
        kernel = np.exp(np.outer(s[:-1], logs)) / (s * np.sin(np.pi * s))[:-1, None]
        inverted = (shared[:, :-1] @ kernel).real * _STEP
        parts.append(np.where(logs < -22, np.outer(shared[:, -1].real, np.exp(logs)), inverted))
    return list(moments), np.hstack(parts)


def _seat_chances(seats, a, users, antennas, served):
    passing = [1, *(special.betainc(n, antennas - n, a) for n in range(1, served)), 0]
    step = np.diag(1 - np.array(passing)) + np.diag(passing[:-1], 1)
    powers = [np.linalg.matrix_power(step, m) for m in range(users)]
    return np.array(
        [
            [powers[r][0, i - 1] * passing[i - 1] * powers[users - 1 - r][i, n] for i, n in seats]
            for r in range(users)
        ]
    )


def user_rates(
    gains,
    alpha,
    snr_db,
    *,
    scheme,
    antennas,
    max_users,
    weights=None,
    only=None,
    direction="downlink",
):
    """Rates and shares of the present users, or of those at `only`."""
    present = np.asarray(gains) > 0
    gains = np.asarray(gains, float)[present]
    weights = np.asarray(weights, float)[present] if scheme == "weighted" else gains
    weights = np.ones_like(gains) if scheme == "cus" else weights
    users, a = len(gains), float(alpha) ** 2
    seats, rates = _mean_rates(a, antennas, max_users, direction)
    chances = _seat_chances(seats, a, users, antennas, max_users)
    log_rates = interpolate.make_interp_spline(_LOG_SNRS, np.log(rates.T), k=7)
    step = 0.25 / np.sqrt(antennas * np.sqrt(users * max_users))
    z = np.exp(np.arange(np.log(stats.gamma.ppf(1e-12, antennas)), np.log(80 + 3 * antennas), step))
    mass = step * z * stats.gamma.pdf(z, antennas)
    found = []
    for k in range(users) if only is None else only:
        above = np.full((users, len(z)), 1 / users)
        if scheme != "rus":
            above[0], above[1:] = 1, 0
            for other in np.delete(weights, k):
                levels = z * weights[k] / other
                up, down = special.gammaincc(antennas, levels), special.gammainc(antennas, levels)
                above = above * down + np.roll(above, 1, 0) * up
        in_seat = above.T @ chances
        log_snr = np.log(gains[k] * z) + float(snr_db) * np.log(10) / 10
        rate = mass @ (in_seat * np.exp(log_rates(log_snr))).sum(1) / np.log(2)
        found.append((rate, mass @ in_seat.sum(1)))
    return np.array(found).T
