"""A resume warns if its new rows would not be of one kind with the stored ones."""

import json
import shutil

import pytest

import jaxsum

from cases import DATA

pytestmark = pytest.mark.filterwarnings("error:--out")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(DATA / "format_1" / "traffic", tmp_path / "rows" / "3500-mhz")


def amend(folder, settings=None, **entries):
    path = folder / "_manifest.json"
    stored = json.loads(path.read_text()) | entries
    path.write_text(json.dumps(stored | {"settings": stored["settings"] | (settings or {})}))


def begin_a_resume(folder):
    """The folder is looked at before the input, so nothing is compiled."""
    with pytest.raises((ValueError, FileNotFoundError), match="absent"):
        jaxsum.network(folder / "absent.csv", out=folder)


def test_traffic_that_was_begun_with_equal_layers(folder):
    begin_a_resume(folder)
    (folder / "part-00000001.parquet").unlink()
    for out in (folder, folder.parent):
        with pytest.raises(UserWarning, match="layers counted as equal"):
            begin_a_resume(out)


@pytest.mark.parametrize(
    "change",
    [
        {"lone_layers": "by their gains"},
        {"settings": {"user_antennas": 2}},
        {"settings": {"layer_gains": [3.0]}},
    ],
)
def test_traffic_whose_rows_stay_the_same(folder, change):
    (folder / "part-00000001.parquet").unlink()
    amend(folder, **change)
    begin_a_resume(folder)


def test_a_miscompiled_fit(folder):
    amend(folder, fit={"dimensions": 3.9, "layer_gains": [2.999, 2.999]})
    with pytest.raises(UserWarning, match="rates are too high"):
        begin_a_resume(folder)
