"""A network's uplink: against its equations in NumPy, against a reference, and as a command."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsum
import jaxsum.torch
from jaxsum import cellular, tr38901
from jaxsum._backend.planar import Planar
from jaxsum._network.simulation.receiver import sinrs_at_an_array
from jaxsum._network.tuning import ascent
from jaxsum.cellular import PowerControl

import oracle
from cases import reference

RANDOM, KEY = np.random.default_rng(1), jax.random.key(0)
GAINS = 10 ** RANDOM.uniform(-13.5, -9.5, (3, 9))
ALPHA, BIAS_DB = np.array([0.5, 0.7, 0.6]), np.array([0.0, -3, 6])
CONTROL = PowerControl(
    p0_dbm=np.array([-80.0, -90, -76]),
    compensation=np.array([0.8, 0.9, 0.7]),
    max_dbm=RANDOM.uniform(20, 26, 9),
    blocks=np.full(3, 106.0),
    noise_dbm=np.array([-116.4, -113, -118]),
)


def uplink(control=CONTROL, gains=GAINS, alpha=ALPHA, **keywords):
    keywords = {"bias_db": BIAS_DB} | keywords
    return cellular.uplink(cellular.links_from_gains(gains), alpha, control, **keywords)


def residual(powers, shares, spare):
    def excess(log_x):
        return np.log1p(shares @ (powers / (1 + spare * powers / np.exp(log_x)))) - log_x

    return np.exp(scipy.optimize.brentq(excess, -1, 80))


def literally(control, scheme="cus", gains=GAINS):
    """The manual's equations, with the dense oracle."""
    cell = (10 * np.log10(gains) + BIAS_DB[:, None]).argmax(0)
    own, members = gains[cell, np.arange(9)], [cell == c for c in range(3)]
    wanted = control.p0_dbm[cell] - control.compensation[cell] * 10 * np.log10(own)
    weights = own * 10 ** (np.minimum(wanted, control.max_dbm - 10 * np.log10(106)) / 10)
    weights = weights if scheme == "mus" else np.ones(9)

    def by_user(snr, name):
        found = np.zeros(9)
        for alpha, users in zip(ALPHA, members, strict=True):
            if users.any():
                model = {"scheme": "weighted", "weights": weights[users], "direction": "uplink"}
                found[users] = getattr(oracle.evaluate(snr[users], alpha, 0, **model), name)
        return found

    share = by_user(np.ones(9), "user_shares")
    spread_db = 10 * np.log10(np.maximum(106 * share, 1))
    block_dbm = np.minimum(wanted, control.max_dbm - spread_db)
    heard = gains * 10 ** ((block_dbm[None] - control.noise_dbm[:, None]) / 10)
    left = [
        residual(q[~m], share[~m], 3 - share[m].sum()) for q, m in zip(heard, members, strict=True)
    ]
    rise = [1 + q[~m] @ share[~m] for q, m in zip(heard, members, strict=True)]
    return {
        "cell": cell,
        "share": share,
        "rate": by_user(heard[cell, np.arange(9)] / np.take(left, cell), "user_rates"),
        "power_dbm": block_dbm + spread_db,
        "at_full_power": block_dbm < wanted,
        "rise_db": 10 * np.log10(rise),
        "residual_db": 10 * np.log10(left),
    }


@pytest.mark.parametrize("scheme", ["cus", pytest.param("mus", marks=pytest.mark.exhaustive)])
def test_against_the_equations(scheme):
    found, truth = uplink(scheme=scheme), literally(CONTROL, scheme)
    assert 0 < truth["at_full_power"].sum() < 9
    for name, values in truth.items():
        assert_allclose(getattr(found, name), values, 5e-5, 1e-5, err_msg=name)
    assert_allclose(found.cell_rate, np.bincount(truth["cell"], truth["rate"], 3), 5e-5)


@given(st.integers(0, 1000), st.floats(-110, 20), st.floats(0, 1))
def test_the_rise_is_found_whatever_the_powers(seed, p0_dbm, compensation):
    gains = 10 ** np.random.default_rng(seed).uniform(-14, -7, (3, 9))
    control = CONTROL._replace(p0_dbm=np.full(3, p0_dbm), compensation=np.full(3, compensation))
    with warnings.catch_warnings(action="ignore"):  # Some SINRs lie outside the promised range.
        found = uplink(control, gains)
    share, cell = np.asarray(found.share, float), np.asarray(found.cell)
    block_dbm = found.power_dbm - 10 * np.log10(106 * share)
    heard = gains * 10 ** (np.subtract.outer(block_dbm, control.noise_dbm).T / 10)
    truth = [
        residual(q[cell != c], share[cell != c], 3 - share[cell == c].sum())
        for c, q in enumerate(heard)
    ]
    assert_allclose(found.residual_db, 10 * np.log10(truth), atol=2e-3)
    assert (found.power_dbm <= control.max_dbm + 1e-4).all()


