"""Files that arrive at random: the queues against their formulas, and against the simulator."""

import itertools
import json
import threading

import gymnasium
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
import torch
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxsum
import jaxsum.gym
import jaxsum.torch
from jaxsum import cellular, tr38901
from jaxsum._backend import devices
from jaxsum._network.traffic import queues
from jaxsum._network.tuning import ascent
from jaxsum._workflows import deployment
from jaxsum._workflows.network.traffic import job

import oracle

RANDOM, KEY, MOST = np.random.default_rng(0), jax.random.key(0), 4
GAINS = 10 ** RANDOM.uniform(-1.5, 1.5, (18, 9)) * np.geomspace(1, 0.01, 18)[:, None]
"""More cells than count one by one, and the far ones have no places of their own."""
GAINS[17, 8] = 50
OFFERED, SNR_DB, BIAS_DB = (
    RANDOM.uniform(0.1, 0.5, 9),
    RANDOM.uniform(0, 6, 18),
    RANDOM.uniform(-2, 2, 18),
)


def traffic(offered=OFFERED, snr_db=SNR_DB, gains=GAINS, alpha=0.5, **keywords):
    own = {"bias_db": BIAS_DB, "most_active": MOST} | keywords
    return cellular.traffic(cellular.links_from_gains(gains), offered, alpha, snr_db, **own)


def literally(offered, border_db):
    """The loads, the blocked shares and the throughputs, by the manual's equations in NumPy."""
    levels = np.linspace(-25, 30, 45)
    table = [
        [
            oracle.evaluate(np.array([10 ** (x / 10)] + [1] * n), 0.5, 0, "cus").user_rates[0]
            for n in range(MOST)
        ]
        for x in levels
    ]
    log_rate = scipy.interpolate.CubicSpline(levels, np.log(table))
    received = GAINS * 10 ** (SNR_DB[:, None] / 10)
    claims = 10 * np.log10(received) + BIAS_DB[:, None]
    share = softmax(
        np.where(claims >= np.sort(claims, 0)[-4], claims, -np.inf) / (border_db or 1e-9), 0
    )

    def rates(cell, place, load):
        others = np.where(np.arange(18) == cell, 0, received[:, place])
        loudest, mean = np.argsort(-others)[:3], 0
        for state in itertools.product((0, 1), repeat=3):
            own = load.copy()
            own[loudest] = state
            chance = np.where(state, load[loudest], 1 - load[loudest]).prod()
            mean += chance * np.exp(
                log_rate(10 * np.log10(received[cell, place] / (1 + own @ others)))
            )
        return mean

    def settled(load):
        each = np.ones((18, 9, MOST))
        for cell, place in np.argwhere(share > 0):
            each[cell, place] = rates(cell, place, load)
        work = ((share * offered)[..., None] / each).sum(1)
        chances = np.hstack([np.ones((18, 1)), (work / np.arange(1, MOST + 1)).cumprod(1)])
        found = chances[:, :-1] / chances[:, :-1].sum(1, keepdims=True)
        chances /= chances.sum(1, keepdims=True)
        return (
            1 - chances[:, 0],
            chances[:, -1],
            1 / (share * (found[:, None] / each).sum(2)).sum(0),
        )

    load = np.zeros(18)
    for _ in range(25):
        load = settled(load)[0]
    return settled(load)


@pytest.mark.parametrize("border_db", [0, pytest.param(2, marks=pytest.mark.exhaustive)])
def test_against_the_equations(border_db):
    found, (load, blocked, throughput) = traffic(border_db=border_db), literally(OFFERED, border_db)
    assert found.settled
    assert_allclose(found.load, load, 1e-3, 1e-6)
    assert_allclose(found.blocked, blocked, 3e-3, 1e-7)
    assert_allclose(found.throughput, throughput, 1e-3)


@given(st.floats(-3, 3))
def test_any_traffic_has_an_answer_that_keeps_littles_law(exponent):
    found, more = (traffic(OFFERED * 10**exponent * x) for x in (1, 1.5))
    assert all(np.isfinite(x).all() for x in found)
    assert (more.load >= found.load - 1e-6).all()
    assert (more.throughput <= found.throughput * 1.0001).all()
    assert_allclose(found.active.sum() * found.mean_throughput, found.carried.sum(), 1e-5)
    assert (found.load <= found.active + 1e-6).all()
    assert (found.active <= MOST * found.load * 1.0001).all()


