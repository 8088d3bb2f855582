"""Sweeps over deployments: each is the run of its own flags, and none compiles anew."""

import distributed
import jax
import numpy as np
import pandas as pd
import pyarrow.csv
import pytest
from numpy.testing import assert_allclose

import jaxsum
from jaxsum import cellular, tr38901

SMALL = {"scenario": "umi", "rings": 0, "users": 12, "drops": 3, "keep_rows": True}
AXES = {"spacing_m": "150:250:50", "carrier_ghz": [2, 6], "tilt_deg": "4,12", "height_m": [8, 15]}
ONE = {"spacing_m": 250, "carrier_ghz": 2, "tilt_deg": 4, "height_m": 15, "load": 0.5}


@pytest.fixture
def compiled(monkeypatch):
    """The programs that are lowered from now on, whether or not a cache then holds them."""
    seen = []

    def note(event, *_, **about):
        seen.extend([about] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


def only(table, **values):
    return table.to_pandas().query(" and ".join(f"{name} == {x!r}" for name, x in values.items()))


@pytest.mark.exhaustive
def test_each_deployment_has_the_rows_of_its_own_run(tmp_path):
    files = {"out": tmp_path / "parts", "cells_out": tmp_path / "cells.csv", "chunk_size": 2}
    result = jaxsum.network(load="0.5,1", map_out=tmp_path / "map.csv", **SMALL, **AXES, **files)
    alone, rows = jaxsum.network(**SMALL, **ONE), only(result.rows, **ONE)
    assert len(result.rows) == 48 * len(alone.rows) == len(pd.read_parquet(files["out"]))
    assert_allclose(rows.rate, alone.rows["rate"], 1e-4)
    assert_allclose(only(result.overview, **ONE).rate, alone.overview["rate"], 1e-4)
    cells = pd.read_csv(files["cells_out"])
    assert len(cells.groupby(list(ONE))) == len(result.deployments) == 48
    mapped = only(pyarrow.csv.read_csv(tmp_path / "map.csv"), **ONE)
    assert_allclose(mapped.rate, alone.rows["rate"], 1e-4)

    layout, users = alone.drop(2)
    by_hand = tr38901.hex_layout("umi", 0, 250)._replace(tilt_deg=4.0, height_m=15.0)
    links = cellular.links(by_hand, users, rows=8, carrier_ghz=2)
    truth = cellular.downlink(links, None, rows.snr_db.iloc[0], load=0.5)
    assert_allclose(rows.query("scenario == 2").rate, truth.rate, 5e-3)
    near = result.deployments[0].drop(2)[1]
    assert layout.spacing_m == 250
    assert np.array_equal(near.shadowing, users.shadowing)

    axes = jaxsum.plot_network(result).axes[0]
    assert (len(axes.lines), axes.lines[0].get_xdata().tolist()) == (16, [150, 200, 250])
    (files["out"] / "part-00000001.parquet").unlink()
    assert jaxsum.network(load="0.5,1", **SMALL, **AXES, **files).rows.equals(result.rows)
    with pytest.raises(ValueError, match="--load was"):
        jaxsum.network(load="0.4,1", **SMALL, **AXES, **files)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "service", [{}, {"uplink": True}, {"traffic_mbps": [5, 20], "most_active": 4}], ids=str
)
def test_no_number_compiles_anything(service, compiled):
    """Not even where the channels then fill other numbers of dimensions."""
    panel = {"array": "4x2x2", "ports": 16, "link": "nr"} | SMALL | service
    flat = {name: value for name, value in ONE.items() if name != "load" or not service}
    alone = jaxsum.network(**panel, **flat)
    assert compiled
    compiled.clear()
    swept = jaxsum.network(**panel, **flat | {"spacing_m": [50, 250], "height_m": [15, 20]})
    powers = {"handset_dbm": 20} if "uplink" in service else {"tx_dbm": 30}
    jaxsum.network(tilt_deg=9, carrier_ghz=5, **panel, **powers)
    assert not compiled
    assert len({round(own.fit.dimensions) for own in swept.deployments}) > 1
    assert not any("compiled" in note for note in swept.notes)
    figure = "throughput_mbps" if "traffic_mbps" in service else "rate"
    assert_allclose(only(swept.rows, spacing_m=250, height_m=15)[figure], alone.rows[figure], 1e-5)
    assert len(jaxsum.plot_network(swept).axes[0].lines) == (12 if "traffic_mbps" in service else 2)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "service", [{}, {"uplink": True}, {"traffic_mbps": [5, 20], "most_active": 4}], ids=str
)
def test_a_cluster_writes_the_rows_of_a_local_run(service, tmp_path):
    flags = SMALL | service | {"spacing_m": [150, 250], "alpha": 0.6, "chunk_size": 2}
    local = jaxsum.network(**flags)
    # Workers in this process get their jobs pickled too, and need not compile again.
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, n_workers=1, **loopback) as client:
        found = jaxsum.network(cluster=client, out=tmp_path, **flags)
    assert "Dask worker" in found.device
    assert found.rows.equals(local.rows)
    pd.testing.assert_frame_equal(found.overview.to_pandas(), local.overview.to_pandas())


