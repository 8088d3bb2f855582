"""Flags that could lose a file, or give a plausible wrong number."""

import os
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxsum import network, read_gains, sweep

import oracle
from cases import DATA, python

FILES = DATA / "inputs"
PAIR = {"scheme": "mus", "beamformer": "zf", "alpha": 0.5}
LOSSES = {"source": [[100.0, 110.0]], "values": "path-loss-db"} | PAIR
SMALL = {"scenario": "umi", "users": 2, "drops": 2} | PAIR


@pytest.mark.parametrize("alias", ["mine.csv", "./x/../mine.csv", "soft.csv", "hard.csv"])
@pytest.mark.parametrize(
    "command",
    [
        "network --sites mine.csv --out",
        "network --sites mine.csv --tune tilt --tuned-out",
        "network --scenario uma --link mine.csv --tune tilt --tuned-out",
        "network mine.csv --out",
        "sweep --link mine.csv --out",
        "compare mine.csv --out",
        "sweep --link mine.csv --plot",
    ],
)
def test_no_output_replaces_an_input(jaxsum, tmp_path, command, alias):
    (mine := tmp_path / "mine.csv").write_text("x,y\n0,0\n")
    (tmp_path / "x").mkdir()
    (tmp_path / "soft.csv").symlink_to(mine)
    os.link(mine, tmp_path / "hard.csv")
    done = jaxsum(*command.split(), alias)
    assert (done.exit_code, mine.read_text()) == (2, "x,y\n0,0\n")
    assert "is the input" in done.stderr


@pytest.mark.exhaustive
def test_nor_one_that_is_redirected(tmp_path):
    (mine := tmp_path / "mine.csv").write_text("1,2\n")
    with mine.open() as stream:
        done = python("-m", "jaxsum", "sweep", "-", "--values", "gain", "--out", mine, stdin=stream)
    assert (done.returncode, mine.read_text()) == (2, "1,2\n")


@pytest.mark.parametrize("out", ["a.csv", "."])
def test_nor_another_output(jaxsum, out):
    flags = "--scenario", "uma", "--tune", "tilt", "--tuned-out", "a.csv", "--out", out
    assert "would overwrite or clutter" in jaxsum("network", *flags).stderr


@pytest.mark.parametrize(
    "keywords",
    [
        LOSSES | {"tx_dbm": 46, "bandwidth_mhz": 100},
        LOSSES | {"tx_dbm": 40},
        SMALL,
        {"source": pd.DataFrame({"RSSI (dBm)": [-60.0]})},
    ],
)
def test_a_whole_bands_power_never_meets_one_subcarriers_noise(keywords):
    with pytest.raises(ValueError, match="Drop --subcarrier-khz"):
        sweep(subcarrier_khz=30, **keywords)


@pytest.mark.filterwarnings("error")
def test_a_power_for_each_subcarrier_does():
    found = sweep(tx_dbm=15, subcarrier_khz=30, bandwidth_mhz=100, **LOSSES).summary
    snr_db = 15 + 174 - 10 * np.log10(30e3) - 9
    assert_allclose(found["sum_rate"], oracle.sum_rate([1e-10, 1e-11], 0.5, snr_db), 1e-5)


@pytest.mark.exhaustive
def test_watts():
    path, reading = FILES / "rsrp_watts.txt", {"column": "rsrp", "subcarrier_khz": 15}
    with pytest.raises(ValueError, match="--values power-w"):
        sweep(path, values="power-dbm", **reading)
    found = sweep(path, values="power-w", scheme="mus", beamformer="zf", **reading)
    assert_allclose(found.summary["sum_rate"], 18.88, atol=0.005)


@pytest.mark.parametrize(
    ("text", "values", "outcome"),
    [
        ("rx power (W)\n2e-12\n", None, 2e-9),
        ("rx power (mW)\n2e-12\n", None, 2e-12),
        ("a\n2e-12\n", "gain-db", "--values gain"),
        ("a\n2e-12\n", "path-loss-db", "--values gain"),
        ("a\n-90\n", "power-w", "--values power-dbm"),
        ("RSRP\n35\n", "power-dbm", "reported indices"),
    ],
)
def test_linear_values_and_decibels_are_not_mistaken(tmp_path, text, values, outcome):
    (path := tmp_path / "in.csv").write_text(text)
    if isinstance(outcome, str):
        with pytest.raises(ValueError, match=outcome):
            read_gains(path, values=values)
    else:
        assert_allclose(read_gains(path, values=values), outcome)


def test_a_pixel_that_amplifies_is_named():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        network(FILES / "map_gain_above_one.npy", snr_db=120, alpha=0.5, users=8)
    assert any("cell 0 has a gain of 40 at pixel y=7, x=6" in str(x.message) for x in caught)


def test_a_map_with_its_cells_last_is_told_by_its_smoothness():
    y, x, cell = np.indices((12, 10, 5))
    gains = 1e-6 / (1 + np.hypot(y - 3 * cell, x - 7 * cell % 10)) ** 4
    with pytest.raises(ValueError, match="--axes"):
        network(gains)


@pytest.mark.exhaustive
def test_a_scenario_says_its_defaults_and_doubts_them():
    with pytest.warns(UserWarning, match="512 elements.*--rows 1"):
        notes = sweep(antennas=64, dimensions=2, **SMALL).notes
    assert "--tx-dbm 44 and --bandwidth-mhz 20" in notes[0]
    assert "512 elements" in notes[1]
    with pytest.warns(UserWarning, match="--tx-dbm 35 --bandwidth-mhz 100"):
        sweep(carrier_ghz=28, **SMALL)
    with warnings.catch_warnings(action="error"):
        sweep(
            carrier_ghz=28, tx_dbm=35, bandwidth_mhz=100, antennas=64, dimensions=2, rows=8, **SMALL
        )
