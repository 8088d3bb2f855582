"""A file as people save it gives the same result as a clean one, or says what is wrong."""

import io
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsum
from jaxsum._reading import limits

CLEAN = "user_1,user_2,user_3\n101.5,99.25,120\n88,,131.75\n140,77.5,90\n"
BODY = CLEAN.split("\n", 1)[1]
GAINS = 10 ** (-np.array([[101.5, 99.25, 120], [88, np.inf, 131.75], [140, 77.5, 90]]) / 10)
MEASURED = "\ufeffCoord.,Distance (m),P_rx (dBm),PL (dB),Comments\r\n" + "".join(
    f"A-{i},28.5,{power},{loss},\r\n"
    for i, (power, loss) in enumerate([("NP", 110), (-90, 100), (-80, -60), (-70, 80), (-60, 70)])
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "input.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jaxsum.read_gains(path, **{"values": "path-loss-db"} | options)

    return read


def labelled(header, labels):
    return header + "".join(f"{x},{row}\n" for x, row in zip(labels, BODY.split(), strict=True))


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Dämpfung\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "  " + CLEAN.replace(",,", ",nan,").replace(",", "   "),
    "spaces and decimal commas": BODY.replace(",,", ",NaN,").replace(",", " ").replace(".", ","),
    "title": "Path loss at 3.5 GHz, campaign 2\n\n" + CLEAN,
    "pairs above the header": "Frequency,3.5\nHeight,25\n" + CLEAN,
    "comments": '# a 5" dish, 1, 2\n' + CLEAN + "# the end\n",
    "commented header": "# " + CLEAN,
    "row of units": CLEAN.replace("\n", "\ndB,dB,dB\n", 1),
    "no header": BODY,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "delimiters alone": CLEAN + ",,\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "padding and case": CLEAN.replace(",", " , ").upper(),
    "quotes": "".join(f'"{row}"\n'.replace(",", '","') for row in CLEAN.split()),
    "infinite loss": CLEAN.replace(",,", ",Inf,"),
    "pandas": labelled(",0,1,2\n", range(3)),
    "pandas without index": "0,1,2\n" + BODY,
    "named index and numbered users": labelled("scenario,1,2,3\n", range(3)),
    "r's data frame": "X1,X2,X3\n" + BODY,
    "r": labelled("V1,V2,V3\n", ['"1"', '"2"', '"3"']),
    "labels": labelled("site,a,b,c\n", ["Köln", '"two\nlines"', "#3"]),
    "labels without a header": labelled("", "xyz"),
    "named index": labelled("drop,a,b,c\n", [7, 3, 9]),
    "remarks": "a,b,c,Remarks\n" + BODY.replace("\n", ",wet\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_same_table(read, form):
    assert_allclose(read(FORMS[form]), GAINS, 1e-14)


@pytest.mark.parametrize(
    ("values", "text", "gains"),
    [
        ("gain", "2,0,0.5", [2, 0, 0.5]),
        ("gain-db", "−100,-inf,-70", [1e-10, 0, 1e-7]),
        ("power-dbm", "-100,,-70", [1e-10, 0, 1e-7]),
        ("distance-m", '500,inf,"2,000.0"', [16, 0, 1 / 16]),
        ("distance-km", "0.5,nan,2", [16, 0, 1 / 16]),
        (None, "PL 1 (dB),PL 2 (dB)\n10,20", [0.1, 0.01]),
        (None, "d1_km,d2_km\n0.5,2", [16, 1 / 16]),
    ],
)
def test_units(read, values, text, gains):
    assert_allclose(read(text, values=values), [gains], 1e-14)


@pytest.mark.parametrize(
    ("text", "options", "message", "mend", "shape"),
    [
        (CLEAN, {"values": None}, "does not say what its numbers are.*--values", {}, (3, 3)),
        (labelled("", range(3)), {}, "column 1: it counts up", {"label_column": 1}, (3, 3)),
        ("x,y,u1\n" + BODY, {}, r"\('x'\).*--user-columns 3:3", {"user_columns": "u*"}, (3, 1)),
        ("u1,u2,best\n" + BODY, {}, "named unlike", {"user_columns": "all"}, (3, 3)),
        ("0,1,2\n" + BODY, {"values": "gain"}, "--header or --no", {"header": False}, (4, 3)),
        ("101,5\n99,25\n" * 2 + "9\n", {}, "decimal comma", {"decimal": ","}, (5, 1)),
        ("1,250;950\n", {"values": "distance-m"}, "thousands", {"decimal": ","}, (1, 2)),
        (CLEAN + "100,90\n", {}, "line 5: only 2 of 3.*--ragged", {"ragged": True}, (4, 3)),
        ("NP,NP,NP\n" + BODY, {}, "line 1, column 1.*--missing NP", {"missing": "NP"}, (4, 3)),
        (CLEAN + "999,90,90\n", {}, "line 5.*--missing 999", {"missing": 999}, (4, 3)),
        (CLEAN + "0,90,90\n", {}, "0 dB stands among positive", {"missing": 0}, (4, 3)),
        ("#DIV/0!,90,90\n" + BODY, {}, "line 1.*#DIV/0!", {"missing": "#DIV/0!"}, (4, 3)),
        (labelled("", ["a", "b", "Total"]), {}, "line 3.*summary", {"label_column": 1}, (3, 3)),
        ("-101.5,-90\n", {}, "--values gain-db", {"values": "gain-db"}, (1, 2)),
        (CLEAN, {"values": "gain-db"}, "--values path-loss-db", {}, (3, 3)),
        ("d1 (km),d2 (km)\n5,7\n", {}, "name says distance-km", {"values": None}, (1, 2)),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(read, text, options, message, mend, shape):
    with pytest.raises(ValueError, match=message):
        read(text, **options)
    assert read(text, **(options | mend if mend else {})).shape == shape


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows of numbers"),
        (CLEAN + "1,2,3,4\n", "line 5: 4 cells stand where 3"),
        ('name,a,b\n"open,90,90\nnext,80,80\n', "line 2 opens a quotation mark"),
        (b"\x1f\x8b\x08", "cut off"),
        (b"\x80\x04\x95", "pickle"),
        (b"\x89PNG\0\0\0\0\0\0", "neither text nor"),
        ("90," * 4096 + "90", "4,097 users, past the limit"),
        (CLEAN + "9" * (2 * limits.LINE_CHARACTERS), "line 5 is longer than the limit"),
    ],
    ids=lambda x: str(x)[:12],
)
def test_refusals(read, text, message):
    with pytest.raises(ValueError, match=f"input.csv.*{message}"):
        read(text)


def test_measured_files_with_one_user_a_row(read):
    text = MEASURED + ",,,,\r\n"
    power = {"values": None, "column": "p_rx (DBM)", "users": 2}
    with pytest.raises(ValueError, match=r"line 2, column 3 .*'NP'.*--missing NP"):
        read(text, **power)
    assert_allclose(read(text, missing="NP", **power), [[0, 1e-9], [1e-8, 1e-7], [1e-6, 0]])
    loss = power | {"column": "PL (dB)", "users": 5}
    with pytest.raises(ValueError, match=r"line 4, .*-60 dB stands among positive.*--missing -60"):
        read(text, **loss)
    assert_allclose(read(text, missing=-60, **loss), [[1e-11, 1e-10, 0, 1e-8, 1e-7]])


@pytest.mark.parametrize("fault", ["oops", "-5"])
def test_lines_are_counted_across_blocks(read, fault):
    with pytest.raises(ValueError, match=f"line 150003, column 2.*{fault}"):
        read("a,b\n\n" + "100.25,99.5\n" * 150_000 + f"90,{fault}\n")


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    assert_allclose(jaxsum.read_gains("-", values="path-loss-db"), GAINS, 1e-14)


@given(
    st.lists(st.lists(st.floats(41, 200), min_size=3, max_size=3), min_size=1, max_size=4),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", ".")]),
    st.sampled_from(["{!r}", "{:.17e}"]),
)
def test_numbers_survive_any_dialect(tmp_path_factory, losses, dialect, form):
    rows = (dialect[0].join(form.format(x).replace(".", dialect[1]) for x in row) for row in losses)
    path = tmp_path_factory.mktemp("dialect") / "input.txt"
    path.write_text("\n".join(rows))
    found = jaxsum.read_gains(path, values="path-loss-db", user_columns="all", missing="none")
    assert_allclose(found, 10 ** (-np.array(losses) / 10), 1e-13)