def test_the_functions_take_a_spacing_and_a_carrier_as_data(compiled):
    def gains(spacing_m, carrier_ghz):
        layout = tr38901.hex_layout("umi", 0, spacing_m)
        users = tr38901.drop(jax.random.key(0), layout, 12)
        return tr38901.gains(layout, users, carrier_ghz=carrier_ghz)

    first = gains(200, 3.5)
    compiled.clear()
    second = gains(300, 28)
    assert not compiled
    assert np.median(second / first) < 0.02
    assert np.isnan(jax.jit(lambda ghz: gains(200, ghz))(np.float32(200))).all()


def test_several_powers_are_a_column_and_an_axis():
    result = jaxsum.network(tx_dbm="20:40:10", **SMALL)
    assert_allclose(np.ptp(np.subtract(result.rows["snr_db"], result.rows["tx_dbm"])), 0, atol=1e-9)
    assert jaxsum.plot_network(result).axes[0].lines[0].get_xdata().tolist() == [20, 30, 40]


def test_flags_overrule_a_sheets_tilts():
    sheet = pd.DataFrame({"x": [0, 400, 0], "y": [0, 0, 300], "azimuth": 90, "tilt": 2})
    flags = {"users": 12, "drops": 3, "keep_rows": True}
    swept = jaxsum.network(sites=sheet, tilt_deg=[2, 9], **flags)
    assert any("takes the place of the sheet's" in note for note in swept.notes)
    assert_allclose(
        only(swept.rows, tilt_deg=9).rate,
        jaxsum.network(sites=sheet.assign(tilt=9), **flags).rows["rate"],
        1e-4,
    )


@pytest.mark.exhaustive
def test_arrays_are_looped_over_and_say_so():
    result = jaxsum.network(array="2x1x2,2x2x2", max_users=2, alpha=0.6, **SMALL)
    small, large = only(result.overview, figure="mean cell").to_dict("records")
    assert (small["array"], small["ports"], large["ports"]) == ("2x1x2", 2, 4)
    assert large["rate"] > small["rate"]
    assert any("2 of them were looped over" in note for note in result.notes)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"spacing_m": "200,x"}, "--spacing-m cannot read"),
        ({"spacing_m": [200, 5]}, "leave no room"),
        ({"carrier_ghz": "3.5,3500"}, "the carrier must lie"),
        ({"tilt_deg": [12, 102]}, "tilt_deg"),
        ({"load": [0.5, 0.5]}, "different ones to sweep"),
        ({"spacing_m": "100:1000:1", "tilt_deg": "0:9:1"}, "past the limit"),
        ({"height_m": "10,15", "tune": "tilt"}, "one value of each"),
        (
            {"sites": pd.DataFrame({"x": [0], "y": 0}), "rings": None, "spacing_m": "200,300"},
            "cannot move",
        ),
    ],
)
def test_mistakes_change_no_file(flags, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        jaxsum.network(out=tmp_path / "parts", **SMALL | flags)
    assert not [*tmp_path.iterdir()]


def test_a_sweep_of_single_cells_takes_one_spacing():
    with pytest.raises(ValueError, match="--spacing-m takes one value here"):
        jaxsum.sweep(scenario="uma", spacing_m=[200, 300])
