"""Files as users have them read as the clean table, or raise. Never as another table."""

import gzip
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from openpyxl.worksheet.formula import ArrayFormula

import jaxsum
from jaxsum._reading import limits
from jaxsum._reading.options import read_options
from jaxsum._workflows.sources import open_source

from cases import DATA

NONE = np.inf
A = [[101.5, 110.2, 95.4], [99.1, 120.3, 104.6]]
B = [[101.5, 110.25, 95.5], [99.5, 120.5, 104.25]]
DB = {"values": "path-loss-db"}


def assert_losses(gains, losses, tolerance=1e-12):
    assert gains.shape == np.shape(losses)
    assert_allclose(gains, 10 ** (-np.array(losses) / 10), tolerance)


@pytest.mark.parametrize(
    ("name", "options", "losses"),
    [
        ("long_ids.csv", DB | {"column": "loss", "group_by": "drop"}, A),
        (
            "long_uneven.csv",
            {"column": "path_loss_db", "group_by": "drop"},
            [A[0], [99.1, 120.3, NONE], [104.6, 88.7, 117.8]],
        ),
        ("units_row.csv", {"column": "PL (dB)", "users": 2}, [[101.5, 110.5]]),
        (
            "insite.p2m",
            {"column": "PathLoss(dB)", "users": 3},
            [[NONE, NONE, 101.5], [NONE, 104.5, 98.5]],
        ),
        ("octave_two.mat", DB | {"dataset": "PL"}, B),
        ("struct_only.mat", DB, B),
        ("struct_and_vector.mat", DB | {"dataset": "results.PL"}, B),
        ("row_vector.mat", DB | {"users": 3}, A),
        ("linear_loss.npy", {"values": "path-loss"}, [[100, 110, 116.02], [94.77, 123.01, 106.99]]),
        ("wide.csv.gz", DB, [[101, 110], [99, 120]]),
    ],
)
def test_users_files(name, options, losses):
    tolerance = 1e-3 if name == "linear_loss.npy" else 1e-12
    assert_losses(jaxsum.read_gains(DATA / "inputs" / name, **options), losses, tolerance)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("long_ids.csv", DB, "--column"),
        ("drive_log.csv", {"values": "power-dbm"}, "--column"),
        ("mean_row.csv", {"column": "PL (dB)"}, "summary"),
        ("octave_two.mat", DB, "--dataset"),
        ("struct_and_vector.mat", DB, "--dataset"),
        ("linear_loss.npy", DB, "--values path-loss$"),
        ("radio_map.npy", {"values": "gain"}, "jaxsum network"),
        ("long_ids.csv", DB | {"column": "loss", "group_by": "drop", "users": 2}, "drop one"),
    ],
)
def test_users_files_that_ask(name, options, message):
    with pytest.raises(ValueError, match=message):
        jaxsum.read_gains(DATA / "inputs" / name, **options)


def test_a_comment_that_does_not_fit_is_no_header():
    assert jaxsum.read_gains(DATA / "inputs" / "numpy_comment.dat", **DB).shape == (2, 5)


def test_a_column_of_groups_is_pointed_out():
    options = read_options({"column": "path_loss_db"})
    with open_source(DATA / "inputs" / "long_uneven.csv", options, 3, None, 0) as source:
        assert "--group-by" in source.notes[0]


def test_compressed_input_streams_and_keeps_its_limits(tmp_path, monkeypatch):
    packed = (DATA / "inputs" / "wide.csv.gz").read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(packed)))
    assert_losses(jaxsum.read_gains("-", **DB), [[101, 110], [99, 120]])
    (tmp_path / "long.gz").write_bytes(gzip.compress(b"9" * (2 * limits.LINE_CHARACTERS)))
    with pytest.raises(ValueError, match="longer than the limit"):
        jaxsum.read_gains(tmp_path / "long.gz", **DB)


def test_a_flipped_bit_in_parquet(tmp_path):
    path, table = tmp_path / "a.parquet", pa.table({"u1": [90.39, 80], "u2": [70.5, 99]})
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    pq.write_table(table, path, write_page_checksum=True, **plain)
    right, wrong = (np.float64(x).tobytes() for x in (90.39, 74.39))
    path.write_bytes(path.read_bytes().replace(right, wrong))
    with pytest.raises(ValueError, match="damaged"):
        jaxsum.read_gains(path, **DB)


