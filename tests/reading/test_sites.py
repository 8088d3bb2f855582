"""Site sheets as operators export them. The files' values are invented."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxsum._reading.patterns import read_pattern
from jaxsum._reading.sites import carriers, names, read_sites
from jaxsum._reading.sites.geography import Frame
from jaxsum._reading.sites.options import SheetOptions

from cases import DATA

SITES = DATA / "sites"
NINE = pd.read_csv(SITES / "nine_cells.csv")


def read(source, **keywords):
    return read_sites(
        SITES / f"{source}.csv" if isinstance(source, str) else source,
        SheetOptions.of_sites(keywords),
    )


def assert_is_the_nine(sites, atol=1e-6):
    assert_allclose(sites.metres, read("nine_cells").metres, atol=atol)
    assert sites.columns["azimuth_deg"].tolist() == NINE.AZIMUTH.tolist()


@pytest.mark.parametrize(
    ("name", "keywords", "values"),
    [
        ("prefixed_names", {}, {"carrier_mhz": 1800}),
        ("split_tilt", {}, {"tilt_deg": 3}),
        ("xy_degrees", {}, {}),
        ("gps_jitter", {}, {}),
        ("mostly_text", {}, {}),
        ("height_agl", {}, {"height_m": 25}),
        ("unknown_azimuth", {"site_columns": "azimuth=angle"}, {}),
        ("null_island", {"skip_bad_rows": True}, {}),
        ("two_carriers", {"keep": "earfcn=1300"}, {"carrier_mhz": 1815}),
        ("two_carriers", {"keep": {"CELL": "*-6300"}}, {"carrier_mhz": 806}),
    ],
)
def test_the_same_nine_cells(name, keywords, values):
    assert_is_the_nine(sites := read(name, **keywords))
    assert len(sites.notes) <= 2
    for column, value in values.items():
        assert_allclose(sites.columns[column], value)


@pytest.mark.parametrize(
    ("name", "message", "mend", "rows"),
    [
        ("unknown_azimuth", "line 3.*azimuth=angle", {"site_columns": "azimuth=angle"}, 9),
        ("null_island", "line 11.*--skip-bad-rows", {"skip_bad_rows": True}, 9),
        ("text_height", "line 9.*--missing", {"missing": "tunnel"}, 9),
        ("zero_height", "line 9.*--skip-bad-rows", {"skip_bad_rows": True}, 8),
        ("blank_azimuth", "line 9.*--omni", {"omni": True}, 9),
        ("blank_azimuth", "line 9.*--skip-bad-rows", {"skip_bad_rows": True}, 8),
    ],
)
def test_a_doubt_names_its_line_and_a_mend_that_works(name, message, mend, rows):
    with pytest.raises(ValueError, match=message):
        read(name)
    assert len((sites := read(name, **mend)).metres) == rows
    assert ("left out 1 bad row" in sites.notes[-1]) == ("skip_bad_rows" in mend)


@pytest.mark.parametrize(
    ("sheet", "keywords", "message"),
    [
        (pd.concat([NINE, NINE[:1]]), {}, "place, azimuth and carrier of"),
        (pd.concat([NINE, NINE[:1].assign(LATITUDE=48.4)]), {}, "121 km from all others"),
        (NINE.set_axis(["x", "y", "az", "height"], axis=1), {}, "longitude=1,latitude=2"),
        (NINE.assign(operator=[*"aaabbbccc"]), {}, "several operators"),
        (NINE.assign(mcc=228, net=[1, 2, 3] * 3), {}, "--keep net=1"),
        (NINE.assign(radio=["GSM", "LTE", "UMTS"] * 3), {}, "--keep radio=GSM"),
        (NINE.assign(Technology=["", "4G", "5G NSA"] * 3), {}, "several technologies"),
        (NINE.assign(carrier=[1, 2, 3] * 3), {}, "frequency=none"),
        (NINE.assign(bearing=NINE.AZIMUTH + 5), {}, "may be the azimuth"),
        (NINE, {"keep": "height=30"}, "no row meets"),
        ("unknown_azimuth", {"skip_bad_rows": True}, "azimuth=angle"),
    ],
)
def test_nothing_is_guessed(sheet, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(sheet, **keywords)


@pytest.mark.parametrize("values", [["4G", "2G/4G", "LTE, NR"], ["AIR6488", "RRU 5G", "Energy 2"]])
def test_cells_with_a_technology_in_common_are_one_network(values):
    assert_is_the_nine(read(NINE.assign(radio=values * 3)))


@pytest.mark.parametrize(
    ("heading", "value", "column", "wanted"),
    [
        ("TX Power (W)", 20, "power_dbm", 43.0103),
        ("pwr_dBW", 13, "power_dbm", 43),
        ("DLEARFCN", 3050, "carrier_mhz", 2650),
        ("NR-ARFCN", 636666, "carrier_mhz", 3549.99),
        ("Band", "n78", "carrier_mhz", 3550),
        ("Frequency", 2.6, "carrier_mhz", 2600),
        ("Antenna Downtilt [°]", 6, "tilt_deg", 6),
        ("ANT_HEIGHT_FT", 100, "height_m", 30.48),
    ],
)
def test_names_and_units(heading, value, column, wanted):
    sheet = NINE.drop(columns="HEIGHT").assign(**{heading: value})
    assert_allclose(read(sheet).columns[column], wanted, 1e-5)


@pytest.mark.parametrize(
    ("header", "roles"),
    [
        (
            "CELLNAME,DLEARFCN,AZIMUTH,HEIGHT,M_TILT,E_TILT,Lat_Site,Lon_Site,EnodebName",
            "cell earfcn azimuth height mechanical-tilt electrical-tilt latitude longitude site",
        ),
        ("Cellname,ARFCN,Latitude,Longitude,Frequency", "cell arfcn latitude longitude frequency"),
        ("SITE_X,SITE_Y,AZIMUTH,BEAMWIDTH,BAND,PMAX", "x y azimuth beamwidth band power"),
        ("Cell ID,Altitude,PCI,REFERENCESIGNALPWR,EIRP,max", "cell"),
    ],
)
def test_headers_of_public_sheets(header, roles):
    found = {x[0].column: role for role, x in names.claims(header.split(",")).items()}
    assert found == dict(enumerate(roles.split()))


def test_the_rasters_of_channel_numbers_join_up():
    assert [carriers.from_nr_arfcn(x) for x in (599_999, 600_000)] == pytest.approx([2999.995, 3e3])
    assert [carriers.from_earfcn(x) for x in (0, 599, 9435, 30_000)] == [2110, 2169.9, 780.5, None]


def test_sheets_as_spreadsheets_save_them(tmp_path):
    lines = NINE.to_csv(sep=";", decimal=",", index=False).splitlines()
    text = "\r\n".join(["Site list;;;", lines[0], "deg;deg;deg;m", *lines[1:], ";;;"])
    (tmp_path / "a.csv").write_text(text, "utf-8-sig")
    assert_is_the_nine(read(tmp_path / "a.csv"))
    NINE.to_excel(tmp_path / "a.xlsx", index=False, startrow=2)
    assert_is_the_nine(read(tmp_path / "a.xlsx"))
    (tmp_path / "feet.csv").write_text(text.replace("deg;m", "deg;ft"))
    assert_allclose(read(tmp_path / "feet.csv").columns["height_m"], 25 * 0.3048)


def test_geojson(tmp_path):
    features = [
        {
            "geometry": {"type": "Point", "coordinates": [x, y]},
            "properties": {"az": z, "name": "007"},
        }
        for x, y, z, _ in NINE.itertuples(index=False)
    ]
    (tmp_path / "a.json").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    assert_is_the_nine(sites := read(tmp_path / "a.json"))
    assert sites.columns["cell_name"][0] == "007"


@given(st.floats(-180, 180), st.floats(-70, 70), st.floats(0, 6.28))
def test_metres_are_those_of_the_great_circle(longitude, latitude, bearing):
    places = np.array([[0, 0], [np.sin(bearing), np.cos(bearing)]]) * 0.05 + [longitude, latitude]
    places[:, 0] = (places[:, 0] + 180) % 360 - 180
    metres = (frame := Frame.around(places, True)).metres(places)
    (east, north), (a, b) = np.deg2rad(np.diff(places, axis=0)[0]), np.deg2rad(places[:, 1])
    chord = np.sin(north / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(east / 2) ** 2
    assert_allclose(
        np.linalg.norm(np.diff(metres, axis=0)), 2 * 6371e3 * np.arcsin(chord**0.5), 1e-4
    )
    assert_allclose(frame.columns(metres)["latitude"], places[:, 1], atol=1e-7)


def test_pattern_files(tmp_path):
    plane = "\n".join(f"{x}.0\t{abs((x - 4 + 180) % 360 - 180) / 6:.2f}" for x in range(360))
    text = f"NAME a\nGAIN 15\nTILT ELECTRICAL\nHORIZONTAL 360\n{plane}\nVERTICAL 360\n{plane}\n"
    (tmp_path / "a.msi").write_text(text)
    pattern = read_pattern(tmp_path / "a.msi")
    assert (pattern.gain_dbi, pattern.tilt_deg, pattern.vertical_db[10]) == (17.15, 4, 1)
    for damaged, message in (
        (text[: text.rindex("280.0")], "cut off"),
        (text.replace("GAIN", "#"), "GAIN 17.5"),
    ):
        (tmp_path / "a.msi").write_text(damaged)
        with pytest.raises(ValueError, match=message):
            read_pattern(tmp_path / "a.msi")


@pytest.mark.parametrize("remark", [{"carrier": "Acme"}, {"band": "mid"}, {"pwr": "mains"}])
def test_a_column_of_remarks_is_no_quantity(remark):
    with pytest.warns(UserWarning, match="unused"):
        assert_is_the_nine(read(NINE.assign(**remark)))