def test_overload_and_places_without_coverage():
    found = traffic(OFFERED * np.where(np.arange(9) == 8, 100, 0.01))
    assert np.flatnonzero(found.overloaded).tolist() == [17]
    assert_allclose(found.carried[17], 100 * OFFERED[8] * (1 - found.blocked[17]), 1e-4)
    assert found.blocked[17] > 0.5
    faint = GAINS * np.array([1e-6, 0, *[1] * 7])
    found, without = traffic(gains=faint), traffic(OFFERED * (np.arange(9) > 1))
    assert (found.covered.tolist(), found.cell[1]) == ([0, 0, *[1] * 7], -1)
    assert not found.throughput[:2].any()
    assert_allclose(found.load, without.load, 1e-5)
    assert not traffic(snr_db=np.full(18, -np.inf)).load.any()


@pytest.mark.exhaustive
def test_one_user_served_at_random_is_processor_sharing():
    gains, model = np.array([[4, 1, 0.25]]), {"scheme": "rus", "max_users": 1}
    alone = np.array([oracle.evaluate(x[None], 0, 10, "rus").user_rates[0] for x in gains[0]])
    found = cellular.traffic(cellular.links_from_gains(gains), [1, 0.5, 0.2], 0.5, 10, **model)
    load = (np.array([1, 0.5, 0.2]) / alone).sum()
    assert_allclose(found.load, [load], 1e-4)
    assert_allclose(found.throughput, alone * (1 - load), 1e-4)


@pytest.mark.exhaustive
def test_each_cells_best_threshold_beats_any_single_one():
    best = traffic(alpha=None)
    assert len({*best.alpha[best.load > 0].tolist()}) > 1
    assert all(
        best.mean_throughput >= 0.999 * traffic(alpha=x).mean_throughput for x in (0.1, 0.5, 0.8)
    )


@pytest.mark.exhaustive
def test_loads_that_do_not_settle_are_told(monkeypatch):
    monkeypatch.setattr(queues, "MOST_STEPS", 2)
    with pytest.warns(UserWarning, match="did not settle"):
        assert not traffic(most_active=2).settled


@pytest.mark.exhaustive
def test_implicit_derivatives_in_jax_and_in_pytorch(x64):
    def figure(module, offered, snr_db, bias_db, gains):
        own = {"bias_db": bias_db, "border_db": 2, "most_active": MOST}
        found = module.traffic(module.links_from_gains(gains), offered, 0.5, snr_db, **own)
        return found.throughput.sum() + module.power_draw(found.load).sum() / 100

    point, function = (OFFERED, SNR_DB, BIAS_DB, GAINS), jax.jit(lambda *x: figure(cellular, *x))
    tensors = [torch.tensor(x, requires_grad=True) for x in point]
    figure(jaxsum.torch, *tensors).backward()
    for place, tensor in enumerate(tensors):
        step = 1e-6 * RANDOM.normal(size=tensor.shape) * (GAINS if place == 3 else 1)
        ends = (
            function(*point[:place], point[place] + x, *point[place + 1 :]) for x in (step, -step)
        )
        assert_allclose((tensor.grad.numpy() * step).sum(), np.subtract(*ends) / 2, 1e-4)
    check_grads(function, point, 1, ["fwd"], eps=1e-7, atol=1e-4, rtol=1e-4)


@pytest.mark.exhaustive
def test_a_city_has_the_loads_and_the_slopes_of_all_its_links():
    places = np.random.default_rng(2).uniform(0, 6000, (2, 44))
    layout = tr38901.site_layout(*places, placement="sites")
    users = tr38901.drop(KEY, layout, 200)

    def busy(links):
        found = cellular.traffic(links, 1.0, 0.6, 141, border_db=2, most_active=MOST)
        return found.load.sum(), found

    def in_a_city(tilt_deg):
        return busy(cellular.links(layout._replace(tilt_deg=tilt_deg), users, rows=8))

    def plainly(change):
        gains = tr38901.gains(layout._replace(tilt_deg=layout.tilt_deg + change), users, rows=8)
        return busy(cellular.links_from_gains(gains))

    slopes, found = jax.jit(jax.grad(in_a_city, has_aux=True))(layout.tilt_deg)
    assert_allclose(found.load, plainly(0)[1].load, 5e-3, 1e-5)
    assert_allclose(slopes.sum(), (plainly(0.01)[0] - plainly(-0.01)[0]) / 0.02, 0.05)


def test_the_draw_is_that_of_tr_38864():
    assert_allclose(cellular.power_draw([0, 1, 0.5], asleep=[False, False, True]), [55, 280, 1])
    found = cellular.power_draw(1.0, antenna_share=0.5, power_share=0.25)
    assert_allclose(found, 55 + 225 * 0.5 * (0.4 + 0.6 * 0.25))
    for wrong in ({"idle": 600}, {"power_share": -6}):
        with pytest.raises(ValueError, match=min(wrong)):
            cellular.power_draw(0.5, **wrong)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"scheme": "mus"}, "cellular.simulate"),
        ({"scheme": "greedy"}, "cellular.simulate"),
        ({"offered": -OFFERED}, "at least 0"),
        ({"offered": np.ones(18)}, "each of 9 users"),
        ({"csi_error": np.full(9, 0.1)}, "one value for all"),
        ({"most_active": 0}, "most_active"),
        ({"border_db": -1}, "border_db"),
    ],
)
def test_mistakes(keywords, message):
    with pytest.raises(ValueError, match=message):
        traffic(**keywords)