def test_an_uncalculated_array_formula(tmp_path):
    book = openpyxl.Workbook()
    for row in ([90, 100], [80, 70]):
        book.active.append(row)
    book.active["B2"] = ArrayFormula("B2", "=MAX(A1:A2)")
    book.save(tmp_path / "a.xlsx")
    assert b't="array"' in zipfile.ZipFile(tmp_path / "a.xlsx").read("xl/worksheets/sheet1.xml")
    with pytest.raises(ValueError, match="row 2, column 2"):
        jaxsum.read_gains(tmp_path / "a.xlsx", **DB)


def test_a_pandas_index_can_be_named(tmp_path):
    frame = pd.DataFrame(A, pd.Index(["x", "y"], name="site"), [*"abc"])
    frame.to_parquet(tmp_path / "a.parquet")
    assert_losses(jaxsum.read_gains(tmp_path / "a.parquet", label_column="site", **DB), A)


@pytest.mark.parametrize(
    "make", [lambda x: pd.DataFrame(x).convert_dtypes(), pl.DataFrame, pa.table]
)
def test_a_table_in_memory_reads_as_its_csv(make):
    columns = {"drop": [7, 9], "pl1_db": [101.5, None], "pl2_db": [110, 120], "note": ["x", "y"]}
    with open_source(make(columns), read_options({}), None, None, 0) as source:
        (chunk,) = source.chunks(10)
    assert_losses(chunk.gains, [[101.5, 110], [NONE, 120]])
    assert chunk.labels.to_pylist() == ["7", "9"]


_LOSS = st.integers(8000, 13000).map(lambda x: x / 100).filter(lambda x: x % 1)
_QUIRKS = "header comment title units index labels ids rsrq mean mark remarks blank trailing gzip"


@settings(max_examples=400)
@given(
    st.integers(2, 4).flatmap(
        lambda k: st.lists(
            st.lists(_LOSS, min_size=k, max_size=k, unique=True), min_size=4, max_size=7
        )
    ),
    st.sets(st.sampled_from(_QUIRKS.split())),
    st.sampled_from([",", ";", "\t", " "]),
    st.integers(1, 7),
)
def test_any_mix_of_quirks(tmp_path_factory, losses, quirks, delimiter, words):
    losses = np.array(losses)
    # With no name above them, these are not told from users by anyone.
    assume("header" in quirks or not quirks & {"rsrq", "units", "remarks"})
    assume("mean" not in quirks or quirks & {"labels", "index", "ids"})
    names, rows = [f"ue{k}" for k in range(losses.shape[1])], losses.astype(str).tolist()
    units = ["dB"] * len(names)
    if "mark" in quirks:
        rows[0][0] = rows[2][1] = "250"
        losses[0, 0] = losses[2, 1] = NONE
    count = range(len(rows))
    for quirk, name, cells, is_first in [
        ("rsrq", "RSRQ", [f"{9.5 + i % 3}" for i in count], False),
        ("remarks", "remarks", ["wet"] * len(rows), False),
        ("ids", "user_id", [f"{i + 1}" for i in count], True),
        ("index", "drop", [f"{i}" for i in count], True),
        ("labels", "site", [f"S-{i}" for i in count], True),
    ]:
        if quirk in quirks:
            place = 0 if is_first else len(names)
            for row, cell in zip([names, units, *rows], [name, "-", *cells], strict=True):
                row.insert(place, cell)
    rows += [["Mean", *rows[1][1:]]] * ("mean" in quirks)
    rows = [names] * ("header" in quirks) + [units] * ("units" in quirks) + rows
    lines = [delimiter.join(x) + delimiter * ("trailing" in quirks) for x in rows]
    comment = "# " + " ".join(["losses", "of", "the", "users", "in", "one", "cell"][:words])
    lines = ["Campaign 2, north"] * ("title" in quirks) + [comment] * ("comment" in quirks) + lines
    content = ("\n\n" if "blank" in quirks else "\n").join(lines).encode()
    path = tmp_path_factory.getbasetemp() / "quirks.csv"
    path.write_bytes(gzip.compress(content) if "gzip" in quirks else content)
    try:
        gains = jaxsum.read_gains(path, **DB)
    except ValueError as error:
        assert quirks - {"header", "blank", "trailing", "gzip"}, error  # noqa: PT017
    else:
        assert_losses(gains, losses)
