"""A tuned folder resumes at its own settings, wherever another tuning would end."""

import shutil

import pandas as pd
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import jaxsum

from cases import DATA

pytestmark = pytest.mark.exhaustive

STORED = DATA / "format_1"
SITES = {"sites": STORED / "sites.csv", "users": 12, "drops": 4, "tune": "tilt,power"}


@pytest.fixture(autouse=True)
def ascents(monkeypatch):
    """Each ascent ends a degree and a decibel away from the last."""
    made = []

    def ascend(_network, _key, start, *_):
        made.append(start)
        return start | {
            name: start[name] - len(made) for name in start.keys() - {"alpha", "bias_db"}
        }

    monkeypatch.setattr("jaxsum._network.tuning.ascent.ascend", ascend)
    monkeypatch.setattr("jaxsum._network.tuning.ascent.warn", lambda _: None)
    return made


def copied(name, tmp_path, is_complete=False):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    rows = pq.read_table(folder)
    if not is_complete:
        (folder / "part-00000001.parquet").unlink()
    return folder, rows


def test_a_resume_takes_the_stored_settings(tmp_path, ascents):
    common = SITES | {"out": tmp_path / "rows", "chunk_size": 2, "keep_rows": True}
    first = jaxsum.network(**common)
    (tmp_path / "rows" / "part-00000001.parquet").unlink()
    again = jaxsum.network(**common)
    assert len(ascents) == 1
    assert again.rows.equals(first.rows)
    assert again.settings.equals(first.settings)
    assert again.tuning.gain == first.tuning.gain
    for change in ({"fairness": 2}, {"tune": "tilt"}, {"antennas": 4}, {"load": 0.5}, {"seed": 1}):
        with pytest.raises(ValueError, match="holds another sweep"):
            jaxsum.network(**common | change, tuned_out=tmp_path / "cells.csv")
    assert not (tmp_path / "cells.csv").exists()


def test_an_older_folder_takes_them_from_its_file_of_settings(tmp_path, ascents):
    folder, stored = copied("tuned_sites", tmp_path)
    common = SITES | {"out": folder, "tuned_out": shutil.copy(STORED / "tuned.csv", tmp_path)}
    turned = pd.read_csv(SITES["sites"]).assign(azimuth=[0, 180, 270, 160])
    with pytest.raises(ValueError, match="its sites were those of"):
        jaxsum.network(**common | {"sites": turned})
    result = jaxsum.network(**common, keep_rows=True)
    assert not ascents
    assert_allclose(result.rows["rate"], stored["rate"], 2e-3)
    before, after = (pd.read_csv(folder / "tuned.csv") for folder in (STORED, tmp_path))
    for name in ("tilt_deg", "power_dbm", "alpha"):
        assert_allclose(after[name], before[name], 1e-6)


def test_without_that_file_it_gives_its_rows_but_adds_none(tmp_path):
    folder, stored = copied("tuned_sites", tmp_path, is_complete=True)
    with pytest.warns(UserWarning, match="did not store the tilts"):
        assert jaxsum.network(**SITES, out=folder, keep_rows=True).rows.equals(stored)
    (folder / "part-00000001.parquet").unlink()
    with pytest.raises(ValueError, match="missing parts cannot be done"):
        jaxsum.network(**SITES, out=folder)


def test_an_older_folder_of_gains_takes_them_from_its_manifest(tmp_path, ascents):
    folder, stored = copied("tuned_gains", tmp_path)
    flags = {"values": "path-loss-db", "snr_db": 110, "users": 6, "drops": 4, "tune": "power"}
    result = jaxsum.network(STORED / "places.csv", out=folder, keep_rows=True, **flags)
    assert not ascents
    assert_allclose(result.rows["rate"], stored["rate"], 2e-3)


def test_a_stored_tuning_resumes_with_its_rows(tmp_path, ascents):
    folder, stored = copied("tuned", tmp_path)
    result = jaxsum.network(**SITES, out=folder, keep_rows=True)
    assert not ascents
    assert_allclose(result.rows["rate"], stored["rate"], 2e-3)


def snapshot(folder):
    return {x: x.read_bytes() for x in folder.rglob("*") if x.is_file() and x.name != ".lock"}


@pytest.mark.parametrize("stray", ["notes.txt", None])
def test_a_run_that_its_folder_refuses_tunes_nothing(tmp_path, ascents, stray):
    folder = copied("scenario", tmp_path)[0]
    if stray:
        (folder / "_manifest.json").rename(folder / stray)
    (tmp_path / "cells.csv").write_text("precious")
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match="holds other things" if stray else "holds another sweep"):
        jaxsum.network(**SITES, out=folder, tuned_out=tmp_path / "cells.csv")
    assert not ascents
    assert snapshot(tmp_path) == before


def test_a_refused_run_adds_no_carrier(tmp_path):
    common = {
        "sites": DATA / "sheets" / "three_carriers.csv",
        "users": 36,
        "drops": 4,
        "alpha": 0.6,
    }
    jaxsum.network(**common, keep="earfcn=1300|3050", out=tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match="--seed"):
        jaxsum.network(**common, seed=1, out=tmp_path)
    assert snapshot(tmp_path) == before


def test_the_tuned_file_of_several_carriers_reads_back(tmp_path):
    common = {"users": 36, "drops": 4, "load": [0.2, 1] * 9}
    sheet, out = DATA / "sheets" / "two_carriers.csv", tmp_path / "tuned.csv"
    tuned = jaxsum.network(
        sites=sheet, tune="power", tune_only="earfcn=1300", tuned_out=out, **common
    )
    assert pd.read_csv(out).cell_name.tolist() == pd.read_csv(sheet).cell.tolist()
    again = jaxsum.network(sites=out, **common)
    assert_allclose(again.summary["cell_rate"], tuned.summary["cell_rate"], 1e-3)
