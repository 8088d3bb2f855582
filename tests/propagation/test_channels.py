"""3GPP's cluster model, against the standard's equations and against Sionna's figures."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsum
from jaxsum import slots, tr38901
from jaxsum._propagation import parameters
from jaxsum._propagation.channels import Radio, aimed_links
from jaxsum._propagation.clusters import Clusters
from jaxsum._propagation.large_scale import links_between
from jaxsum._propagation.overlap import signatures
from jaxsum._propagation.seeds import Seed

pytestmark = pytest.mark.heavy
KEY, PANEL = jax.random.key(0), tr38901.Panel()
SITE = tr38901.hex_layout(rings=0)


@functools.cache
def drawn(scenario):
    layout = tr38901.hex_layout(scenario, 1)
    users = tr38901.drop(KEY, layout, 400)
    gains = np.asarray(tr38901.gains(layout, users, panel=PANEL, user_antennas=4, walls="legacy"))
    found = tr38901.channels(KEY, layout, users, PANEL, user_antennas=4, draws=96, walls="legacy")
    return layout, users, gains, np.asarray(found)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("scenario", "dimensions", "layer_gains"),
    [
        ("uma", 20.0, [2.60, 1.03]),
        pytest.param("umi", 18.2, [2.35, 1.14], marks=pytest.mark.exhaustive),
    ],
)
def test_the_mean_power_is_the_gain_and_the_fit_is_sionnas(scenario, dimensions, layer_gains):
    _, _, gains, found = drawn(scenario)
    error_db = 10 * np.log10(np.square(abs(found), dtype=float).mean((0, 2, 3)) / gains.max(0))
    assert abs(error_db.mean()) < 0.05
    assert np.quantile(abs(error_db), 0.99) < 0.5  # The draws' own noise is 0.13 dB.
    fit = jaxsum.fit_channels(found[:8])
    assert_allclose(fit.dimensions, dimensions, 0.12)
    assert_allclose(fit.layer_gains, layer_gains, atol=0.08)


@pytest.mark.exhaustive
def test_signatures_tell_which_users_are_alike():
    layout, users, gains, found = drawn("uma")
    links = aimed_links(Seed.of_key(KEY), layout, users, 3.5, "legacy").of_cells(gains.argmax(0))
    own = np.asarray(jax.jit(signatures, static_argnums=1)(links, Radio("uma", PANEL, 4)))
    rows = found[:, :60] / np.sqrt(gains.max(0))[None, :60, None, None]
    covariance = np.einsum("dunm,dunk->umk", rows, rows.conj()).reshape(60, -1) / (96 * 4 * 32)
    apart = ~np.eye(60, dtype=bool)
    truth, estimate = (covariance @ covariance.conj().T).real[apart], (own[:60] @ own[:60].T)[apart]
    assert np.corrcoef(truth, estimate)[0, 1] > 0.97
    assert_allclose(estimate.mean(), truth.mean(), 0.1)


@pytest.mark.parametrize("scenario", ["uma", "umi", "rma"])
def test_the_large_scale_parameters_have_the_tables_moments(scenario):
    layout = tr38901.hex_layout(scenario, 0)
    users = tr38901.drop(KEY, layout, 30_000)
    users = users._replace(sight=users.sight * (jnp.arange(30_000) % 2)[None])

    @jax.jit
    def spreads(users):
        links = jax.tree.map(
            lambda x: x[0] if x.ndim else x, links_between(layout, users, 3.5, "mixed")
        )
        clusters = Clusters(links, scenario)
        state = clusters.by_state(np.arange(3))
        delay, power = clusters.delay_s, clusters.power
        rms = jnp.sqrt((power * delay**2).sum(0) - (power * delay).sum(0) ** 2)
        return (
            state,
            links.shadowing,
            clusters.spread("DS"),
            clusters.spread("ZSA"),
            rms,
            power.sum(0),
        )

    state, shadowing, delay, zenith, rms, total = map(np.asarray, spreads(users))
    table = parameters.table(scenario) | parameters.spreads(scenario, jnp.float32(3.5))
    roots = parameters.correlation_roots(scenario)
    assert ((total > 0.97) & (total < 1.0001)).all()
    for index in range(3):
        own, correlations = state == index, roots[..., index] @ roots[..., index].T
        logs, error = np.log10(delay[own]), 4 / np.sqrt(own.sum())
        assert abs(logs.mean() - table["mu_DS"][index]) < error * table["sigma_DS"][index]
        assert_allclose(logs.std(), table["sigma_DS"][index], error)
        found = np.corrcoef([-shadowing[own], logs, np.log10(zenith[own])])
        assert_allclose(found, correlations[np.ix_([0, 2, 6], [0, 2, 6])], atol=error)
        assert 0.7 < np.median(rms[own] / delay[own]) < 1.3, "the clusters have the drawn spread"


@pytest.mark.exhaustive
def test_time_and_frequency_follow_the_rays():
    users, panel = tr38901.drop(KEY, SITE, 4), tr38901.Panel(2, 1, 1, 2)
    axes = {"times_s": [0, 0.002], "frequencies_hz": [0, 4e5], "speed_kmh": 30}
    found = np.asarray(tr38901.channels(KEY, SITE, users, panel, cell=0, draws=4000, **axes))[
        ..., 0, 0
    ]
    links = aimed_links(Seed.of_key(KEY), SITE, users, 3.5, "mixed").of_cells(jnp.zeros(4, int))
    rays = jax.tree.map(np.asarray, jax.jit(lambda x: x.rays(Radio("uma", panel, 1)))(links))
    power = np.square(rays.size, dtype=float) * np.where(rays.is_direct, 20, 1)
    wavelengths = 30 / 3.6 * 0.002 / (3e8 / 3.5e9)
    for later, turns in (
        (found[:, 1, 0], wavelengths * rays.along_path),
        (found[:, 0, 1], -4e5 * rays.delay_s),
    ):
        expected = (power * np.exp(2j * np.pi * turns)).sum((1, 2)) / power.sum((1, 2))
        measured = (later * found[:, 0, 0].conj()).mean(0) / power.sum((1, 2))
        assert_allclose(measured, expected, atol=4 / np.sqrt(4000))
        assert abs(expected - 1).max() > 0.2


@pytest.mark.exhaustive
def test_a_direct_ray_has_the_panels_steering_vector_and_no_cross_polar_power(monkeypatch):
    monkeypatch.setitem(parameters._CLUSTERS, "mu_K_db", (90,) * 9)
    monkeypatch.setattr(Clusters, "_scaling", lambda *_: jnp.ones(1))
    panel, users = tr38901.Panel(4, 3, 2, 12, (0.6, 0.8)), tr38901.drop(KEY, SITE, 1)
    place = jnp.array([[100.0, 20.0]])
    users = users._replace(place_m=place, height_m=jnp.array([1.5]), indoor=jnp.array([False]))
    users = users._replace(sight=0 * users.sight, depth_m=0 * users.depth_m)
    found = np.asarray(tr38901.channels(KEY, SITE, users, panel, user_antennas=2, cell=0))[0, 0]
    below, aside = np.arctan(23.5 / np.hypot(100, 20)), np.arctan2(20, 100) - np.deg2rad(30)
    row, column = np.arange(4)[None], np.arange(3)[:, None]
    phases = 0.6 * column * np.cos(below) * np.sin(aside) - 0.8 * row * np.sin(below)
    weights = np.exp(2j * np.pi * 0.8 * (row % 2) * np.sin(np.deg2rad(12))) / np.sqrt(2)
    ports = (np.exp(2j * np.pi * phases) * weights).reshape(3, 2, 2).sum(-1).ravel()
    expected = np.kron([[1, 1], [-1, 1]], ports) / np.sqrt(2)
    assert_allclose(found / found[0, 0], expected / expected[0, 0], atol=2e-3)
    element = np.asarray(tr38901.gains(SITE, users))[0, 0]
    assert_allclose(abs(found[0, 0]) ** 2, element * abs(expected[0, 0]) ** 2, 2e-3)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64")
def test_gains_over_rays_are_smooth_in_tilt_and_azimuth():
    site = tr38901.hex_layout(rings=0)
    users = tr38901.drop(KEY, site, 20)

    def total(layout):
        return jnp.log(tr38901.gains(layout, users, panel=PANEL)).sum()

    slopes = jax.grad(total)(site)
    for name in ("tilt_deg", "azimuth_deg", "height_m"):
        up, down = (total(site._replace(**{name: getattr(site, name) + x})) for x in (1e-6, -1e-6))
        assert_allclose(getattr(slopes, name).sum(), (up - down) / 2e-6, 1e-4)


def test_the_legacy_wall():
    users = tr38901.drop(KEY, SITE, 20_000)
    users = users._replace(sight=jnp.ones_like(users.sight))
    outside = users._replace(indoor=users.indoor & False, shadowing=0 * users.shadowing)
    inside = outside._replace(indoor=~outside.indoor)
    loss = 10 * np.log10(tr38901.gains(SITE, outside) / tr38901.gains(SITE, inside, walls="legacy"))
    assert_allclose(
        np.percentile(loss[0], [5, 50, 95]), 20 + 12.5 * np.array([0.05, 0.5, 0.95]), atol=0.2
    )


@pytest.mark.exhaustive
def test_slots_see_the_channels_move():
    users, panel = tr38901.drop(KEY, SITE, 3), tr38901.Panel(2, 2, 2, 4)
    speeds = np.array([0.0, 3, 120])
    gains, fading = tr38901.moving_channels(SITE, users, panel, user_antennas=2, speed_kmh=speeds)

    def serve(state, _):
        after, sent = slots.step(state, slots.round_robin(state), 0.0)
        return after, (state.fading, sent.rates)

    start = slots.reset(KEY, gains, 125, fading=fading)
    layers, rates = map(
        np.asarray, jax.jit(lambda x: jax.lax.scan(serve, x, length=3000)[1])(start)
    )
    power = (abs(layers) ** 2).sum((2, 3))
    change = abs(np.diff(power, axis=0)).mean(0) / power.mean(0)
    assert change[0] < 1e-6 < change[1] < change[2] / 10
    assert_allclose(power[:, 2].mean(), 8, 0.1)
    snr = 10**12.5 * gains[0] * (abs(layers[0, 0, 0]) ** 2).sum()
    assert_allclose(rates[0], [np.log2(1 + snr), 0, 0], 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: tr38901.Panel(ports=24), "choose from 16, 32, 64, 128"),
        (lambda _: tr38901.Panel(polarisations=3), "polarisations"),
        (lambda _: tr38901.Panel(spacing=0.5), r"\(across, down\)"),
        (lambda x: tr38901.gains(SITE, x, panel=PANEL, rows=4), "contradicts the panel"),
        (lambda x: tr38901.gains(SITE, x, walls="old"), "unknown walls"),
        (lambda x: tr38901.channels(KEY, SITE, x, (8, 8)), "must be a tr38901.Panel"),
        (lambda x: tr38901.channels(KEY, SITE, x, PANEL, user_antennas=3), "1, 2 or 4"),
        (lambda x: tr38901.channels(KEY, SITE, x, PANEL, cell=3), "has 3 cells"),
        (lambda x: tr38901.channels(KEY, SITE, x, PANEL, cell=0, speed_kmh=3), "without times_s"),
        (
            lambda x: tr38901.channels(KEY, SITE, x, PANEL, cell=0, frequencies_hz=[3.5e9]),
            "from the carrier",
        ),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call(tr38901.drop(KEY, SITE, 4))
