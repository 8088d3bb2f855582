"""Nothing is lost, and nothing of another sweep is touched."""

import errno
import json
import os
import shutil
import signal

import duckdb
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import jaxsum

from cases import DATA, python

SWEEP = {"drops": 50, "users": 3, "scheme": "mus", "beamformer": "zf", "alpha": 0.5}
STORED = {"values": "path-loss-db", "snr_db": "110,120", "scheme": "mus", "beamformer": "zf"}


def run(out, **changes):
    return jaxsum.sweep(out=out, keep_rows=True, **SWEEP | {"chunk_size": 8} | changes)


def snapshot(folder):
    files = (x for x in folder.iterdir() if x.name != ".lock")
    return {x.name: (x.read_bytes(), x.stat().st_mtime_ns) for x in files}


def assert_complete(folder):
    rows, truth = pq.read_table(folder), run(None).rows
    assert rows["scenario"].to_pylist() == list(range(50))
    assert_allclose(rows["sum_rate"], truth["sum_rate"], 1e-6)
    assert not list(folder.glob(".*.draft"))


def test_other_tools_open_it_as_one_table(tmp_path):
    truth, parts = run(tmp_path).rows.to_pydict(), str(tmp_path / "*.parquet")
    assert pd.read_parquet(tmp_path).to_dict("list") == truth
    assert pl.read_parquet(parts).to_dict(as_series=False) == truth
    assert duckdb.read_parquet(parts).order("scenario").df().to_dict("list") == truth


def test_only_damaged_and_missing_parts_are_done_again(tmp_path):
    first = run(tmp_path)
    parts = sorted(tmp_path.glob("part-*"))
    content = parts[1].read_bytes()
    parts[1].write_bytes(content[:-30])
    parts[2].write_bytes(content)  # Whole, but another part's rows.
    parts[3].unlink()
    kept = parts[0].stat().st_mtime_ns
    again = run(tmp_path, chunk_size=None)
    assert again.rows.equals(first.rows)
    assert_allclose(again.summary["sum_rate"], first.summary["sum_rate"], 1e-14)
    assert "found 26 scenarios already done" in again.notes[-1]
    assert parts[0].stat().st_mtime_ns == kept
    assert_complete(tmp_path)


def test_a_full_disk(tmp_path, monkeypatch):
    def fail_on_the_third_part(_):
        if len(list(tmp_path.glob("part-*"))) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail_on_the_third_part)
        with pytest.raises(OSError, match="part-00000002"):
            run(tmp_path)
    assert len(pq.read_table(tmp_path)) == 16
    run(tmp_path)
    assert_complete(tmp_path)


