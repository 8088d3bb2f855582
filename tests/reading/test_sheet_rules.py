"""The rules by which a sheet is read. Above all, each piece of advice is tested by following it."""

import json
import re
import shlex
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxsum._reading.sites import carriers, read_sites, read_user_places
from jaxsum._reading.sites.options import SheetOptions

from cases import DATA

SHEETS = DATA / "sheets"
PLAIN = pd.read_csv(SHEETS / "plain.csv")
SWITCHES = ("skip_bad_rows", "omni")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read(source, **keywords):
    source = SHEETS / source if isinstance(source, str) else source
    if "of_users" not in keywords:
        return read_sites(source, SheetOptions.of_sites(keywords))
    return read_user_places(source, SheetOptions.of_places(keywords), read(PLAIN).frame)


def first_flag(message):
    """The keyword and the value of a message's first flag, as a shell would pass them."""
    flag, rest = re.search(r"--([a-z-]+)(.*)", message).groups()
    name = flag.replace("-", "_")
    return name, name in SWITCHES or shlex.split(re.match(r" ('[^']*'|\S+)", rest)[1])[0]


def following_the_advice(source, **keywords):
    """What is read once every error and warning is followed, and how many there were."""
    for count in range(4):
        try:
            return read(source, **keywords), count
        except (ValueError, UserWarning) as advice:
            name, value = first_flag(str(advice))
        is_repeated = name in ("site_columns", "placement_columns", "missing", "keep")
        keywords[name] = [*keywords.get(name, ()), value] if is_repeated else value
    raise AssertionError(f"the advice leads nowhere: {keywords}")


def assert_same(found, clean):
    assert_allclose(found.metres, clean.metres, atol=0.5)
    usual = {"height_m": 25, "power_dbm": 43}
    for name in ("azimuth_deg", "height_m", "tilt_deg", "power_dbm", "carrier_mhz"):
        ours, theirs = (x.columns.get(name, np.full(len(x.metres), np.nan)) for x in (found, clean))
        filled = (np.nan_to_num(x, nan=usual.get(name, -1)) for x in (ours, theirs))
        assert_allclose(*filled, atol=0.02, err_msg=name)


def one_row(column, value, row=5):
    return PLAIN.assign(**{column: [value if k == row else x for k, x in enumerate(PLAIN[column])]})


def sheet(name):
    return pd.read_csv(SHEETS / name)


BUT_ONE, BARE = PLAIN.drop(index=5), PLAIN.drop(columns=["height", "tilt"])
MERCATOR = {"x": 111_195 * PLAIN.lon, "y": 111_195 * PLAIN.lat / np.cos(np.deg2rad(48.2))}
ADVISED = {
    "a height of 0": ("zero_height.csv", "zero_height_mended.csv"),
    "a word for a height": (one_row("height", "roof top"), PLAIN),
    "an empty height": (one_row("height", ""), PLAIN),
    "altitudes": ("altitude_as_height.csv", PLAIN),
    "low altitudes": (PLAIN.assign(height=200 + np.arange(57)), PLAIN),
    "an empty azimuth": (one_row("azimuth", ""), one_row("azimuth", "omni")),
    "a wild azimuth": (one_row("azimuth", 999), BUT_ONE),
    "no place": (one_row("lat", ""), BUT_ONE),
    "a stray site": (one_row("lat", 49.9), BUT_ONE),
    "a repeated cell": (pd.concat([PLAIN, PLAIN[:1]]), PLAIN),
    "an unknown azimuth": (PLAIN.rename(columns={"azimuth": "angle"}), PLAIN),
    "two azimuths": (PLAIN.assign(bearing=PLAIN.azimuth + 5), PLAIN),
    "degrees as x and y": (PLAIN.rename(columns={"lon": "x", "lat": "y"}), PLAIN),
    "stretched metres": (PLAIN.assign(**MERCATOR), PLAIN),
    "a measurement's place": ("cell_x_and_x.csv", sheet("cell_x_and_x.csv").iloc[:, :5]),
    "too much latitude": (pd.concat([PLAIN, PLAIN[:9].assign(lat=PLAIN.lat + 9)]), PLAIN),
    "two operators": ("two_operators_band.csv", sheet("two_operators_band.csv")[:57]),
    "two technologies": ("tech_band.csv", sheet("tech_band.csv")[:9]),
    "technologies in the band": (sheet("tech_band.csv").iloc[:, 1:], sheet("tech_band.csv")[:9]),
    "overlapping carriers": ("near_channels.csv", "same_channel.csv"),
    "an NR-ARFCN": (PLAIN.assign(Carrier=636666), PLAIN.assign(freq_mhz=3549.99)),
    "an EARFCN": (PLAIN.assign(Frequency=6300), PLAIN.assign(freq_mhz=806)),
    "a count of carriers": (PLAIN.assign(carrier=[1, 2, 3] * 19), PLAIN),
    "an uplink EARFCN": (PLAIN.assign(earfcn=132322), PLAIN),
    "hundreds of MHz": (PLAIN.assign(Band="L21"), PLAIN.assign(Band="L2100")),
    "watts": ("watts.csv", sheet("watts.csv").rename(columns={"TX_PWR": "power (W)"})),
    "a few watts": (PLAIN.assign(power=20), PLAIN.assign(power_dbm=43.01)),
    "tilts that count up": ("negative_tilt.csv", PLAIN),
    "tilts in tenths": (PLAIN.assign(tilt=80), PLAIN),
    "a hidden height": (BARE.assign(AntennenHoehe=30), BARE.assign(height=30)),
    "a hidden tilt": (BARE.assign(tilt_planned=3), BARE.assign(tilt=3)),
    "a hidden part of a tilt": (BARE.assign(mtilt=2, RET_value=3), BARE.assign(tilt=5)),
    "a hidden power": (PLAIN.assign(P_conducted_dBm=46), PLAIN.assign(power=46)),
    "a hidden status": (PLAIN.assign(Status=["on air"] * 5 + ["planned"] + ["up"] * 51), BUT_ONE),
    "all out of service": (PLAIN.assign(active="no"), PLAIN),
}


