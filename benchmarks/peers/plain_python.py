"""What a careful user would write without jaxsum."""

import math
from collections.abc import Callable

import numba
import numpy as np
from scipy.integrate import quad


def remainder(v: float) -> float:
    """(v − log(1 + v)) / v²."""
    if abs(v) < 1e-3:
        return 0.5 - v * (1 / 3 - v * (0.25 - v / 5))
    return (v - math.log1p(v)) / (v * v)


_remainder = numba.njit(fastmath=True)(remainder)


def numba_sum_rate(scheme: str, beamformer: str, dtype: type) -> Callable[..., np.ndarray]:
    """The O(K) recurrence on all cores, by the trapezoid rule in t with x = x₀·exp(t − e⁻ᵗ).

    Each scenario's nodes span its own users. The users' exponentials are taken in `dtype`.
    """
    is_mus, is_cus, is_zf = scheme == "mus", scheme == "cus", beamformer == "zf"
    first_t, reach = (-2.4, 17.0) if dtype == np.float32 else (-3.2, 30.0)

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def rates(gains: np.ndarray, alpha: np.ndarray, snr_db: np.ndarray, nodes: int) -> np.ndarray:
        out = np.empty(len(gains), dtype)
        users = gains.shape[1]
        for i in numba.prange(len(gains)):
            snr = 10 ** (snr_db[i] / 10) / 2
            a = min(max(float(alpha[i]) ** 2, 1e-12), 1 - 1e-9)
            alone = (1 - a) ** (users - 1)
            lowest, highest = np.inf, 0.0
            for k in range(users):
                lowest, highest = min(lowest, gains[i, k]), max(highest, gains[i, k])
            anchor = min(1.0, snr * lowest)
            step = (math.log(reach * snr * highest / anchor) - first_t) / (nodes - 1)
            squeeze, shrink, total = math.exp(-first_t), math.exp(-step), 0.0
            for node in range(nodes):
                x = anchor * math.exp(first_t + node * step - squeeze)
                level, none, unpaired, second, first = dtype(x / snr), 1.0, 0.0, 0.0, 0.0
                for k in range(users):
                    z = min(level / gains[i, k], dtype(80))
                    above = (1.0 + z) * np.exp(-z)
                    if is_mus:
                        second += unpaired * a * above
                        unpaired = unpaired * (1 - a * above) + none * above
                        none *= 1 - above
                    elif is_cus:
                        below, no_partner = (1 - above) ** users, (1 - a * above) ** users
                        first += (1 - below) / users
                        second += (1 - below - (no_partner - below) / (1 - a)) / users
                    else:
                        first += above / users
                        second += (1 - alone) * above / users
                if is_mus:
                    first = 1 - none
                if is_zf:
                    noise = 1 / (1 + x)
                    slope = noise * (1 - a * noise * _remainder(-a * x * noise))
                else:
                    v = a * x * x / (1 + x + a * x)
                    slope = (1 - v * _remainder(v)) / (1 + x + a * x)
                term = alone * first / (0.5 + x) + slope * ((1 - alone) * first + second)
                total += term * x * (1 + squeeze)
                squeeze *= shrink
            out[i] = total * step / math.log(2)
        return out

    return rates


def quad_sum_rate(gains: list[float], alpha: float, snr_db: float) -> float:
    """The same recurrence for `mus` with ZF, under SciPy's adaptive quadrature, to 1e-5."""
    scales, a = [gain * 10 ** (snr_db / 10) / 2 for gain in gains], alpha**2
    alone = (1 - a) ** (len(gains) - 1)

    def integrand(log_x: float) -> float:
        x, none, unpaired, second = math.exp(log_x), 1.0, 0.0, 0.0
        for scale in scales:
            above = (1 + x / scale) * math.exp(-x / scale)
            second += unpaired * a * above
            unpaired = unpaired * (1 - a * above) + none * above
            none *= 1 - above
        slope = (1 - a / (1 + x) * remainder(-a * x / (1 + x))) / (1 + x)
        return x * ((1 - none) * (alone / (0.5 + x) + slope * (1 - alone)) + slope * second)

    return quad(integrand, -14, math.log(20 * max(scales)), epsrel=1e-5)[0] / math.log(2)


def numpy_simulation(gains: np.ndarray, alpha: float, snr_db: float, draws: int) -> float:
    """The mean sum rate of `mus` with ZF, in complex64 and cache-sized chunks."""
    random, total, chunk = np.random.default_rng(0), 0.0, 2000
    snr = (gains * 10 ** (snr_db / 10) / 2).astype(np.float32)  # Each entry has power 2.
    rows = np.arange(chunk)
    for _ in range(draws // chunk):
        h = random.standard_normal((2, chunk, 2 * len(gains)), np.float32).view(np.complex64)
        strength = (h.real**2 + h.imag**2).sum(0)
        received = snr * strength
        first = received.argmax(1)
        top = h[:, rows, first].conj()[..., None]
        inner = h[0] * top[0] + h[1] * top[1]
        alignment = (inner.real**2 + inner.imag**2) / (strength * strength[rows, first, None])
        candidates = np.where(alignment <= alpha**2, received, 0)
        candidates[rows, first] = 0
        second = candidates.argmax(1)
        best, partner = received[rows, first], candidates[rows, second]
        kept = np.maximum(1 - alignment[rows, second], 0) / 2
        paired = np.log2((1 + best * kept) * (1 + partner * kept))
        total += np.where(partner > 0, paired, np.log2(1 + best)).sum(dtype=float)
    return total / draws
