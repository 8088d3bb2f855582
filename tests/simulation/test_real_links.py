"""Estimates, link tables and other fading, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxsum

from cases import differences

KEY = jax.random.key(0)
GAINS = np.array([2.0, 0.5, 0.0])


def gaussian(random, *shape):
    return random.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def test_schedule_counts_the_error_as_noise_and_reads_the_table():
    channels, link = np.array([[2, 0], [0, 1j], [0, 0]]), jaxsum.LinkTable([0, 8], [1, 3])
    plan = jaxsum.schedule(channels, 0.5, 10, gains=GAINS, csi_error=0.1)
    assert_allclose(plan.rates, np.log2([1 + 20 / 3, 1 + 5 / 1.5, 1]), 1e-6)
    plan = jaxsum.schedule(channels, 0.5, 10, gains=GAINS, csi_error=0.1, link=link)
    assert plan.rates.tolist() == [3, 1, 0]


@pytest.mark.exhaustive
def test_informed_receivers_get_the_true_sinr():
    random, error, snr = np.random.default_rng(0), 0.2, 100
    estimate, missed = (
        gaussian(random, 40_000, 2, 2) * np.sqrt(GAINS[:2, None] * x) for x in (1 - error, error)
    )
    beams = np.linalg.inv(estimate)
    heard = (
        snr / 2 * abs((estimate + missed) @ (beams / np.linalg.norm(beams, axis=1)[:, None])) ** 2
    )
    signal = heard.diagonal(0, 1, 2)
    truth = np.log2(1 + signal / (1 + heard.sum(2) - signal)).sum(1)
    found = jaxsum.simulate(KEY, GAINS, 1, 20, draws=40_000, csi_error=error, receiver="informed")
    assert abs(found.rate - truth.mean()) < 4 * np.hypot(found.stderr, stats.sem(truth))
    assert found.rate > jaxsum.sum_rate(GAINS, 1, 20, csi_error=error) + 10 * found.stderr


def test_rician_fading_has_its_power_and_direction():
    drawn = np.asarray(jaxsum.rician_fading([0, 3], [10, 30])(KEY, (20_000, 2, 3)))
    assert stats.kstest(8 * abs(drawn[:, 1, 0]) ** 2, stats.ncx2(2, 6).cdf).pvalue > 1e-3
    lagged = drawn[..., 1] * drawn[..., 0].conj()
    assert (abs(lagged.mean(0) - [0, 0.75j]) < 4 * lagged.std(0) / np.sqrt(20_000)).all()


def test_local_scattering_has_its_correlation():
    drawn = np.asarray(jaxsum.local_scattering(15, 30)(KEY, (20_000, 1, 4)))[:, 0]
    angles = stats.norm(np.radians(30), np.radians(15))
    truth = integrate.quad_vec(
        lambda x: angles.pdf(x) * np.exp(1j * np.pi * np.arange(4) * np.sin(x)), -3, 4
    )[0]
    lagged = drawn * drawn[:, :1].conj()
    assert (abs(lagged.mean(0) - truth) < 4 * lagged.std(0) / np.sqrt(20_000)).all()


def test_a_users_own_fading():
    def orthogonal(_key, shape):
        return jnp.broadcast_to(jnp.eye(*shape[1:], dtype=complex) * np.sqrt(2), shape)

    found = jaxsum.simulate(KEY, GAINS, 0.1, 10, draws=10, fading=orthogonal)
    assert_allclose(found.user_rates, np.log2(1 + 10 * GAINS), 1e-6)
    assert found.stderr == 0


@pytest.mark.exhaustive
def test_rician_fading_without_a_line_of_sight_is_rayleigh():
    found = jaxsum.simulate(KEY, GAINS, 0.6, 10, draws=20_000, fading=jaxsum.rician_fading(0))
    assert abs(found.rate - jaxsum.sum_rate(GAINS, 0.6, 10)) < 4 * found.stderr


@pytest.mark.exhaustive
def test_an_rbg_key_shares_its_channels_too():
    rates = jaxsum.simulate(jax.random.key(0, impl="rbg"), GAINS, [0.5] * 3, 10, draws=100).rate
    assert len(set(rates.tolist())) == 1


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("beamformer", "antennas"), [("rzf", 2), ("zf", 3)])
def test_derivatives_hold_the_selection_fixed(beamformer, antennas):
    model = {"beamformer": beamformer, "antennas": antennas}

    def scheduled(x):
        channels = jaxsum.rayleigh_channels(KEY, x[:3] * GAINS, antennas=antennas)
        return jaxsum.schedule(channels, jnp.array([0.0, 1]), x[3], **model).rates.sum()

    def simulated(x):
        return jaxsum.simulate(KEY, x[:3] * GAINS, 0.6, x[3], draws=20, **model).rate

    point = np.array([1.0, 1, 1, 10])
    for rate in (scheduled, simulated):
        assert_allclose(jax.grad(rate)(point), differences(rate, point, 1e-6), 1e-6, 1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxsum.simulate(KEY, GAINS, 0.5, 10, receiver="genie"), "bound, informed"),
        (lambda: jaxsum.simulate(KEY, GAINS, 0.5, 10, fading="rician"), "pass a function"),
        (lambda: jaxsum.simulate(KEY, GAINS, 0.5, 10, fading=jax.random.normal), "gave float"),
        (lambda: jaxsum.simulate(KEY, GAINS, 0, 0, fading=jaxsum.rician_fading([1, 2])), "3 users"),
        (lambda: jaxsum.rician_fading(-3), "in dB"),
        (lambda: jaxsum.schedule(np.eye(2), 0.5, 10, csi_error=0.1), "pass those as gains"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()