COMMAND = {"snr_db": 3, "bandwidth_mhz": 20, "overhead": 0.5, "alpha": 0.5, "most_active": MOST}


@pytest.mark.exhaustive
def test_the_command_tabulates_the_function_and_finds_the_target(tmp_path):
    flags = COMMAND | {"traffic_mbps": "1,30", "target_mbps": 3, "keep_rows": True, "out": tmp_path}
    result = jaxsum.network(GAINS.T, watts=(600, 1200), **flags)
    most, overview = result.most_traffic_mbps, result.overview.to_pandas().set_index("traffic_mbps")

    def at(mbps):
        return traffic(np.full(9, mbps / 10 * 18 / 9), np.full(18, 3.0), bias_db=0 * BIAS_DB)

    found, row = at(1), overview.loc[1]
    assert_allclose(
        result.rows.to_pandas().query("traffic_mbps == 1").throughput_mbps,
        10 * found.throughput,
        1e-4,
    )
    truth = found.load.mean(), 10 * found.mean_throughput, 10 * np.median(found.throughput)
    assert_allclose(
        row[["load", "throughput_mean_mbps", "throughput_median_mbps"]].tolist(), truth, 4e-3
    )
    assert_allclose(
        [row.watts, row.kbit_a_joule * row.watts],
        [600 + 600 * row.load, 1e4 * found.carried.mean()],
        1e-4,
    )

    def is_met(found):
        offered = found.carried / (1 - found.blocked)
        return (
            10 * found.throughput.min() >= 2.99 and found.blocked @ offered <= 0.01 * offered.sum()
        )

    assert is_met(at(most))
    assert not is_met(at(1.03 * most))
    assert any("cannot carry their traffic" in note for note in result.notes)
    assert len(jaxsum.plot_network(result).axes[0].lines) == 4
    again = jaxsum.network(GAINS.T, **flags)
    assert again.rows.equals(result.rows)
    assert "already done" in again.notes[-1]
    assert "lone_layers" in json.loads((tmp_path / "_manifest.json").read_text())
    with pytest.raises(ValueError, match="out of reach"):
        jaxsum.network(GAINS.T, target_mbps=500, **COMMAND)


@pytest.mark.exhaustive
@pytest.mark.heavy
def test_a_sheets_traffic_stays_in_its_places_while_the_cells_are_tuned(monkeypatch):
    monkeypatch.setattr(ascent, "STEPS", 30)
    monkeypatch.setattr(ascent, "_TEST_STEPS", 300)  # Two cells differ much from drop to drop.
    sheet = pd.DataFrame({"x": [0, 400], "y": 0, "azimuth": [90, 270], "Traffic (GB)": [7, 1]})
    flags = {"traffic_mbps": 120, "users": 24, "drops": 2, "most_active": MOST, "keep_rows": True}
    before = jaxsum.network(sites=sheet, **flags).rows.to_pandas()
    assert_allclose(before.groupby(["scenario", "cell"]).offered_mbps.sum(), [210, 30] * 2, 1e-5)
    tuned = jaxsum.network(sites=sheet, tune="bias", **flags)
    assert_allclose(tuned.rows["offered_mbps"], before.offered_mbps)
    assert np.ptp(tuned.tuning.bias_db) > 1
    assert tuned.tuning.gain > 3 * tuned.tuning.gain_stderr


FILES = {"array": "4x2x2", "ports": 4, "user_antennas": 2, "users": 12, "rings": 0, "alpha": 0.6}
FILES |= {"max_users": 1, "scheme": "rus", "layers": 1, "most_active": MOST, "link": "nr"}


@pytest.mark.exhaustive
@pytest.mark.heavy
def test_simulated_files_agree_with_the_exact_queues():
    result = jaxsum.network(traffic_mbps=40, simulate=12_000, file_mb=0.2, keep_rows=True, **FILES)
    (busy,) = result.overview.to_pylist()
    expected = 40 / 20 * 3 * 12_000 / 80 * (1 - busy["simulated_blocked"])
    assert abs(busy["files"] - expected) < 4 * expected**0.5
    assert_allclose(
        busy["simulated_carried_mbps"], 40 * (1 - busy["simulated_blocked"]), 4 * expected**-0.5
    )
    assert_allclose(busy["simulated_load"], busy["load"], 0.1)
    assert abs(busy["difference"]) < 0.15
    assert busy["file_5_mbps"] < busy["simulated_throughput_mean_mbps"] < busy["file_mean_mbps"]
    assert busy["file_mean_mbps"] <= 20 * 7.4063
    assert any("finished only" in note for note in result.notes)


