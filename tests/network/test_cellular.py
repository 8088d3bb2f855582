"""`jaxsum.cellular`: against the oracle, against the command, and under JAX's transforms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import torch
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxsum
import jaxsum.torch
from jaxsum import cellular, tr38901

import oracle
from cases import DATA

KEY, RANDOM = jax.random.key(0), np.random.default_rng(0)
GAINS = 10 ** RANDOM.uniform(-2, 1, (3, 9))
SNR_DB, LOAD, BIAS_DB = np.array([10.0, 13, 7]), np.array([1, 0.5, 0.8]), np.array([0.0, -3, 6])
ALPHA, POWER = np.array([0.5, 0.7, 0.6]), RANDOM.uniform(0.5, 2, 9)
PANEL = tr38901.Panel(4, 2, 2, 4)
ARRAY = {"array": "4x2x2", "ports": 4, "user_antennas": 2}
SCATTERED = pd.DataFrame(np.random.default_rng(0).uniform(0, 12_000, (50, 2)), columns=["x", "y"])


def literally(snr_db, bias_db, power):
    """Each user's cell, SINR and rate, by NumPy and the dense oracle."""
    received, users = GAINS * 10 ** (snr_db[:, None] / 10), np.arange(9)
    cell = (received * 10 ** (bias_db[:, None] / 10)).argmax(0)
    own = received[cell, users]
    sinr, rates = own / (1 + LOAD @ received - LOAD[cell] * own), np.zeros(9)
    for index in np.unique(cell):
        shares = power[cell == index] / power[cell == index].mean()
        gains = sinr[cell == index] * shares
        rates[cell == index] = oracle.evaluate(gains, ALPHA[index], 0, "cus").user_rates
    return cell, sinr, rates


def downlink(snr_db=SNR_DB, bias_db=BIAS_DB, gains=GAINS, **keywords):
    links = cellular.links_from_gains(gains)
    given = {"load": LOAD, "bias_db": bias_db, "user_power": POWER} | keywords
    return cellular.downlink(links, given.pop("alpha", ALPHA), snr_db, **given)


@pytest.mark.parametrize("snr_db", [SNR_DB, np.array([10, -np.inf, 7])], ids=["on", "one off"])
def test_against_the_oracle(snr_db):
    found, (cell, sinr, rates) = downlink(snr_db), literally(snr_db, BIAS_DB, POWER)
    assert found.cell.tolist() == cell.tolist() != GAINS.argmax(0).tolist()
    assert_allclose(found.sinr_db, 10 * np.log10(sinr), atol=1e-4)
    assert_allclose(found.rate, rates, 2e-5)
    assert_allclose(found.cell_rate, np.bincount(cell, rates, 3), 2e-5)


def test_a_user_whom_no_cell_reaches_has_none():
    found = downlink(gains=GAINS * (np.arange(9) > 0))
    assert (found.cell[0], found.rate[0], found.sinr_db[0]) == (-1, 0, -np.inf)
    assert (found.rate[1:] > 0).all()
    assert downlink(np.full(3, -np.inf)).cell.tolist() == [-1] * 9


@pytest.mark.parametrize("fairness", [0, 1, 2])
def test_the_mean_rate_is_that_of_the_users(fairness):
    rates = literally(SNR_DB, BIAS_DB, np.ones(9))[2]
    mean = {0: rates.mean(), 1: np.exp(np.log(rates).mean()), 2: 1 / (1 / rates).mean()}[fairness]
    keywords = {"load": LOAD, "bias_db": BIAS_DB, "fairness": fairness, "border_db": 0}
    found = cellular.mean_rate(cellular.links_from_gains(GAINS), ALPHA, SNR_DB, **keywords)
    assert_allclose(found, mean, 2e-5)


