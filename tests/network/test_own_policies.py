"""A caller's policy in `compare`, `cellular.simulate` and `network`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import gmean, sem

import jaxsum
from jaxsum import cellular, policies, tr38901

import baseline_oracle as plain
from cases import python

PANEL, SITE, KEY = tr38901.Panel(4, 2, 2, 4), tr38901.hex_layout(rings=0), jax.random.key(0)
NETWORK = {"array": "4x2x2", "ports": 4, "user_antennas": 2, "users": 12, "rings": 0}
MODULE = """
import jax.numpy as jnp

def best(channels, priorities):
    strength = (abs(channels) ** 2).sum(1)
    chosen = jnp.arange(len(channels)) == (priorities * jnp.log1p(strength)).argmax()
    return SIZE * channels.conj().T * (chosen / jnp.sqrt(strength + 1e-30))[None]
"""


def single_user(size=1):
    exec(MODULE, names := {"SIZE": size})
    return names["best"]


@pytest.mark.exhaustive
def test_compare_pairs_a_policy_with_the_others_on_the_same_channels():
    h = plain.channels(48, 5, 3)
    result = jaxsum.compare(h, methods=[single_user(), "greedy", policies.greedy()], snr_db=7)
    rows = {row["method"]: row for row in result.summary.to_pylist()}
    rates = dict(zip(rows, result.rows["sum_rate"].to_numpy().reshape(4, -1), strict=True))
    assert list(rows) == ["capacity", "best", "greedy", "greedy-policy"]
    assert_allclose(rates["best"], np.log2(1 + 10**0.7 * (abs(h) ** 2).sum(2).max(1)), 1e-5)
    assert_allclose(rates["greedy-policy"], rates["greedy"], 1e-4)
    lead = rates["greedy"] - rates["best"]
    assert_allclose(
        [rows["greedy"][x] for x in ("lead", "lead_stderr")], [lead.mean(), sem(lead)], 1e-4
    )
    with pytest.raises(ValueError, match=r"the policy loud gave beams with 1\.21 times"):
        jaxsum.compare(h, methods={"loud": single_user(1.1)}, snr_db=7)


@pytest.mark.exhaustive
def test_the_command_loads_a_module_from_the_working_folder(tmp_path):
    (tmp_path / "Mine.py").write_text(MODULE + "SIZE = 1")
    flags = "compare --draws 48 --users 5 --antennas 3 --methods Mine:best --against capacity"
    done = python("-P", "-m", "jaxsum", *flags.split(), cwd=tmp_path)
    assert "Mine:best" in done.stdout, done.stderr
    assert "A lead is over capacity" in done.stdout


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ("mine.py:best", "module:function"),
        ("no_such_module:best", "cannot load"),
        ("math:pi", "is a function"),
        ([lambda h, p: h, lambda h, p: h], "two schedulers called 'lambda'"),
        ({"greedy": lambda h, p: h}, "two schedulers called 'greedy'"),
    ],
)
def test_mistakes_in_naming_a_policy(methods, message):
    with pytest.raises(ValueError, match=message):
        jaxsum.compare(draws=8, methods=methods)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"scheme": single_user(), "simulate": 8}, "needs a panel's channels"),
        ({"scheme": "greedy", "simulate": 8, "priorities": "proportional-fair"}, "--array"),
        ({"priorities": "fair"}, "unknown --priorities"),
    ],
)
def test_mistakes_in_a_network(flags, message):
    with pytest.raises(ValueError, match=message):
        jaxsum.network(scenario="uma", rings=0, **flags)


@pytest.mark.exhaustive
def test_a_network_runs_a_policy_beside_its_own_schemes(tmp_path):
    wrapped = {"wrapped": lambda h, p: policies.greedy(2)(h, p)}
    flags = NETWORK | {"max_users": 2, "simulate": 160, "drops": 2, "keep_rows": True}
    flags |= {"priorities": "proportional-fair", "out": tmp_path}
    result = jaxsum.network(scheme=[wrapped, "greedy", "mus"], **flags)
    rates = result.rows["simulated_rate"].to_numpy().reshape(2, 3, 12)
    assert_allclose(rates[:, 0], rates[:, 1], 0.03)  # Rounding may turn one choice.
    fair = gmean(np.maximum(rates, 1e-4 * rates.mean(2, keepdims=True)), 2)
    assert (fair[:, 1] > 1.5 * fair[:, 2]).all()
    row, lead = result.paired.to_pylist()[9], fair[:, 2] - fair[:, 0]
    assert (row["scheme"], row["figure"]) == ("mus", "geometric mean user")
    assert_allclose([row["lead"], row["lead_stderr"]], [lead.mean(), sem(lead)], 1e-3)
    assert result.overview["difference"].is_valid().to_pylist()[::4] == [False, False, True]

    again = jaxsum.network(scheme=[wrapped, "greedy", "mus"], **flags)
    assert "already done" in again.notes[-1]
    for size, message in ((1, "gave other rates"), (2, "4 times the cell's power")):
        with pytest.raises(ValueError, match=message):
            jaxsum.network(scheme=[{"wrapped": single_user(size)}, "greedy", "mus"], **flags)


@pytest.mark.exhaustive
@pytest.mark.heavy
def test_one_drop_under_a_function_against_plain_numpy():
    users, draws = tr38901.drop(KEY, SITE, 12), 1500
    found = cellular.simulate(
        KEY, SITE, users, PANEL, single_user(), 125, slots=2000, priorities=1 + np.arange(12) % 3
    )
    h = np.array(
        [
            tr38901.channels(jax.random.key(c), SITE, users, PANEL, draws=draws, cell=c)
            for c in range(3)
        ]
    )
    h, cell = h[:, :, :, 0].astype(complex) * 10 ** (125 / 20), np.asarray(found.cell)
    noise = 10**12.5 * np.asarray(tr38901.gains(SITE, users, panel=PANEL), float)
    assert cell.tolist() == noise.argmax(0).tolist()
    exact = cellular.downlink(cellular.links(SITE, users, panel=PANEL), 0.5, 125, antennas=4)
    noise = noise.max(0) / 10 ** (np.asarray(exact.sinr_db) / 10)
    merit = (1 + np.arange(12) % 3) * np.log1p((abs(h) ** 2).sum(3) / noise)
    chosen = np.where(cell == np.arange(3)[:, None, None], merit, -1).argmax(2)
    beams = np.take_along_axis(h, chosen[..., None, None], 2).conj()
    heard = abs((h * beams).sum(3)) ** 2 / (abs(beams) ** 2).sum(3)
    signal = (heard * (chosen[..., None] == np.arange(12))).sum(0)
    rates = np.log2(1 + signal / (1 + heard.sum(0) - signal))
    stderr = np.hypot(sem(rates), found.stderr)
    assert (abs(found.rate - rates.mean(0)) <= 4.5 * stderr + 0.005).all()
    assert 0.5 < np.mean(found.stderr) / (rates.std(0).mean() / 2000**0.5) < 2
    assert_allclose(found.cell_rate, np.bincount(cell, found.batches.mean(0)), 1e-5)


@pytest.mark.parametrize(
    ("policy", "keywords", "message"),
    [
        ("cus", {}, "pass alpha"),
        ("greedy", {"alpha": 0.5}, "drop alpha"),
        ("cus", {"alpha": 0.5, "priorities": "proportional-fair"}, "its own priorities"),
        (policies.greedy(), {"max_users": 4}, "drop max_users"),
        (policies.greedy(), {"layer_gains": np.ones(1)}, "drop layer_gains"),
        (policies.greedy(), {"memory": 10}, "no effect"),
        (policies.greedy(), {"priorities": [1, 2]}, "each of 12 users"),
        (policies.greedy(), {"load": jnp.ones((2, 3))}, "several drops"),
    ],
)
def test_mistakes_in_one_drop(policy, keywords, message):
    with pytest.raises(ValueError, match=message):
        cellular.simulate(KEY, SITE, tr38901.drop(KEY, SITE, 12), PANEL, policy, 125, **keywords)
