import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxsum import network, nr_cqi_table, sum_rate

import oracle
from cases import DATA

RSRP = """place,=north,south,idle
a,-80,-95,-120
b,-100,-85,
c,-90,-99,-125
d,,,
e,-110,-101,-130
"""
FLAGS = ["--values", "power-dbm", "--noise-dbm", -105, "--load", "0.5,1,0.2", "--alpha", 0.6]


def test_each_users_rate_is_that_of_its_cell_under_interference(jaxsum, tmp_path):
    (tmp_path / "rsrp.csv").write_text(RSRP)
    done = jaxsum("network", "rsrp.csv", *FLAGS, "--out", "users.csv")
    assert done.exit_code == 0, done.output
    rows = pd.read_csv(tmp_path / "users.csv")
    assert rows.label.tolist() == [*"abce"]
    assert rows.user.tolist() == [0, 1, 2, 4]
    assert rows.cell_name.tolist() == ["'=north", "south"] * 2
    heard = pd.read_csv(tmp_path / "rsrp.csv", index_col=0).dropna(how="all").to_numpy()
    heard = np.nan_to_num(10 ** ((heard + 105) / 10))
    for cell in (0, 1):
        own = heard[rows.cell == cell]
        noise = 1 + np.delete(own * [0.5, 1, 0.2], cell, 1).sum(1)
        truth = oracle.evaluate(own[:, cell] / noise, 0.6, 0, "mus", "zf")
        assert_allclose(rows.rate[rows.cell == cell], truth.user_rates, 2e-5)
        assert_allclose(rows.cell_rate[rows.cell == cell], truth.sum_rate, 1e-5)
        assert f"{truth.sum_rate:.5f}"[:5] in done.stdout
    for percentile in np.percentile(rows.rate, [5, 50, 95]):
        assert f"{percentile:#.4g}" in done.stdout
    assert "left out 1 rows" in done.stdout


@pytest.mark.exhaustive
def test_drops_on_a_map_resume_and_depend_on_no_chunk(jaxsum, tmp_path):
    path = DATA / "inputs" / "radio_map.npy"
    flags = [path, "--snr-db", "100,110", "--alpha", 0.6, "--drops", 7, "--users", 4]
    assert jaxsum("network", *flags, "--out", "all.parquet", "--plot", "map.png").exit_code == 0
    assert jaxsum("network", *flags, "--out", "parts", "--chunk-size", 2).exit_code == 0
    (tmp_path / "parts" / "part-00000001.parquet").unlink()
    assert "found 5 scenarios" in jaxsum("network", *flags, "--out", "parts").stdout
    rows = pd.read_parquet(tmp_path / "all.parquet")
    pd.testing.assert_frame_equal(rows, pd.read_parquet(tmp_path / "parts"))
    assert rows.cell.tolist() == np.load(path).argmax(0)[rows.y, rows.x].tolist()
    by_cell = rows.groupby(["scenario", "snr_db", "cell"])
    assert_allclose(by_cell.rate.sum(), by_cell.cell_rate.first(), 1e-4)
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    assert "--load" in jaxsum("network", *flags, "--out", "parts", "--load", 0.5).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--load 50", "--load must lie in [0, 1]"),
        ("--load 1,1", "one for each of 3 cells"),
        ("--users 5", "4 rows are too few"),
        ("--cell-columns 2:9", "--cell-columns 2:9"),
    ],
)
def test_mistakes(jaxsum, tmp_path, flags, message):
    (tmp_path / "rsrp.csv").write_text(RSRP)
    done = jaxsum("network", "rsrp.csv", *FLAGS[:4], *flags.split())
    assert done.exit_code == 2
    assert message in done.stderr


@pytest.mark.exhaustive
def test_a_link_table_and_a_simulation_on_a_cluster():
    gains, settings = np.array([[8.0, 1], [1, 4], [6, 2]]), {"alpha": 0.6, "keep_rows": True}
    settings |= {"link": "nr", "simulate": 4000}
    local = network(pd.DataFrame(gains), cell_columns="all", **settings)
    assert_allclose(
        network(gains, cluster="local", **settings).rows["rate"], local.rows["rate"], 1e-6
    )
    rows = local.rows.to_pandas()
    assert (abs(rows.cell_rate - rows.simulated_cell_rate) < 4 * rows.simulated_stderr).all()
    own = gains[[0, 2], 0] / (1 + 10 * gains[[0, 2], 1])
    assert_allclose(
        local.summary["cell_rate"][0].as_py(), sum_rate(own, 0.6, 10, link=nr_cqi_table()), 1e-4
    )