def test_a_user_who_reaches_no_cell_sends_nothing():
    found = uplink(gains=GAINS * (np.arange(9) > 0))
    assert (found.cell[0], found.rate[0], found.power_dbm[0]) == (-1, 0, -np.inf)
    assert (found.rate[1:] > 0).all()


@pytest.mark.exhaustive
def test_derivatives_in_pytorch_are_the_slopes_of_the_equations(x64):
    point = CONTROL.p0_dbm, CONTROL.compensation, GAINS
    p0_dbm, compensation, gains = tensors = [torch.tensor(x, requires_grad=True) for x in point]
    control = CONTROL._replace(p0_dbm=p0_dbm, compensation=compensation)
    found = jaxsum.torch.uplink(
        jaxsum.torch.links_from_gains(gains), ALPHA, control, bias_db=BIAS_DB
    )
    found.rate.log().sum().backward()
    assert found.at_full_power.tolist() == literally(CONTROL)["at_full_power"].tolist()

    def utility(p0_dbm, compensation, gains):
        control = CONTROL._replace(p0_dbm=p0_dbm, compensation=compensation)
        return np.log(literally(control, gains=gains)["rate"]).sum()

    for place, tensor in enumerate(tensors):
        step = 1e-5 * RANDOM.normal(size=tensor.shape) * (GAINS if place == 2 else 1)
        ends = (
            utility(*point[:place], point[place] + x, *point[place + 1 :]) for x in (step, -step)
        )
        assert_allclose((tensor.grad.numpy() * step).sum(), np.subtract(*ends) / 2, 1e-4)


@pytest.mark.exhaustive
def test_a_city_has_the_rates_and_the_slopes_of_all_its_links():
    layout = tr38901.site_layout(*RANDOM.uniform(0, 6000, (2, 44)), placement="sites")
    users = tr38901.drop(KEY, layout, 200)

    def total(tilt_deg, alpha):
        found = cellular.uplink(
            cellular.links(layout._replace(tilt_deg=tilt_deg), users, rows=8), alpha
        )
        return found.rate.sum(), found

    slopes, found = jax.jit(jax.grad(total, (0, 1), has_aux=True))(layout.tilt_deg, 0.6)

    def plainly(tilt_deg, alpha):
        gains = tr38901.gains(layout._replace(tilt_deg=tilt_deg), users, rows=8)
        return cellular.uplink(cellular.links_from_gains(gains), alpha)

    assert_allclose(found.rate, plainly(layout.tilt_deg, 0.6).rate, 1e-3, 1e-6)
    for slope, tilt, alpha in ((slopes[0].sum(), 0.01, 0), (slopes[1], 0, 0.01)):
        high, low = (plainly(layout.tilt_deg + x * tilt, 0.6 + x * alpha) for x in (1, -1))
        assert high.cell.tolist() == low.cell.tolist()
        assert_allclose(slope, (high.rate - low.rate).sum() / 0.02, 0.03)


