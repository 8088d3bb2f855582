"""`network` on a sheet of sites: its users, its carriers, a city, and what it gives back."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import Delaunay, KDTree

import jaxsum
from jaxsum import cellular, tr38901

from cases import DATA

SITES, KEY = DATA / "sites", jax.random.key(0)
NINE = pd.read_csv(SITES / "nine_cells.csv")
QUICK = {"users": 36, "drops": 4, "alpha": 0.6, "keep_rows": True}
SCATTERED = np.random.default_rng(0).uniform(0, 12_000, (50, 2))


@pytest.mark.parametrize("placement", ["sites", "even"])
def test_users_cover_the_whole_area(placement):
    layout = tr38901.site_layout(*SCATTERED.T, placement=placement)
    places = np.asarray(tr38901.drop(KEY, layout, 20_000).place_m)
    distance, nearest = KDTree(SCATTERED).query(places)
    assert np.mean(distance < 34.9) < 0.002  # Only between two sites that all but touch.
    probes = np.random.default_rng(1).uniform(2000, 10_000, (300, 2))
    probes = probes[Delaunay(SCATTERED).find_simplex(probes - 900) >= 0]
    around = KDTree(places).query_ball_point(probes, 600, return_length=True)
    assert around.min() > 30
    if placement == "sites":
        assert_allclose(np.bincount(nearest), 400, 0.03)
    else:
        assert around.std() < 1.3 * around.mean() ** 0.5


@pytest.mark.exhaustive
def test_each_carrier_is_a_network_of_its_own(tmp_path):
    sheet = SITES / "two_carriers.csv"
    files = {"out": tmp_path / "rows.csv", "map_out": tmp_path / "map.geojson"}
    both = jaxsum.network(sites=sheet, cells_out=tmp_path / "cells.geojson", **files, **QUICK)
    rows = pd.read_csv(files["out"])
    for mhz in (806, 1815):
        alone = jaxsum.network(sites=NINE, carrier_ghz=mhz / 1000, **QUICK).rows
        assert_allclose(rows.rate[rows.carrier_mhz == mhz], alone["rate"], 1e-6)
    assert_allclose(both.overview["rate"][-1].as_py(), rows.rate.sum() / 4, 1e-6)
    own = pd.read_csv(sheet).set_index("CELL").loc[rows.cell_name]
    assert rows.cell_latitude.tolist() == own.LATITUDE.tolist()
    (first, *_), cells = (
        json.loads((tmp_path / f"{x}.geojson").read_text())["features"] for x in ("map", "cells")
    )
    assert first["geometry"]["coordinates"] == [rows.longitude[0], rows.latitude[0]]
    assert {x["properties"]["cell_name"] for x in cells} == {*pd.read_csv(sheet).CELL}
    assert len(jaxsum.plot_network(both).axes) == 6

    jaxsum.network(sites=sheet, out=tmp_path / "parts", **QUICK)
    assert "already done" in jaxsum.network(sites=sheet, out=tmp_path / "parts", **QUICK).notes[-1]
    assert_allclose(pd.read_parquet(tmp_path / "parts").rate.sum(), rows.rate.sum(), 1e-5)
    with pytest.raises(ValueError, match="holds other things"):
        jaxsum.network(sites=NINE, out=tmp_path / "parts", **QUICK)


@pytest.mark.exhaustive
def test_users_stand_at_given_places_by_their_weights():
    places = pd.DataFrame(
        {"lon": [8.121, 8.124, 9], "lat": [47.311, 47.312, 47], "users": [1, 3, 9]}
    )
    result = jaxsum.network(sites=NINE, placement=places, **QUICK)
    counts = result.rows.to_pandas().value_counts(["longitude", "latitude"]).to_dict()
    assert counts == {(8.124, 47.312): 108, (8.121, 47.311): 36}
    assert "Left out 1 " in " ".join(result.notes)


@pytest.mark.exhaustive
def test_a_pattern_gives_the_gain_that_its_file_lists(tmp_path):
    def plane(peak, slope):
        return "\n".join(f"{x} {slope * abs((x - peak + 180) % 360 - 180)}" for x in range(360))

    planes = f"HORIZONTAL 360\n{plane(10, 0.1)}\nVERTICAL 360\n{plane(4, 0.5)}"
    text = f"FREQUENCY 1800\nGAIN 17 dBi\n{planes}"
    (tmp_path / "A-1.msi").write_text(text)
    sheet = NINE.assign(**{"Antenna Model": ["a-1", "", ""] * 3, "mech tilt": 2})
    sheet["AZIMUTH"] = [10, "omni", 250] * 3
    result = jaxsum.network(sites=sheet, patterns=tmp_path, **QUICK)
    assert "A-1.msi has 17.0 dBi, at its FREQUENCY '1800'" in " ".join(result.notes)
    layout = result.drop()[0]
    users = tr38901.drop(KEY, layout, 36)
    own, sectors = (
        10 * np.log10(tr38901.gains(x, users)) for x in (layout, layout._replace(antennas=None))
    )
    east, north = np.transpose(users.place_m - layout.sites_m[:1])
    bearing = np.rad2deg(np.arctan2(east, north))
    below = np.rad2deg(np.arctan2(25 - users.height_m, np.hypot(east, north)))

    def off(azimuth):
        return abs((bearing - azimuth + 180) % 360 - 180)

    isotropic = sectors[0] - 8 + np.minimum(12 * (off(10) ** 2 + below**2) / 65**2, 30)
    is_ahead = (off(10) > 10) & (off(10) < 90)
    listed = 17 - 0.1 * off(20) - 0.5 * abs(below - 6)
    assert_allclose((own[0] - isotropic)[is_ahead], listed[is_ahead], atol=0.02)
    assert_allclose(own[1] - isotropic, 2.15 - 12 * (below / 65) ** 2, atol=0.02)
    assert_allclose(own[2], sectors[2], atol=1e-3)


@pytest.mark.exhaustive
def test_a_city_in_blocks_is_the_city_of_all_links_and_its_district_can_be_tuned():
    sheet, common = pd.DataFrame(SCATTERED, columns=["x", "y"]), {"drops": 1, "users": 600}
    result = jaxsum.network(sites=sheet, load=0.7, snr_db=141, **QUICK | common)
    (layout, users), rows = result.drop(), result.rows.to_pandas()
    links = cellular.links(layout, users, rows=8)
    assert (links.cell < 0).any()
    assert_allclose(cellular.downlink(links, 0.6, 141, load=0.7).rate, rows.rate, 1e-3)
    gains = jaxsum.cell_gains(tr38901.gains(layout, users, rows=8), 141, load=0.7)
    assert rows.cell.tolist() == gains.argmax(0).tolist()
    assert_allclose(rows[["x_m", "y_m"]], users.place_m, atol=0.01)
    packed = np.sort(gains)[:, -16:]
    rates = jaxsum.sum_rate(packed, 0.6, 141, scheme="cus")
    assert_allclose(result.summary["cell_rate"], rates, 1e-3)

    inner = ~result.summary["is_outer"].to_numpy()
    assert 60 < inner.sum() < 120
    cell, _, median, _ = result.overview["rate"].to_pylist()
    assert_allclose([cell, median], [rates[inner].mean(), rows.rate[~rows.is_outer].median()], 1e-3)

    only = np.repeat(abs(SCATTERED - 6000).max(1) < 2500, 3)
    tuning = jaxsum.tune_network(layout, 141, users=600, rows=8, only=only, steps=30)
    assert tuning.rates_after.shape[1] < 400
    assert tuning.gain > 3 * tuning.gain_stderr
    assert (tuning.layout.tilt_deg[~only] == 12).all()
    assert (tuning.snr_db[~only] == 141).all()


@pytest.mark.exhaustive
def test_tuned_settings_read_back_as_the_same_network(tmp_path):
    sheet = NINE.assign(name=[f"={k}" for k in range(9)], tilt=2, backoff_db=[0, 0, 4] * 3)
    common, out = (
        {"users": 36, "drops": 4, "keep_rows": True, "snr_db": 135},
        tmp_path / "tuned.csv",
    )
    result = jaxsum.network(
        sites=sheet, tune="tilt,power", tune_only="latitude=47.311:48", tuned_out=out, **common
    )
    tuning, settings = result.tuning, pd.read_csv(out)
    assert tuning.gain > 5 * tuning.gain_stderr
    floor = 1e-4 * tuning.rates_after.mean(1, keepdims=True)
    assert_allclose(
        tuning.after, np.exp(np.log(np.maximum(tuning.rates_after, floor)).mean()), 1e-4
    )
    assert settings.longitude.tolist() == NINE.LONGITUDE.tolist()
    assert (settings.tilt_deg == 2).tolist() == (NINE.LATITUDE < 47.311).tolist()
    assert settings.backoff_db[2] == 4
    again = jaxsum.network(sites=out, **common).rows
    assert again.select(["cell_name", "latitude"]).equals(
        result.rows.select(["cell_name", "latitude"])
    )
    assert_allclose(again["rate"], result.rows["rate"], 1e-3)
    assert [x.get_title() for x in jaxsum.plot_network(result).axes[1:3]] == [
        "Before tuning",
        "After tuning",
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"sites": SITES / "two_carriers.csv", "carrier_ghz": 2}, "2 carriers"),
        ({"sites": NINE.assign(power=43), "snr_db": 130}, "their own power"),
        ({"sites": NINE, "placement": "grid"}, "neither a file nor"),
        ({"sites": NINE, "placement": pd.DataFrame({"x": [1e3], "y": [2e3]})}, "as the sites have"),
        ({"sites": NINE, "tune_only": "height=25"}, "without --tune"),
        ({"sites": NINE, "cells_out": "cells.shp"}, ".geojson"),
        ({"sites": SITES / "blank_azimuth.csv", "omni": True, "array": "8x8x2"}, "omnidirectional"),
        ({"sites": pd.DataFrame({"x": 500 * np.arange(10_001), "y": 0})}, "30,003 cells"),
        ({"scenario": "uma", "omni": True}, "without --sites"),
        ({"scenario": "uma", "users": 10**6}, "links that are counted at once"),
    ],
)
def test_mistakes(flags, message):
    with pytest.raises(ValueError, match=message):
        jaxsum.network(**flags)
