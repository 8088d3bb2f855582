"""3GPP's large-scale model, and the workflows that draw from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsum
from jaxsum import tr38901
from jaxsum._propagation import antennas, large_scale

KEY = jax.random.key(0)
SMALL = {"scenario": "umi", "rings": 0, "users": 12, "drops": 6, "keep_rows": True}
# The means of 20 companies in R1-165974, at the 5th, 50th and 95th percentile.
PUBLISHED = {
    "uma": (49, [-150.3, -120.3, -86.1], [-9.4, 5.8, 24.7]),
    "umi": (44, [-142.3, -112.3, -74.8], [-7.0, 5.5, 23.9]),
}


@pytest.mark.heavy
@pytest.mark.parametrize("scenario", PUBLISHED)
def test_the_calibration_of_3gpp(scenario):
    layout, (power_dbm, coupling, sinr) = tr38901.hex_layout(scenario), PUBLISHED[scenario]
    gains = np.asarray(
        tr38901.gains(layout, tr38901.drop(KEY, layout, 20_000), carrier_ghz=6, rows=10), float
    )
    noise = 10 ** ((-174 + 73.01 + 9 - power_dbm) / 10)
    own = gains.max(0)
    for found, truth in ((own, coupling), (own / (gains.sum(0) - own + noise), sinr)):
        assert_allclose(np.percentile(10 * np.log10(found), [5, 50, 95]), truth, atol=1.8)
    assert np.bincount(gains.argmax(0)).min() > 0.8 * 20_000 / 57, "wrapped around, cells are alike"


@pytest.mark.parametrize("distance", [50.0, 900.0, 4500.0])
def test_rural_path_loss_is_the_standards(distance):
    """Table 7.4.1-1 as it is printed, at 0.7 GHz, for which the break lies at 770 m."""
    log, ghz, base, user, house, street = np.log10, 0.7, 35, 1.5, 5, 20
    slant, break_m = np.hypot(distance, base - user), 2 * np.pi * base * user * ghz * 1e9 / 3e8

    def near(d):
        loss = 20 * log(40 * np.pi * d * ghz / 3) + min(0.03 * house**1.72, 10) * log(d)
        return loss - min(0.044 * house**1.72, 14.77) + 0.002 * log(house) * d

    seen = near(slant) if distance < break_m else near(break_m) + 40 * log(slant / break_m)
    hidden = 161.04 - 7.1 * log(street) + 7.5 * log(house) + 20 * log(ghz)
    hidden += (43.42 - 3.1 * log(base)) * (log(slant) - 3) - (3.2 * log(11.75 * user) ** 2 - 4.97)
    hidden -= (24.37 - 3.7 * (house / base) ** 2) * log(base)
    link = map(jnp.asarray, (distance, 35.0, user, 1.0, [True, False]))
    found = large_scale.path_loss_db("rma", *link, ghz)[0]
    assert_allclose(found, [seen, max(seen, hidden)], atol=0.01)


def test_a_column_is_the_sum_of_its_elements():
    sine = np.linspace(-1, 1, 41)
    phases = np.pi * np.arange(8)[:, None] * (sine - np.sin(np.deg2rad(12)))
    found = antennas.column_gain(jnp.asarray(sine), jnp.asarray(12.0), 8)
    assert_allclose(found, abs(np.exp(1j * phases).sum(0)) ** 2 / 8, atol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("scenario", ["uma", "rma"])
def test_gradients_are_those_of_finite_differences(scenario):
    layout = tr38901.hex_layout(scenario, 0)
    users = tr38901.drop(KEY, layout, 50)

    def total(layout):
        return jnp.log(tr38901.gains(layout, users, rows=4)).sum()

    slopes = jax.grad(total)(layout)
    for name in ("tilt_deg", "azimuth_deg", "height_m"):
        up, down = (
            total(layout._replace(**{name: getattr(layout, name) + x})) for x in (1e-6, -1e-6)
        )
        assert_allclose(getattr(slopes, name).sum(), (up - down) / 2e-6, 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxsum.network(scenario="rma", carrier_ghz=60), r"\[0.5, 30\] GHz"),
        (lambda: jaxsum.network(scenario="uma", spacing_m=0.5), "is that in metres"),
        (lambda: jaxsum.network(scenario="uma", values="gain"), "--values does not apply"),
        (lambda: jaxsum.network([[1.0]], rings=1), "without --scenario"),
        (lambda: jaxsum.network([[1.0]], tune="tilt"), "has no tilts"),
        (lambda: jaxsum.network(scenario="uma", tune="tilt", antennas=[2, 4]), "one value of each"),
        (lambda: jaxsum.network(), "--scenario uma"),
        (lambda: tr38901.site_layout([0], [0], tilt_deg=102), "from the horizon"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.exhaustive
def test_drops_depend_on_no_chunk_and_resume(tmp_path):
    whole = jaxsum.network(alpha=0.5, **SMALL)
    jaxsum.network(alpha=0.5, out=tmp_path, chunk_size=4, **SMALL)
    (tmp_path / "part-00000001.parquet").unlink()
    assert jaxsum.network(alpha=0.5, out=tmp_path, **SMALL).rows.equals(whole.rows)
    assert_allclose(whole.rows["rate_mbps"], 20 * whole.rows["rate"].to_numpy(), 1e-6)
    single = jaxsum.sweep(scenario="uma", drops=50, beamformer="zf", alpha=0.5)
    assert single.summary["scheme"].to_pylist() == ["cus"]
    assert_allclose(single.summary["snr_db"], 49 + 174 - 73.0103 - 9)


@pytest.mark.exhaustive
def test_a_cell_that_only_interferes_is_turned_down():
    gains = 10 ** np.random.default_rng(0).normal([2, 1], 0.1, (40, 2))
    result = jaxsum.network(gains, users=2, snr_db=20, tune="power", max_users=1)
    assert result.settings["backoff_db"].to_pylist() == pytest.approx([0, 20], abs=0.5)
