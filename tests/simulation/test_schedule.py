"""`schedule` against a plain NumPy loop."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsum


def cosine(x, y):
    return abs(np.vdot(x, y)) / (np.linalg.norm(x) * np.linalg.norm(y))


def rates_of(channels, beams, snr):
    received = abs(channels @ beams) ** 2 * snr / len(channels)
    own = np.diag(received)
    return np.log2(1 + own / (1 + received.sum(1) - own))


def plain_rates(channels, snr, beamformer):
    beams = channels.conj().T
    if beamformer != "mrt":
        ridge = len(channels) / snr if beamformer == "rzf" else 0
        beams = beams @ np.linalg.inv(channels @ beams + ridge * np.eye(len(channels)))
    return rates_of(channels, beams / np.linalg.norm(beams, axis=0), snr)


def by_rank(channels, metric, alpha, most):
    """With two users and the metric ‖h‖², this is the paper's Algorithm 2."""
    served = []
    for k in np.argsort(-metric):
        if len(served) < most and all(cosine(channels[k], channels[j]) <= alpha for j in served):
            served.append(k)
    return served


def semi_orthogonal(channels, alpha, most):
    served, basis, candidates = [], [], list(range(len(channels)))
    while candidates and len(served) < most:
        rest = {
            k: channels[k] - sum(np.vdot(q, channels[k]) * q for q in basis) for k in candidates
        }
        best = max(candidates, key=lambda k: np.linalg.norm(rest[k]))
        served.append(best)
        basis.append(rest[best] / np.linalg.norm(rest[best]))
        candidates = [
            k for k in candidates if k != best and cosine(channels[k], basis[-1]) <= alpha
        ]
    return served


def best_set(channels, snr, beamformer, most):
    users = range(len(channels))
    sets = [list(x) for size in range(1, most + 1) for x in itertools.combinations(users, size)]
    return max(sets, key=lambda x: plain_rates(channels[x], snr, beamformer).sum())


def random_channels(*shape):
    random = np.random.default_rng(0)
    gains = random.uniform(0.2, 5, shape[:-1])
    fading = random.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)
    return fading * np.sqrt(gains)[..., None], gains


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("scheme", "beamformer", "users", "antennas", "most"),
    [
        ("mus", "zf", 6, 2, 2),
        ("mus", "rzf", 20, 4, 3),
        ("cus", "mrt", 6, 3, 1),
        ("weighted", "zf", 6, 4, 4),
        ("sus", "zf", 6, 4, 3),
        ("exhaustive", "rzf", 5, 3, 3),
        ("exhaustive", "mrt", 5, 2, 2),
    ],
)
def test_against_a_plain_loop(scheme, beamformer, users, antennas, most):
    (channels, gains), snr = random_channels(30, users, antennas), 10**1.2
    alphas, weights = np.linspace(0, 1, 30), np.arange(1.0, users + 1)
    model = {"scheme": scheme, "beamformer": beamformer, "max_users": most}
    model |= {"weights": weights} if scheme == "weighted" else {}
    found = jax.tree.map(np.asarray, jaxsum.schedule(channels, alphas, 12, gains=gains, **model))
    for h, g, alpha, served, beams, rates in zip(channels, gains, alphas, *found, strict=True):
        strength = np.linalg.norm(h, axis=1) ** 2
        if scheme == "sus":
            wanted = semi_orthogonal(h, alpha, most)
        elif scheme == "exhaustive":
            wanted = best_set(h, snr, beamformer, most)
        else:
            metric = {"mus": strength, "cus": strength / g, "weighted": weights * strength / g}
            wanted = by_rank(h, metric[scheme], alpha, most)
        assert served.tolist() == wanted + [-1] * (most - len(wanted))
        assert_allclose(rates[wanted], plain_rates(h[wanted], snr, beamformer), 1e-9)
        assert not np.delete(rates, wanted).any()
        used = beams[:, : len(wanted)]
        assert_allclose(np.linalg.norm(beams, axis=0), served >= 0, 1e-12)
        assert_allclose(rates_of(h[wanted], used, snr), rates[wanted], 1e-9)
        if beamformer == "zf":
            assert_allclose((h[wanted] @ used) * (1 - np.eye(len(wanted))), 0, atol=1e-12)


@pytest.mark.exhaustive
def test_exhaustive_is_never_beaten():
    (channels, gains), alphas = random_channels(200, 5, 2), np.linspace(0, 1, 200)

    def total(scheme):
        def one(key, channels, gains, alpha):
            return jaxsum.schedule(channels, alpha, 10, gains=gains, key=key, scheme=scheme)

        keys = jax.random.split(jax.random.key(0), 200)
        return jax.jit(jax.vmap(one))(keys, channels, gains, alphas).rates.sum(1)

    best = total("exhaustive")
    for scheme in ("rus", "sus"):
        assert (total(scheme) <= best * (1 + 1e-5)).all()


@pytest.mark.parametrize("antennas", [2, 3])
@pytest.mark.parametrize("beamformer", ["mrt", "zf", "rzf"])
@pytest.mark.exhaustive
def test_untidy_channels(beamformer, antennas):
    h, zero = np.array([0.6, 0.8j, 0][:antennas]), np.zeros(antennas)
    channels = (1e-8 * np.array([[zero, h, 0.5j * h], [zero, h, h], [zero] * 3])).astype(
        "complex64"
    )
    found = jaxsum.schedule(channels, 1.0, 180.0, beamformer=beamformer)
    assert_array_equal(found.users, [[1, 2], [1, 2], [-1, -1]])
    # Collinear users share one beam, or under ZF get nothing.
    snr = 50 * np.array([[0, 1, 0.25], [0, 1, 1], [0, 0, 0]]) * (beamformer != "zf")
    assert_allclose(found.rates, np.log2(1 + snr / (1 + snr)), 0, 1e-4)
    assert np.isfinite(found.beams).all()


def test_exhaustive_refuses_too_many_sets():
    with pytest.raises(ValueError, match="needs 4,087,975 sets"):
        jaxsum.schedule(np.ones((100, 4)), 1, 10, scheme="exhaustive", max_users=4)


@pytest.mark.exhaustive
def test_rzf_serves_a_channel_with_no_real_part():
    found = jaxsum.schedule([[2, 0], [0, 1j]], 0.3, 10, beamformer="rzf")
    assert_allclose(found.rates, np.log2([21, 6]), 1e-5)