def test_a_traced_fault_gives_nan_in_its_own_drop():
    load = np.array([LOAD, LOAD + 1])
    rates = jax.jit(lambda load: downlink(load=load).rate)(load)
    assert_allclose(rates[0], downlink().rate, 1e-5)
    assert np.isnan(rates[1]).all()
    found = jax.jit(lambda snr_db: downlink(snr_db, users_per_cell=3))(SNR_DB)
    assert np.isnan(found.rate).tolist() == (np.bincount(found.cell)[found.cell] > 3).tolist()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"scheme": "mus"}, "user_power has an exact rate only"),
        ({"beamformer": "mrt"}, "user_power has an exact rate only"),
        ({"csi_error": 0.1}, "user_power has an exact rate only"),
        ({"user_power": -POWER}, "not dB"),
        ({"snr_db": np.ones(4)}, "each of 3 cells"),
        ({"snr_db": np.nan}, "-inf for a cell that is off"),
        ({"load": 50}, "load is 50"),
        ({"alpha": 2}, "alpha is 2"),
        ({"users_per_cell": 2}, "more than users_per_cell=2"),
        ({"gains": -GAINS}, "are these dB"),
        ({"scheme": "greedy"}, "no exact rate"),
        ({"load": np.ones((2, 3)), "snr_db": np.ones((4, 3))}, "do not broadcast"),
    ],
)
def test_mistakes(keywords, message):
    with pytest.raises(ValueError, match=message):
        downlink(**keywords)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("case", ["powers", "weights", "best alpha"])
