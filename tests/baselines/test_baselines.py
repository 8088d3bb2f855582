import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsum

import baseline_oracle as plain

SNR_DB = np.resize([-50.0, -10, 10, 30, 60, 80], 48)
SNR = 10 ** (SNR_DB / 10)
GREEDY = {"scheme": "greedy", "max_users": 3}


def awkward():
    """At a real magnitude, with absent, duplicate and collinear users, and a wide spread."""
    h = plain.channels(48, 5, 3)
    h[6:12, 1:3], h[12:18, 1], h[18:24, 2] = 0, h[12:18, 0], 0.5j * h[18:24, 0]
    h[24:30] *= np.logspace(0, -7, 5)[:, None]
    h[30:36] = h[30:36, :1] * np.array([1, 1, 0.5, 0, -1])[:, None]
    return (1e-7 * h).astype("complex64")


H = awkward()
UNIT = 1e7 * H.astype(complex)


@pytest.mark.exhaustive
def test_capacity_matches_a_general_solver(dtype):
    found = jaxsum.sum_capacity(H.astype(np.result_type(dtype, "F")), (SNR_DB + 140).astype(dtype))
    truth = [plain.capacity(h, snr) for h, snr in zip(UNIT, SNR, strict=True)]
    assert found.dtype == dtype
    assert_allclose(found, truth, {"float32": 1e-4, "float64": 1e-7}[dtype])


@pytest.mark.exhaustive
def test_capacity_has_the_slope_of_its_differences(x64):
    slope = jax.grad(lambda x: jaxsum.sum_capacity(UNIT[6], x))(10.0)
    low, high = (plain.capacity(UNIT[6], 10**x) for x in (0.999, 1.001))
    assert_allclose(slope, (high - low) / 0.02, 1e-5)


@pytest.mark.exhaustive
def test_wmmse_lies_between_greedy_zero_forcing_and_the_capacity():
    beams, rates = jaxsum.wmmse(H, SNR_DB + 140)
    greedy = jaxsum.schedule(H, 0, SNR_DB + 140, power="waterfilling", **GREEDY).rates.sum(-1)
    assert (rates.sum(-1) >= greedy * (1 - 1e-5)).all()
    assert (rates.sum(-1) <= jaxsum.sum_capacity(H, SNR_DB + 140) * (1 + 1e-5)).all()
    beams = 1e-7 * np.asarray(beams, complex)
    assert_allclose((abs(beams) ** 2).sum((1, 2)), SNR, 1e-5)
    assert_allclose(plain.rates(UNIT, beams), rates, 1e-3, 1e-6)


@pytest.mark.exhaustive
def test_wmmse_climbs_at_least_as_a_plain_version_does():
    h, priorities = plain.channels(48, 5, 3), np.array([1, 3, 0.5, 2, 8])
    found = [jaxsum.wmmse(h, 10, priorities=priorities, iterations=n) for n in (0, 2, 40)]
    values = [np.asarray(x.rates) @ priorities for x in found]
    assert (np.diff(values, axis=0) > -1e-4).all()
    beams = plain.matched(h, 10)
    for _ in range(200):
        beams = plain.wmmse_step(h, beams, 10, priorities)
    assert np.mean(values[-1] >= 0.999 * plain.rates(h, beams) @ priorities) > 0.95
    further = plain.wmmse_step(h, np.asarray(found[-1].beams, complex), 10, priorities)
    assert_allclose(plain.rates(h, further) @ priorities, values[-1], 1e-4)


@pytest.mark.parametrize(
    ("beamformer", "power"),
    [
        ("zf", "waterfilling"),
        *(pytest.param(x, "equal", marks=pytest.mark.exhaustive) for x in ("zf", "mrt")),
    ],
)
def test_greedy_adds_the_best_user_until_none_helps(beamformer, power):
    def rate(h, snr):
        beams = plain.adjoint(h) if beamformer == "mrt" else np.linalg.pinv(h)
        beams /= np.linalg.norm(beams, axis=0)
        gains = abs(np.diagonal(h @ beams)) ** 2
        powers = snr / len(h) if power == "equal" else plain.waterfilling(gains, snr)
        return plain.rates(h, beams * np.sqrt(powers)).sum()

    channels = plain.channels(48, 5, 3).astype("complex64")
    found = jaxsum.schedule(channels, 0, SNR_DB, beamformer=beamformer, power=power, **GREEDY)
    for h, snr, rates in zip(channels.astype(complex), SNR, np.asarray(found.rates), strict=True):
        served, reached = [], 0
        while len(served) < 3:
            best, user = max((rate(h[[*served, k]], snr), k) for k in range(5) if k not in served)
            if best <= reached:
                break
            served, reached = [*served, user], best
        sets = (x for size in (1, 2, 3) for x in itertools.combinations(range(5), size))
        assert_allclose(rates.sum(), reached, 1e-4)
        assert rates.sum() <= max(rate(h[[*x]], snr) for x in sets) * (1 + 1e-5)


def test_waterfilling_is_optimal_and_shows_its_powers():
    found = jaxsum.schedule(H, 0.9, SNR_DB + 140, max_users=3, power="waterfilling")
    users, beams, rates = map(np.asarray, found)
    powers = np.asarray(jax.jit(lambda x: x)(found).powers, float)
    heard = abs(np.take_along_axis(UNIT @ beams, users[:, None], 1)[:, 0])
    gains = SNR[:, None] * heard**2 * (users >= 0)
    slopes = gains / (1 + gains * powers)
    level = np.broadcast_to(slopes.max(1, keepdims=True), slopes.shape)
    assert_allclose(powers.sum(1), 1, 1e-5)
    assert_allclose(slopes[powers > 0], level[powers > 0], 1e-4)
    assert_allclose(rates.sum(1), np.log1p(gains * powers).sum(1) / np.log(2), 1e-4)
    assert ((powers == 0) & (users >= 0)).any()


def test_equal_powers_leave_the_tuple_as_it_is():
    found = jaxsum.schedule([[2, 0], [1.9, 0.1], [0, 1j]], alpha=0.3, snr_db=10)
    assert len(jax.tree.leaves(found)) == 3
    assert_array_equal(found.powers, [0.5, 0.5])


def test_bad_input():
    with pytest.raises(ValueError, match="use 'zf'"):
        jaxsum.schedule(H, 0, 140, beamformer="mrt", power="waterfilling")
    with pytest.raises(ValueError, match="priorities must be"):
        jaxsum.wmmse(H, 140, priorities=[1, -1, 1, 1, 1])
    with pytest.raises(ValueError, match="do not match"):
        jaxsum.wmmse(H, 140, priorities=[1, 1])
    spoilt = H.copy()
    spoilt[0, 0, 0], spoilt[1] = np.nan, 0
    with pytest.raises(ValueError, match="row of zeros"):
        jaxsum.sum_capacity(spoilt, 140)
    found = jax.jit(jaxsum.sum_capacity)(spoilt, SNR_DB + 140)
    assert_array_equal(found[:2], [np.nan, 0])
    assert np.isfinite(found[1:]).all()