def test_the_arrays_receiver_is_mmse_at_any_spread_of_powers():
    rows = RANDOM.normal(size=(5, 9, 4, 2)).view(complex)[..., 0]
    rows *= np.array([3e3, 1, 0, 1e4, 30, 1, 1, 0.1, 0])[:, None]
    found = jax.jit(sinrs_at_an_array)(
        *(Planar.of(x.astype("c8")) for x in (rows[:, :3], rows[:, 3:]))
    )
    for draw, user in np.ndindex(5, 3):
        own, others = rows[draw, user], np.delete(rows[draw], user, 0)
        truth = own @ np.linalg.solve(np.eye(4) + others.conj().T @ others, own.conj())
        assert_allclose(found[draw, user], truth.real, 5e-3, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.heavy
def test_the_simulator_agrees_with_a_separate_one():
    layout, panel = tr38901.hex_layout("rma", rings=1), tr38901.Panel(8, 2, 2, 4)
    for own in reference("uplink", scenario="rma"):
        users, truth = (
            tr38901.drop(jax.random.key(own["seed"]), layout, 210),
            np.array(own["rates"]),
        )
        model = {name: own[name] for name in ("alpha", "dimensions", "max_users")}
        model |= {"control": PowerControl(own["p0_dbm"], own["compensation"]), "admit": "span"}
        found = cellular.simulate(KEY, layout, users, panel, "cus", direction="uplink", **model)
        scores = (found.rate - truth) / (found.stderr * (1 + 256 / 160) ** 0.5)
        assert scores.std() < 1.3
        assert abs(scores.mean()) < 4 / 210**0.5


COMMAND = {"uplink": True, "alpha": 0.6, "keep_rows": True}


def test_the_command_tabulates_the_function_at_each_p0(tmp_path):
    flags = COMMAND | {"p0_dbm": "-90,-80", "bandwidth_mhz": 10, "noise_figure_db": 3}
    received = {"values": "power-dbm", "tx_dbm": 15, "out": tmp_path}
    result = jaxsum.network(15 + 10 * np.log10(GAINS.T), **flags, **received)
    rows, overview = (x.to_pandas().query("p0_dbm == -90") for x in (result.rows, result.overview))
    control = PowerControl._make(
        map(np.multiply, (-90, 0.8, 23, 53, -118.4), map(np.ones_like, CONTROL))
    )
    found = uplink(control, alpha=0.6 + 0 * ALPHA, bias_db=0 * BIAS_DB)
    assert_allclose(rows[["rate", "power_dbm"]].T, [found.rate, found.power_dbm], 1e-4)
    truth = found.cell_rate.mean(), found.at_full_power.mean(), found.rise_db[found.cell].mean()
    assert_allclose(overview[["rate", "at_full_power", "rise_db"]].iloc[0], truth, 1e-4)
    assert len(jaxsum.plot_network(result).axes[1].texts) == 2
    again = jaxsum.network(15 + 10 * np.log10(GAINS.T), **flags, **received)
    assert again.rows.equals(result.rows)
    assert "already done" in again.notes[-1]
    with pytest.raises(ValueError, match="--compensation was"):
        jaxsum.network(15 + 10 * np.log10(GAINS.T), compensation=1, **flags, **received)


@pytest.mark.exhaustive
def test_one_cell_simulates_to_its_exact_rate():
    result = jaxsum.network(GAINS.T[:, :1], simulate=4096, antennas=4, **COMMAND)
    (row, *_) = result.rows.to_pylist()
    # A handset at full power spreads it over the draws that it gets, and those vary a little.
    assert abs(row["simulated_cell_rate"] - row["cell_rate"]) < 4 * row["simulated_stderr"] < 0.2


@pytest.mark.exhaustive
@pytest.mark.heavy
def test_the_tuned_power_control_gains_on_the_channels_and_reads_back(monkeypatch, tmp_path):
    monkeypatch.setattr(ascent, "STEPS", 40)
    sheet = pd.DataFrame({"x": [0, 400], "y": 0, "azimuth": [90, 270]})
    flags = {"uplink": True, "array": "2x1x2", "users": 8, "drops": 6, "keep_rows": True}
    files = {"tuned_out": tmp_path / "tuned.csv", "out": tmp_path / "parts"}
    run = {"sites": sheet, "tune": "power", "p0_dbm": -110, "simulate": 32} | flags | files
    tuned = jaxsum.network(**run)
    control = tuned.tuning.control
    assert np.ptp(control.compensation) < 1e-6 < abs(control.compensation[0] - 0.8)
    assert tuned.tuning.gain > 5 * tuned.tuning.gain_stderr
    assert tuned.simulated_gain.mean > 2 * tuned.simulated_gain.stderr
    again = jaxsum.network(sites=files["tuned_out"], simulate=32, **flags)
    assert_allclose(again.rows["rate"], tuned.rows["rate"], 2e-3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"uplink": False, "p0_dbm": -80}, "without --uplink"),
        ({"traffic_mbps": 20}, "for now"),
        ({"snr_db": 130}, "counts in dBm"),
        ({"tx_dbm": 23}, "pass --handset-dbm"),
        ({"load": 0.5}, "--load does not apply"),
        ({"compensation": 80}, r"must lie in \[0, 1\]"),
        ({"array": "8x8x2", "user_antennas": 4}, "one antenna"),
        ({"csi_error_db": -10}, "--csi-error-db does not hold"),
        ({"beamformer": "mrt"}, "--beamformer does not hold"),
        ({"tune": "tilt"}, "choose from p0"),
        ({"tune": "p0", "p0_dbm": "-90,-80"}, "one value of each"),
    ],
)
def test_mistakes_in_the_command(flags, message):
    with pytest.raises(ValueError, match=message):
        jaxsum.network(scenario="uma", rings=0, **{"uplink": True} | flags)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"control": 141}, "no snr_db"),
        ({"control": PowerControl(compensation=80)}, "a share in"),
        ({"control": PowerControl(p0_dbm=np.zeros(9))}, "each of 3 cells"),
        ({"layer_gains": (2.6, 1)}, "one antenna"),
    ],
)
def test_mistakes(keywords, message):
    with pytest.raises(ValueError, match=message):
        uplink(**keywords)
