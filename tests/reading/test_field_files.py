"""Drive tests, traces and link tables in the shapes that people have."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose

import jaxsum
from jaxsum._reading.link_table import read_link_table
from jaxsum._workflows.compare.channels import read_channels

import oracle
from cases import DATA

FILES = DATA / "inputs"
POWERS = {"values": "power-dbm", "noise_dbm": -125}
PAIR = {"scheme": "mus", "beamformer": "zf", "alpha": 0.5}
SLOTS = {"cell_columns": "RSRP*", "cell_id_columns": "PCI*"}


@pytest.mark.parametrize(
    ("name", "careless", "flag", "right"),
    [
        (
            "long_cell_id.csv",
            {"cell_columns": "4:4"},
            "--place-columns",
            {"cell_columns": "rx_dbm", "cell_id_columns": "cell_id", "place_columns": "1,2"},
        ),
        ("neighbour_slots.csv", {"cell_columns": "RSRP*"}, "--cell-id-columns", SLOTS),
        ("cells_by_time.mat", {}, "--axes", {"axes": "cells,users"}),
    ],
)
def test_the_three_cells(name, careless, flag, right):
    for keywords in ({}, careless):
        is_plausible = flag == "--axes"
        with pytest.warns(match=flag) if is_plausible else pytest.raises(ValueError, match=flag):
            jaxsum.network(FILES / name, **POWERS, **keywords)
    summary = jaxsum.network(FILES / name, **POWERS, **right).summary
    assert summary["users"].to_pylist() == [4] * 3
    assert_allclose(summary["cell_rate"], [6.42, 10.32, 10.57], 0.005)
    heard = 10 ** ((scipy.io.loadmat(FILES / "cells_by_time.mat")["rsrp"] + 125) / 10)
    for cell, row in enumerate(summary.to_pylist()):
        own = (heard[cell] / (1 + heard.sum(0) - heard[cell]))[heard.argmax(0) == cell]
        assert_allclose(row["cell_rate"], oracle.sum_rate(own, row["cell_alpha"], 0), 1e-5)


@pytest.mark.parametrize(
    ("name", "axes", "keywords", "sizes"),
    [
        ("map_cells_last.npy", "y,x,cells", POWERS, (1, 12, 3)),
        (
            "aps_users_setups.mat",
            "cells,users,drops",
            {"values": "gain-db", "snr_db": 0},
            (2, 12, 3),
        ),
    ],
)
def test_named_axes(name, axes, keywords, sizes):
    with pytest.raises(ValueError, match="--axes"):
        jaxsum.network(FILES / name, **keywords)
    result = jaxsum.network(FILES / name, axes=axes, **keywords)
    assert (result.drops, result.users, result.cells) == sizes


def test_other_carriers_do_not_interfere():
    log = {"PCI": [7], "EARFCN": [1], "RSRP": [-80], "PCI1": [7], "EARFCN1": [2], "RSRP1": [-81]}
    summary = jaxsum.network(pd.DataFrame(log), **POWERS, **SLOTS).summary
    assert_allclose(summary["cell_rate"], [oracle.sum_rate([1.0], 0, 45), 0], 1e-5)


def test_a_loggers_marks_are_named_together():
    reading = {"column": "Level", "values": "power-dbm", "noise_dbm": -120} | PAIR
    with pytest.raises(ValueError, match="--missing -30 --missing -170 --missing -330"):
        jaxsum.sweep(FILES / "stuck_level.tsv", **reading)
    found = jaxsum.sweep(FILES / "stuck_level.tsv", missing=[-30, -170, -330], **reading)
    assert_allclose(found.summary["sum_rate"], 13.36, atol=0.006)


def test_a_glued_line_is_named():
    with pytest.raises(ValueError, match="line 7"):
        jaxsum.network(FILES / "glued_line.csv", cell_columns="RSRP,RSRP1,RSRP2", **POWERS)


@pytest.mark.parametrize(
    ("name", "columns"),
    [("ok.csv", None), ("cqi0.csv", None), ("minus_inf.csv", None), ("five_columns.mat", "5,4")],
)
def test_link_tables(name, columns):
    assert_allclose(read_link_table(FILES / f"link_{name}", columns), [[-5, 1, 8], [0.2, 0.8, 2]])


@pytest.mark.parametrize(
    ("name", "columns", "message"),
    [
        ("bits_per_block.csv", None, "bit/s/Hz"),
        ("bits_per_block.csv", "2,3", "bits a block"),
        ("five_columns.mat", None, "--link-columns"),
    ],
)
def test_link_tables_in_doubt(name, columns, message):
    with pytest.raises(ValueError, match=message):
        jaxsum.sweep(link=FILES / f"link_{name}", link_columns=columns)


def test_channels_in_two_arrays():
    parts = np.load(FILES / "split_parts.npz")
    with pytest.raises(ValueError, match="--dataset REAL,IMAG"):
        read_channels(FILES / "split_parts.npz", "draws,users,antennas", None)
    found = read_channels(FILES / "split_parts.npz", "draws,users,antennas", "H_r,H_i")
    assert_allclose(found.values[0, :, :, 0], parts["H_r"] + 1j * parts["H_i"])


def test_rsrp_stands_against_the_noise_of_one_subcarrier():
    table = pd.DataFrame({"RSRP (dBm) 1": [-85.0], "RSRP (dBm) 2": [-95.0]})
    with pytest.warns(UserWarning, match="--subcarrier-khz"):
        jaxsum.sweep(table, noise_dbm=-95, **PAIR)
    with pytest.raises(ValueError, match="--subcarrier-khz"):
        jaxsum.sweep(table, bandwidth_mhz=20, **PAIR)
    found = jaxsum.sweep(table, subcarrier_khz=15, noise_figure_db=7, bandwidth_mhz=20, **PAIR)
    truth = oracle.sum_rate([1, 0.1], 0.5, -85 + 174 - 10 * np.log10(15e3) - 7)
    assert_allclose(found.summary["sum_rate"], truth, 1e-5)
    assert_allclose(found.summary["sum_rate_mbps"], 20 * truth, 1e-5)


def test_columns_pair_up_by_their_numbers_and_no_stray_entry_splits_a_place():
    log = pd.read_csv(FILES / "neighbour_slots.csv")
    shuffled = log[["PCI2", "PCI", "PCI1", "RSRP1", "RSRP(dBm)", "RSRP2"]]
    usual, found = (jaxsum.network(x, **POWERS, **SLOTS).summary for x in (log, shuffled))
    assert found.equals(usual)
    long = pd.read_csv(FILES / "long_cell_id.csv")
    long.loc[1, "longitude"] = np.nan
    with pytest.raises(ValueError, match="row 2 of the data has '' for its place"):
        jaxsum.network(long, cell_columns=4, cell_id_columns=3, place_columns=[1, 2], **POWERS)