@pytest.mark.parametrize("fault", ADVISED)
def test_following_the_advice_gives_the_clean_sheet(fault):
    faulty, clean = ADVISED[fault]
    found, pieces_of_advice = following_the_advice(faulty)
    assert pieces_of_advice > 0
    assert_same(found, read(clean))


def test_the_advice_for_a_file_of_places_names_its_own_flag():
    (metres, weights, _), count = following_the_advice("grid_xyz.csv", of_users=True)
    clean = read("grid_pop.csv", of_users=True)
    assert count == 2
    assert_allclose(metres, clean[0])
    assert (
        weights.tolist()
        == clean[1].tolist()
        == read("grid_pop_2020.csv", of_users=True)[1].tolist()
    )
    assert following_the_advice("grid_nodata.csv", of_users=True)[0][1].tolist() == [*clean[1][1:]]


def test_a_sector_pattern_needs_an_azimuth(tmp_path):
    cut = "\n".join(f"{x} {abs((x + 180) % 360 - 180) / 6}" for x in range(360))
    (tmp_path / "a.msi").write_text(f"GAIN 17 dBi\nHORIZONTAL 360\n{cut}\nVERTICAL 360\n{cut}")
    found, count = following_the_advice("omni.csv", patterns=tmp_path / "a.msi")
    assert (count, "azimuth_deg" in found.columns) == (1, False)


def test_a_mark_belongs_to_the_columns_that_need_it():
    with pytest.warns(UserWarning, match="took 0 as a value"):
        assert_same(read("zero_height.csv", missing="0"), read("zero_height_mended.csv"))
    with pytest.warns(UserWarning, match="took 0 as not given"):
        assert np.isnan(read(one_row("tilt", 0), missing="0").columns["tilt_deg"][5])
    known = read("etilt.csv", missing="NA").columns
    assert np.fmax(known["tilt_deg"], known["added_tilt_deg"]).tolist() == [4, 6, 2]


def test_a_column_that_resembles_a_role_is_never_cut_from_the_note():
    wide = BARE.assign(**dict.fromkeys("abcdefgi", "text"), EIRP=60)
    with pytest.warns(UserWarning, match="neither its EIRP"):
        assert "Unused: 'EIRP'" in read(wide).notes[-1]