@pytest.mark.exhaustive
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_signal_in_the_middle_of_a_part(tmp_path, stop):
    code = f"""
import glob, os, signal, jaxsum
signal.signal(signal.SIGINT, signal.default_int_handler)
os.fsync = lambda _: len(glob.glob("part-*")) == 3 and signal.raise_signal({stop})
jaxsum.sweep(out=".", chunk_size=8, **{SWEEP})
"""
    assert python("-c", code, cwd=tmp_path).returncode == -stop
    assert len(pq.read_table(tmp_path)) == 24
    assert "found 24" in run(tmp_path).notes[-1]
    assert_complete(tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "--seed was 0, not 1"),
        ({"alpha": 0.6}, "--alpha"),
        ({"chunk_size": 9}, "size"),
    ],
)
def test_other_settings_are_refused(tmp_path, change, message):
    run(tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match=message):
        run(tmp_path, **change)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("thesis.tex", "", "holds other things"),
        ("part-00000000.parquet", "", "holds other things"),
        ("_manifest.json", "[]", "not jaxsum's"),
        ("_manifest.json", json.dumps({"format": "jaxsum-sweep", "format_version": 99}), "Upgrade"),
    ],
)
def test_a_folder_of_other_things_is_refused(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        run(tmp_path)
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [(name, content)]


def test_a_second_run_is_refused(tmp_path):
    refused = []

    def start_another(done, _):
        if done == 8:
            with pytest.raises(ValueError, match="in use") as error:
                run(tmp_path)
            refused.append(error)

    run(tmp_path, progress=start_another)
    assert refused
    assert_complete(tmp_path)


def test_a_folder_of_format_1_opens_and_resumes_unless_its_input_changed(tmp_path):
    shutil.copytree(DATA / "format_1", tmp_path, dirs_exist_ok=True)
    source, folder = tmp_path / "losses.csv", tmp_path / "sweep"
    stored = pq.read_table(folder)
    (folder / "part-00000001.parquet").unlink()
    result = jaxsum.sweep(source, out=folder, keep_rows=True, **STORED)
    assert result.rows.slice(0, 4).equals(stored.slice(0, 4))
    assert result.rows.schema == pq.read_table(folder).schema == stored.schema
    assert_allclose(result.rows["sum_rate"], stored["sum_rate"], 1e-5)

    source.write_text(source.read_text().replace("99", "98"))
    before = snapshot(folder)
    with pytest.raises(ValueError, match="input has changed"):
        jaxsum.sweep(source, out=folder, **STORED)
    assert snapshot(folder) == before


@pytest.mark.exhaustive
def test_a_folder_of_format_1_that_serves_one_user_goes_on_without_exact_rates(tmp_path):
    shutil.copytree(DATA / "format_1" / "alone", tmp_path, dirs_exist_ok=True)
    stored = pq.read_table(tmp_path)
    (tmp_path / "part-00000001.parquet").unlink()
    rows = run(tmp_path, drops=4, chunk_size=2, max_users=1, simulate=100).rows
    assert rows.schema == stored.schema
    assert rows["sum_rate"].null_count == 4
    assert_allclose(rows["simulated_rate"], stored["simulated_rate"], 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("command", "keywords"),
    [
        ("sweep", {"scheme": "mus", "antennas": 4, "max_users": [2, 3], "admit": "span"}),
        ("network", {"drops": 4, "users": 3, "load": 0.5, "csi_error_db": -20, "link": "nr"}),
    ],
)
def test_stored_groups_and_networks_resume(tmp_path, command, keywords):
    shutil.copytree(DATA / "format_1", tmp_path, dirs_exist_ok=True)
    folder = tmp_path / {"sweep": "groups", "network": "network"}[command]
    stored = pq.read_table(folder)
    (folder / "part-00000001.parquet").rename(folder / "._part-00000001.parquet")
    (folder / ".ipynb_checkpoints").mkdir()
    common = {"values": "path-loss-db", "snr_db": 110, "alpha": 0.6, "keep_rows": True}
    result = getattr(jaxsum, command)(tmp_path / "losses.csv", out=folder, **common, **keywords)
    assert "already done" in result.notes[-1]
    assert result.rows.schema == stored.schema
    for name in {"sum_rate", "cell_rate", "rate", "user"} & set(stored.column_names):
        assert_allclose(result.rows[name], stored[name], 1e-4, 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "command", "keywords"),
    [
        ("scenario", "network", {"scenario": "umi", "rings": 0, "users": 12}),
        ("sites", "network", {"sites": DATA / "format_1" / "sites.csv", "users": 12}),
        ("scenario_sweep", "sweep", {"scenario": "uma", "users": 3, "beamformer": "zf"}),
    ],
)
def test_stored_scenarios_and_sites_resume(tmp_path, name, command, keywords):
    shutil.copytree(DATA / "format_1" / name, tmp_path, dirs_exist_ok=True)
    stored = pq.read_table(tmp_path)
    (tmp_path / "part-00000001.parquet").unlink()
    result = getattr(jaxsum, command)(out=tmp_path, drops=4, alpha=0.6, keep_rows=True, **keywords)
    assert "already done" in result.notes[-1]
    assert result.rows.schema == stored.schema
    for name in {"sum_rate", "cell_rate", "rate", "cell"} & set(stored.column_names):
        assert_allclose(result.rows[name], stored[name], 2e-3)  # Near a column's null.
