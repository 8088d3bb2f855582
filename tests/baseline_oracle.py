"""The baselines in plain NumPy and SciPy, with `[draws, K, M]` channels."""

import numpy as np
import scipy.optimize


def channels(draws, users, antennas, seed=0):
    """Rayleigh fading on users at 0.5 to 1.5 km."""
    random = np.random.default_rng(seed)
    fading = random.normal(size=(draws, users, antennas, 2)) @ [1, 1j] / np.sqrt(2)
    return fading * random.uniform(0.5, 1.5, (draws, users, 1)) ** -2


def adjoint(x):
    return x.conj().swapaxes(-1, -2)


def capacity(h, snr):
    """Of one channel, by a general solver. Singular values keep the identity from being lost."""

    def loss(p):
        _, values, right = np.linalg.svd(np.sqrt(snr * p.clip(0))[:, None] * h)
        gains = np.pad(values**2, (0, h.shape[1] - len(values)))
        slopes = snr * abs(h @ adjoint(right)) ** 2 @ (1 / (1 + gains))
        return -np.log1p(gains).sum() / scale, -slopes / scale

    start, scale = np.full(len(h), 1 / len(h)), 1
    scale = -loss(start)[0]
    best = scipy.optimize.minimize(
        loss,
        start,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(h),
        constraints=scipy.optimize.LinearConstraint(np.ones(len(h)), 1, 1),
        options={"ftol": 1e-15, "maxiter": 2000},
    )
    return -loss(best.x / best.x.sum())[0] * scale / np.log(2)


def rates(h, beams):
    heard = abs(h @ beams) ** 2
    signal = np.diagonal(heard, 0, -2, -1)
    return np.log2(1 + signal / (1 + (heard * ~np.eye(h.shape[-2], dtype=bool)).sum(-1)))


def at_power(beams, snr):
    return beams * np.sqrt(snr / (abs(beams) ** 2).sum((-2, -1), keepdims=True))


def matched(h, snr):
    return at_power(adjoint(h / np.linalg.norm(h, axis=-1, keepdims=True)), snr)


def wmmse_step(h, beams, snr, priorities=1):
    heard = h @ beams
    own, total = np.diagonal(heard, 0, -2, -1), 1 + (abs(heard) ** 2).sum(-1)
    receiver = own / total
    weight = priorities * total / (total - abs(own) ** 2)
    load = weight * abs(receiver) ** 2
    noise = load.sum(-1)[:, None, None] / snr * np.eye(h.shape[-1], dtype=load.dtype)
    matrix = (adjoint(h) * load[:, None]) @ h + noise
    return at_power(np.linalg.solve(matrix, adjoint(h) * (weight * receiver)[:, None]), snr)


def waterfilling(gains, snr):
    floors = np.sort(1 / gains)
    levels = (snr + floors.cumsum(-1)) / np.arange(1, gains.shape[-1] + 1, dtype=floors.dtype)
    return np.maximum(levels.min(-1, keepdims=True) - 1 / gains, 0)


def greedy_zero_forcing(h, snr):
    """Beams with water-filling, `[draws, M, K]`."""
    (draws, users, antennas), beams = h.shape, np.zeros_like(adjoint(h))
    gram, reached = h @ adjoint(h), np.zeros(draws)
    active, chosen = np.arange(draws), np.zeros((draws, 0), int)
    floors, inverse = np.zeros((draws, 0), h.real.dtype), np.zeros((draws, 0, 0), h.dtype)
    for _ in range(min(users, antennas)):
        cross = gram[active[:, None], chosen]
        along = inverse @ cross
        left = np.diagonal(gram, 0, 1, 2)[active].real - (cross.conj() * along).sum(1).real
        left = np.maximum(left, 1e-12)[:, None]
        gains = 1 / np.hstack([floors[..., None] + abs(along) ** 2 / left, 1 / left]).swapaxes(1, 2)
        totals = np.log1p(gains * waterfilling(gains, snr)).sum(-1)
        np.put_along_axis(totals, chosen, -1, 1)
        pays = totals.max(1) > reached
        active, reached = active[pays], totals.max(1)[pays]
        chosen = np.column_stack([chosen, totals.argmax(1)])[pays]
        served = h[active[:, None], chosen]
        inverse = np.linalg.inv(served @ adjoint(served))
        floors = np.diagonal(inverse, 0, 1, 2).real
        own = adjoint(served) @ inverse * np.sqrt(waterfilling(1 / floors, snr) / floors)[:, None]
        beams[active[:, None], :, chosen] = own.swapaxes(1, 2)
    return beams


def zero_forcing(h, users):
    """Of one channel: the beams `[M, K]` that serve these users, at equal powers that add to 1."""
    beams, own = np.zeros_like(adjoint(h)), np.linalg.pinv(h[list(users)])
    beams[:, list(users)] = own / np.linalg.norm(own, axis=0) / np.sqrt(len(users))
    return beams


def weighted_greedy(h, priorities, most):
    """Of one channel: the users whom greedy zero forcing serves, in order."""

    def worth(users):
        return priorities @ rates(h, zero_forcing(h, users)) if users else 0

    users = []
    while len(users) < most:
        others = [k for k in np.flatnonzero(priorities) if k not in users]
        best = max(([*users, k] for k in others), key=worth, default=users)
        if worth(best) <= worth(users):
            break
        users = best
    return users