@pytest.mark.parametrize(
    ("name", "keywords", "rows", "values"),
    [
        ("no_header.csv", {"site_columns": "latitude=2,longitude=3"}, 7, {}),
        ("hbw.csv", {}, 3, {"is_omni": True}),
        ("planner_export.txt", {}, 54, {"added_tilt_deg": 8, "carrier_mhz": 800}),
        ("dms.csv", {"keep": "lat=48.199:48.201"}, 5, {}),
        ("height_with_unit.csv", {"keep": "Antenna ht=10:20"}, 30, {"height_m": 18}),
        ("band_in_mhz.csv", {"keep": "5=2589.8"}, 12, {"carrier_mhz": 2589.8}),
        (PLAIN.assign(site=["007", "7", "7.0"] * 19), {"keep": "site=007"}, 19, {"azimuth_deg": 0}),
        (PLAIN.assign(site=["007", "7", "7.0"] * 19), {"keep": "site=7"}, 38, {}),
        (PLAIN.assign(operator=["A", "B", "B"] * 19, band=[3, 7, 7] * 19), {}, 57, {}),
    ],
)
def test_what_reads_without_a_word(name, keywords, rows, values):
    sites = read(name, **keywords)
    assert len(sites.metres) == rows
    for column, value in values.items():
        assert_allclose(sites.columns[column], value)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_elevation_is_a_tilt_that_points_down(sign):
    with pytest.warns(UserWarning, match="counts the other way"):
        assert_same(read(BARE.assign(cell_el_deg=3 * sign)), read(BARE.assign(tilt=3)))


def test_a_name_may_start_like_a_comment_and_a_row_may_be_commented_out(tmp_path):
    (tmp_path / "a.csv").write_text("site,x,y\nS1,0,0\n# S2,500,0\nS3,250,430\n")
    with pytest.warns(UserWarning, match="as data"):
        assert len(read("hash_names.csv").metres) == 5
    with pytest.warns(UserWarning, match="as a comment"):
        assert len(read(tmp_path / "a.csv").metres) == 2


def test_a_district_of_bad_rows_is_refused():
    with pytest.raises(ValueError, match="only rows that were left out"):
        read(one_row("height", 0), skip_bad_rows=True, tune_only="height=0")


@pytest.mark.parametrize(
    ("text", "mhz"),
    [
        *[("53", 2489.25), ("B72", 463.5), ("76", 1429.5), ("85", 737), ("n90", 2593)],
        *[("n96", 6525), ("n104", 6775), ("n105", 632), ("n259", 41_500), ("4G 2.6 GHz", 2600)],
        *[("B3 (1800)", 1842.5), ("n78 - 100MHz", 3550), ("800/900", None), ("1800+2100", None)],
    ],
)
def test_bands(text, mhz):
    assert carriers.from_band(text) == mhz


def distances(sites):
    return np.linalg.norm(sites.metres - np.roll(sites.metres, 1, 0), axis=1)


def test_a_geometry_is_the_true_place():
    true = distances(read("metres_32618.geojson"))
    assert_allclose(distances(read("feet_2263.geojson")), true, 1e-4)
    assert_allclose(distances(read("merc_102100.geojson")), true, 0.01)
    assert_allclose(read("stale_xy.geojson").places[0], [8.12, 47.31])


@pytest.mark.parametrize("code", [32618, 31468])
def test_a_grid_in_metres_reads_the_same_without_pyproj(tmp_path, monkeypatch, code):
    whole = json.loads((SHEETS / "metres_32618.geojson").read_text().replace("32618", str(code)))
    for feature in whole["features"] if code == 31468 else ():
        feature["geometry"]["coordinates"][0] += 3_900_000
    (path := tmp_path / "a.geojson").write_text(json.dumps(whole))
    checked = read(path)
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert read(path).places.tolist() == checked.places.tolist()
    assert len(caught) == (code == 31468)
    for name in ("feet_2263.geojson", "merc_102100.geojson"):
        with pytest.raises(ModuleNotFoundError, match="extra 'files'"):
            read(name)


@pytest.mark.parametrize(
    ("names", "questions"), [(("P0 (dBm)", "Compensation"), 0), (("p0NominalPUSCH", "alpha"), 2)]
)
def test_the_uplink_reads_a_sheets_power_control(names, questions):
    own = PLAIN.assign(**dict(zip(names, (-96, 0.7), strict=True)))
    found, count = following_the_advice(own, uplink=True)
    assert count == questions
    assert ({*found.columns["p0_dbm"]}, {*found.columns["compensation"]}) == ({-96}, {0.7})
    assert not {"p0_dbm", "compensation", "alpha"} & read(own.assign(power=46)).columns.keys()
    with pytest.raises(ValueError, match="no effect without --uplink"):
        read(own, site_columns=f"p0={names[0]}")
