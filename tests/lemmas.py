"""The paper's Lemmas 1 to 9 and Corollary 1 as it writes them, in nats, with SciPy's `quad`.

Lemmas 5 and 9 are corrected. `noise` is the paper's σ², 2 / snr, and σ̃² is half of it.
"""

import itertools
from math import comb, exp, log, prod

import mpmath
import numpy as np
from scipy.integrate import quad


def G(x):
    return float(-mpmath.exp(x) * mpmath.e1(x))


def upper_gamma(x):
    return (1 + x) * exp(-x)


def lower_gamma(x):
    return 1 - upper_gamma(x)


def upsilon(x, a, beamformer):
    if beamformer == "zf":
        return ((1 + x) * log(1 + x) - (1 + (1 - a) * x) * log(1 + (1 - a) * x)) / x - a
    edge = 1 + 1 / (1 / x + a)
    return log((1 + x + a * x) / (1 + x)) + log(edge / (1 + x)) / x + a * log(edge)


def integral(integrand, gains, noise):
    """Over x from 0 to infinity, in log x."""
    low, high = log(1e-5 * min(gains) / noise), log(60 * max(gains) / noise)
    return quad(lambda t: integrand(exp(t)) * exp(t), low, high, epsabs=1e-13, epsrel=1e-12)[0]


def lemma_1(gains, noise):
    return 1 + np.mean([G(noise / 2 / g) * (noise / 2 / g - 1) for g in gains])


def lemma_2(gains, a, noise):
    terms = [
        G(noise / (g * a)) + G(noise / g) / a - (a + 1) / a * G(noise / (g * (1 + a)))
        for g in gains
    ]
    return np.mean(terms)


def lemma_3(gains, a, noise):
    return np.mean([(1 - a) / a * G(noise / (g * (1 - a))) - G(noise / g) / a for g in gains])


def lemma_4(gains, noise):
    def integrand(x):
        return 1 - prod(lower_gamma((exp(x) - 1) * noise / 2 / g) for g in gains)

    return quad(integrand, 0, log(1 + 120 * max(gains) / noise), epsabs=1e-13, epsrel=1e-12)[0]


def lemma_5(gains, a, noise, beamformer, as_printed=False):
    def term(k, x):
        decay = exp(-noise * x / (1 if as_printed else gains[k]))
        others = prod(lower_gamma(noise * x / g) for j, g in enumerate(gains) if j != k)
        return upsilon(x, a, beamformer) * x * decay * others / gains[k] ** 2

    users = range(len(gains))
    return noise**2 / a * integral(lambda x: sum(term(k, x) for k in users), gains, noise)


def lemma_6(gains, a, noise, beamformer):
    users = len(gains)

    def term(i, k):
        others = [j for j in range(users) if j != k]

        def integrand(x):
            below = [lower_gamma(noise * x / g) for g in gains]
            subsets = sum(
                prod(below[j] if j in weaker else 1 - below[j] for j in others)
                for weaker in itertools.combinations(others, users - i)
            )
            return upsilon(x, a, beamformer) * x * exp(-noise * x / gains[k]) * subsets

        return (1 - a) ** (i - 2) * noise**2 / gains[k] ** 2 * integral(integrand, gains, noise)

    total = sum(term(i, k) for i in range(2, users + 1) for k in range(users))
    return total / (1 - (1 - a) ** (users - 1))


def corollary_1(gain, users, a, noise, beamformer):
    def weight(x):
        return upsilon(x, a, beamformer) * x * exp(-noise * x / gain) * users * noise**2 / gain**2

    def all_below(x):
        return lower_gamma(noise * x / gain) ** (users - 1)

    def second(x):
        return weight(x) * ((1 - a * upper_gamma(noise * x / gain)) ** (users - 1) - all_below(x))

    def single(x):
        return 1 - lower_gamma((exp(x) - 1) * noise / 2 / gain) ** users

    return (
        quad(single, 0, log(1 + 120 * gain / noise), epsabs=1e-13, epsrel=1e-12)[0],
        integral(lambda x: weight(x) * all_below(x), [gain], noise) / a,
        integral(second, [gain], noise) / ((1 - a) * (1 - (1 - a) ** (users - 1))),
    )


def _each_user(integrand, gains, noise):
    """Σ σ⁴/g² ∫ integrand(x, γ(2, σ²x/g))·x·exp(−σ²x/g) dx."""

    def one(g):
        def whole(x):
            return integrand(x, lower_gamma(noise * x / g)) * x * exp(-noise * x / g)

        return noise**2 / g**2 * integral(whole, [g], noise)

    return sum(map(one, gains))


def lemma_7(gains, noise):
    return _each_user(lambda x, below: log(1 + x) * below ** (len(gains) - 1), gains, noise / 2)


def lemma_8(gains, a, noise, beamformer):
    def integrand(x, below):
        return upsilon(x, a, beamformer) * below ** (len(gains) - 1)

    return _each_user(integrand, gains, noise) / a


def lemma_9(gains, a, noise, beamformer):
    users = len(gains)

    def term(m):
        def integrand(x, below):
            mixed = m * below ** (m - 1) - users * below ** (users - 1)
            return upsilon(x, a, beamformer) * (below ** (users - 1) + mixed / (users - m))

        c = comb(users - 2, m - 1) * (users - 1) / m * a**m * (1 - a) ** (users - 1 - m)
        return c / (1 - (1 - a) ** (users - 1)) * _each_user(integrand, gains, noise) / a

    return sum(map(term, range(1, users)))


def terms(gains, alpha, snr_db, scheme, beamformer):
    """R_S, R_M1 and R_M2 in bit/s/Hz, and λ."""
    a, noise = alpha**2, 2 / 10 ** (snr_db / 10)
    pair = gains, a, noise, beamformer
    if scheme == "rus":
        paired = (lemma_2 if beamformer == "mrt" else lemma_3)(gains, a, noise)
        rates = lemma_1(gains, noise), paired, paired
    elif scheme == "mus":
        rates = lemma_4(gains, noise), lemma_5(*pair), lemma_6(*pair)
    else:
        rates = lemma_7(gains, noise), lemma_8(*pair), lemma_9(*pair)
    return *(rate / log(2) for rate in rates), (1 - a) ** (len(gains) - 1)