def test_derivatives_in_the_settings(case):
    def rates(snr_db, load, alpha, by_user):
        own = {"user_power": by_user, "alpha": None if case == "best alpha" else alpha}
        if case == "weights":
            own |= {"user_power": None, "scheme": "weighted", "weights": by_user}
        return downlink(snr_db, load=load, **own).rate

    point = SNR_DB, 0.9 * LOAD, ALPHA, POWER
    check_grads(jax.jit(rates), point, order=1, modes=["rev"], eps=1e-4, atol=1e-4, rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("is_city", [False, True], ids=["panels", "a city"])
def test_derivatives_in_the_layout(is_city):
    layout, radio = tr38901.hex_layout(rings=0), {"panel": PANEL, "user_antennas": 2}
    if is_city:
        layout, radio = tr38901.site_layout(*SCATTERED.T.values, placement="sites"), {"rows": 8}
    users = tr38901.drop(KEY, layout, 200 if is_city else 12)

    @jax.jit
    def rates(tilt_deg, azimuth_deg, height_m):
        moved = layout._replace(tilt_deg=tilt_deg, azimuth_deg=azimuth_deg, height_m=height_m)
        return cellular.downlink(cellular.links(moved, users, **radio), 0.6, 141, antennas=4).rate

    point = layout.tilt_deg, layout.azimuth_deg, layout.height_m
    check_grads(rates, point, order=1, modes=["rev"], eps=1e-6, atol=1e-5, rtol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.heavy
def test_the_gradient_counts_handovers():
    layout = tr38901.hex_layout(rings=1)
    drawn = jax.vmap(lambda key: cellular.links(layout, tr38901.drop(key, layout, 210), rows=8))
    links, random = drawn(jax.random.split(KEY, 300)), np.random.default_rng(0)
    point = np.stack([141 - random.uniform(0, 10, 21), random.uniform(-3, 3, 21)])

    def mean(point, links):
        return cellular.mean_rate(links, 0.6, point[0], bias_db=point[1], users_per_cell=48).mean()

    value = functools.partial(jax.jit(mean), links=links)
    steps = np.eye(42).reshape(42, 2, 21)
    truth = np.reshape([(value(point + x) - value(point - x)) / 2 for x in steps], (2, 21))
    error = np.linalg.norm(jax.jit(jax.grad(mean))(point, links) - truth, axis=1)
    assert (error < 0.2 * np.linalg.norm(truth, axis=1)).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "where",
    [
        pytest.param(
            {"sites": DATA / "format_1" / "sites.csv", "users": 24}, marks=pytest.mark.optimised
        ),
        {"sites": SCATTERED, "users": 300, "max_users": 2, "layers": 1, "alpha": 0.6},
    ],
    ids=["sites", "a city"],
)
def test_the_command_gives_the_same_rates_on_panels(where):
    result = jaxsum.network(drops=2, seed=3, load=0.8, keep_rows=True, **ARRAY | where)
    jax.config.update("jax_disable_most_optimizations", True)  # The check may compile quickly.
    rows, (layout, users) = result.rows.to_pandas().query("scenario == 1"), result.drop(1)
    snr_db = rows.snr_db.iloc[0] - (np.array([0, 0, 3, 0]) if result.cells == 4 else 0)
    handset = {"user_antennas": 2, "layers": where.get("layers"), "snr_db": snr_db}
    model = cellular.fitted_model(jax.random.key(3), layout, PANEL, **handset)
    assert_allclose(model["layer_gains"], result.fit.layer_gains, atol=0.002)
    links = cellular.links(layout, users, panel=PANEL, user_antennas=2)
    model |= {"max_users": where.get("max_users", 4), "layer_gains": result.fit.layer_gains}
    found = cellular.downlink(links, where.get("alpha"), snr_db, load=0.8, **model)
    assert found.cell.tolist() == rows.cell.tolist()
    assert_allclose(found.rate, rows.rate, 2e-3)


@pytest.mark.exhaustive
def test_the_tuning_judges_by_the_same_rates_and_moves_the_bias():
    layout = tr38901.site_layout([0, 400], [0, 0], azimuth_deg=[0, 180])
    snr_db = np.array([141.0, 126])
    tuning = jaxsum.tune_network(layout, snr_db, users=12, tune="bias", steps=40)
    assert tuning.bias_db[1] > tuning.bias_db[0] + 1
    assert tuning.gain > 3 * tuning.gain_stderr
    key = jax.random.split(jax.random.split(KEY, 3)[2], 200)[7]
    links = cellular.links(layout, tr38901.drop(key, layout, 12))
    found = cellular.downlink(links, tuning.alpha, tuning.snr_db, bias_db=tuning.bias_db)
    assert_allclose(found.rate, tuning.rates_after[7], 1e-4)


def test_a_city_checks_that_its_users_stand_in_order():
    layout = tr38901.site_layout(*(5 * SCATTERED.T.values), placement="sites", spacing_m=3000)
    users = tr38901.drop(KEY, layout, 1024)
    users = users._replace(place_m=users.place_m[::-1])
    assert np.isnan(jax.jit(lambda x: cellular.links(layout, x).gains)(users)).any()
    assert_allclose(cellular.links(layout, users).gains, tr38901.gains(layout, users), 1e-4, 1e-28)


@pytest.mark.exhaustive
def test_pytorch_has_the_same_values_and_gradients():
    batch, point = np.stack([GAINS, GAINS[:, ::-1] * 2]), (SNR_DB, BIAS_DB)
    gains, snr_db, bias_db = (
        torch.tensor(x, dtype=torch.float32, requires_grad=True) for x in (batch, *point)
    )
    links = jaxsum.torch.links_from_gains(gains)
    jaxsum.torch.mean_rate(links, ALPHA, snr_db, bias_db=bias_db).sum().backward()

    def mean(gains, snr_db, bias_db):
        links = cellular.links_from_gains(gains)
        return cellular.mean_rate(links, ALPHA, snr_db, bias_db=bias_db).sum()

    truth = jax.jit(jax.grad(mean, (0, 1, 2)))(batch, *point)
    for tensor, slope in zip((gains, snr_db, bias_db), truth, strict=True):
        assert_allclose(tensor.grad, slope, 1e-3, 1e-6)
    given = {"load": LOAD, "bias_db": bias_db, "user_power": POWER}
    found = jaxsum.torch.downlink(cellular.links_from_gains(GAINS), ALPHA, snr_db, **given)
    assert found.cell.tolist() == downlink().cell.tolist()
    assert_allclose(found.rate.detach(), downlink().rate, 1e-5)
    with pytest.raises(ValueError, match="alpha is 2"):
        jaxsum.torch.downlink(cellular.links_from_gains(GAINS), 2, snr_db, **given | {"load": LOAD})


@pytest.mark.exhaustive
def test_pytorch_trains_the_tilts_of_panels():
    layout = tr38901.hex_layout(rings=0)
    users, tilt = tr38901.drop(KEY, layout, 12), torch.full((3,), 8.0, requires_grad=True)

    def mean(module, tilt_deg):
        links = module.links(layout._replace(tilt_deg=tilt_deg), users, panel=PANEL)
        return module.mean_rate(links, 0.6, 141, antennas=4, border_db=0)

    mean(jaxsum.torch, tilt).backward()
    truth = jax.jit(jax.grad(functools.partial(mean, cellular)))(jnp.full(3, 8.0))
    assert_allclose(tilt.grad, truth, 1e-3)