@pytest.mark.exhaustive
@pytest.mark.parametrize("alpha", [0.6, None])
def test_the_program_made_during_the_fit_is_the_one_that_the_rows_need(monkeypatch, alpha):
    asked, usual, both = [], devices._compiled, threading.Barrier(2, timeout=300)

    def spy(*described):
        if job._at_levels not in described[2]:
            return usual(*described)
        asked.append(described)
        both.wait()
        raise LookupError("no need to compile it")

    monkeypatch.setattr(devices, "_compiled", spy)
    monkeypatch.setattr(deployment, "_MOST_THREADS", 1)
    with pytest.raises(LookupError):
        jaxsum.network(traffic_mbps="1:16:1", drops=100, **FILES | {"alpha": alpha})
    assert asked[0] == asked[1]


@pytest.mark.exhaustive
def test_a_tuning_is_judged_on_simulated_files_too(monkeypatch):
    monkeypatch.setattr(ascent, "STEPS", 10)
    monkeypatch.setattr(ascent, "_TEST_STEPS", 4)
    flags = FILES | {"traffic_mbps": 40, "simulate": 4000, "file_mb": 0.05, "alpha": None}
    result = jaxsum.network(tune="bias", drops=2, **flags)
    (tuned,) = result.overview.to_pylist()
    assert np.ptp(result.tuning.bias_db) > 0
    assert_allclose(tuned["simulated_load"], tuned["load"], 0.15)
    assert abs(result.simulated_gain.mean - result.tuning.gain) < 0.2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"watts": "600,1200"}, "without --traffic-mbps"),
        ({"traffic_mbps": 20, "watts": "1200,600"}, "when idle and when sending"),
        ({"traffic_mbps": 20, "load": 0.5}, "the loads follow"),
        ({"traffic_mbps": 20, "file_mb": 1}, "without --simulate"),
        ({"traffic_mbps": 20, "snr_db": 130}, "--bandwidth-mhz"),
        ({"traffic_mbps": 20, "scheme": "mus"}, "for the simulator"),
        ({"traffic_mbps": 20, "simulate": 1000}, "pass --array"),
        ({"target_mbps": 20, "alpha": "0.4,0.5"}, "one value of each"),
    ],
)
def test_mistakes_in_the_command(flags, message):
    with pytest.raises(ValueError, match=message):
        jaxsum.network(scenario="uma", rings=0, **flags)


@pytest.mark.exhaustive
def test_the_environment_rewards_throughput_and_sleep():
    settings = {"rings": 0, "places": 12, "steps": 4, "energy_price": 2}
    env = gymnasium.make("jaxsum/Network-v0", **settings).unwrapped
    check_env(env)
    night, action = env.reset(seed=1)[0], np.repeat([1, 0.5, 0], 3) + np.eye(9)[7]
    _, reward, _, _, info = env.step(action)
    assert (info["load"][1], info["carried"][1]) == (0, 0)
    assert_allclose(info["draw"] * 280, np.where([0, 1, 0], 1, 55 + 225 * info["load"]), 1e-5)
    utility = np.average(np.log2(info["throughput"] + 0.01), weights=info["offered"])
    assert_allclose(reward, utility - 2 * info["draw"].mean(), 1e-5)
    assert_allclose(night[:3].sum(), info["offered"].sum(), 1e-5)
    assert_allclose(jax.jit(env.reward_model())(action), env.step(action)[1], 1e-5)
    assert np.isfinite(env.step(np.ones(9))[1])
    assert env.step(action)[3]
    envs = gymnasium.make_vec("jaxsum/Network-v0", 1, max_episode_steps=2, **settings)
    assert_allclose(envs.reset(seed=1)[0][0], night)
    assert [envs.step(action[None])[3][0] for _ in range(3)] == [False, True, False]


@pytest.mark.exhaustive
def test_neighbours_at_a_partial_load_are_on_or_off():
    layout, panel = tr38901.hex_layout(rings=0), tr38901.Panel(4, 2, 2, 4)
    links = cellular.links(layout, tr38901.drop(KEY, layout, 12), panel=panel)

    def rates(load):
        return jax.jit(lambda x: cellular.downlink(links, 0.6, 141, load=x, antennas=4).rate)(load)

    states = np.array(list(itertools.product((0.0, 1.0), repeat=3)), "float32")
    found = rates(np.vstack([states, np.full((1, 3), 0.3, "float32")]))
    assert_allclose(found[-1], np.where(states, 0.3, 0.7).prod(1) @ found[:-1], 0.03)
