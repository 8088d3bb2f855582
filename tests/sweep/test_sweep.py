import csv

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsum
from jaxsum._reading.options import ReadOptions
from jaxsum._workflows.axes import parse_axis
from jaxsum._workflows.sources import open_source

import group_oracle
import oracle
from cases import UMA, python

ONE = {"scheme": "mus", "beamformer": "zf", "alpha": 0.5, "keep_rows": True}
GAINS = np.array([[4, 1, 0.3], [2, 0, 0.5], [1, 1, 1]])


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0:30:10", (0, 10, 20, 30)),
        ("0:0.3:0.1", (0, 0.1, 0.2, 0.3)),
        ("-10:0:4", (-10, -6, -2, 0)),
        ("5:−5:-5,7,5", (5, 0, -5, 7)),
        ("0:1:0.33333", (0, 0.33333, 0.66666, 1)),
        ("3:3:1", (3,)),
    ],
)
def test_ranges_include_both_ends(text, values):
    assert parse_axis("--snr-db", text, -99, 99) == values


def test_rows_and_summary_hold_the_exact_rates():
    settings = {"scheme": "cus,weighted", "weight_exponent": 0.5, "beamformer": "mrt"}
    result = jaxsum.sweep(
        GAINS, snr_db=[0, 10], alpha="0.2,0.7", per_user=True, keep_rows=True, **settings
    )
    assert (result.scenarios, result.users, result.absent_users, len(result.rows)) == (3, 3, 1, 24)
    for row in result.rows.to_pylist():
        gains, model = GAINS[row["scenario"]], (row["scheme"], row["beamformer"])
        truth = oracle.evaluate(gains, row["alpha"], row["snr_db"], *model, weights=gains**0.5)
        rates = truth.user_rates
        assert_allclose(row["sum_rate"], truth.sum_rate, 1e-5)
        assert_allclose([row[f"rate_user_{k}"] for k in (1, 2, 3)], rates, 1e-5)
        assert_allclose(
            row["jain_index"], rates.sum() ** 2 / (rates @ rates) / sum(gains > 0), 1e-5
        )
    by_setting = result.rows.to_pandas().groupby(["scheme", "snr_db", "alpha"]).sum_rate
    assert_allclose(result.summary["sum_rate"], by_setting.mean(), 1e-6)
    assert_allclose(result.summary["rate_std"], by_setting.std(ddof=0), 1e-5)


@pytest.mark.exhaustive
@pytest.mark.heavy
def test_lists_of_antennas_and_users_served():
    sizes = {"antennas": "2,3", "max_users": [2, 3], "admit": "span"}
    result = jaxsum.sweep(GAINS, scheme="mus", alpha=0.5, keep_rows=True, **sizes)
    assert result.summary.select(["beamformer", "antennas", "max_users"]).to_pydict() == {
        "beamformer": ["zf"] * 3,
        "antennas": [2, 3, 3],
        "max_users": [2, 2, 3],
    }
    assert "skipped for 3 at 2 antennas" in result.notes[0]
    for row in result.rows.to_pylist():
        model = {x: row[x] for x in ("scheme", "antennas", "max_users")}
        rates, _ = group_oracle.user_rates(GAINS[row["scenario"]], 0.5, 10, **model)
        assert_allclose(row["sum_rate"], rates.sum(), 1e-4)
    lines = jaxsum.plot_sweep(result).axes[0].lines
    assert_allclose(lines[1].get_ydata(), result.summary["sum_rate"][1:])


@pytest.mark.exhaustive
def test_real_links(tmp_path):
    (tmp_path / "link.csv").write_text("rate,sinr_db\n0.5,0\n2,10\n")
    settings = {"csi_error_db": "-20,-10", "coverage_db": [0, 10], "link": tmp_path / "link.csv"}
    result = jaxsum.sweep(GAINS, simulate=4000, **settings, **ONE)
    rows = result.rows.to_pandas()
    assert rows.csi_error_db.tolist() == [-20, -10] * 3
    covered = jaxsum.coverage(GAINS[:, None], 0.5, 10, [0, 10], csi_error=[[0.01], [0.1]]).sum(-2)
    assert_allclose(rows[["coverage_0db", "coverage_10db"]], covered.reshape(6, 2), atol=1e-5)
    assert_allclose(rows.sum_rate, 0.5 * rows.coverage_0db + 1.5 * rows.coverage_10db, 1e-4)
    assert (abs(rows.simulated_rate - rows.sum_rate) < 4 * rows.simulated_stderr).all()
    assert jaxsum.plot_sweep(result).axes[0].get_xlabel() == "Estimation error (dB)"


def test_float64_changes_no_setting():
    result = jaxsum.sweep(GAINS, precision="float64", **ONE)
    assert_allclose(result.rows["sum_rate"], [oracle.sum_rate(x, 0.5, 10) for x in GAINS], 1e-9)
    assert jaxsum.paper_cell().dtype == "float32"


def test_received_powers_need_only_the_noise():
    powers = 10 * np.log10(UMA[:3]) + 20
    for tx_dbm in (None, 20):
        rows = jaxsum.sweep(powers, values="power-dbm", tx_dbm=tx_dbm, noise_dbm=-95, **ONE).rows
        assert_allclose(rows["sum_rate"], [oracle.sum_rate(x, 0.5, 115) for x in UMA[:3]], 1e-5)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_row_depends_on_its_seed_and_index_alone(tmp_path):
    settings = {"users": 4, "seed": 3, "scheme": "mus", "beamformer": "zf"}
    whole = jaxsum.sweep(drops=40_000, keep_rows=True, **settings)
    some = jaxsum.sweep(drops=5000, chunk_size=1333, keep_rows=True, **settings)
    assert some.rows.equals(whole.rows.slice(0, 5000))
    # So few get another program, whose last digits differ.
    part = jaxsum.sweep(drops=1000, chunk_size=333, keep_rows=True, **settings)
    assert_allclose(part.rows["sum_rate"], whole.rows["sum_rate"][:1000], 3e-6)
    assert jaxsum.sweep(drops=7, keep_rows=True, **settings).rows.equals(part.rows.slice(0, 7))
    other = jaxsum.sweep(drops=1000, keep_rows=True, **settings | {"seed": 4})
    assert not other.rows.equals(part.rows)
    rates = part.rows["sum_rate"].to_numpy().astype(float)
    assert_allclose(part.summary["rate_std"], rates.std())
    truth = np.quantile(rates, part.quantiles["quantile"], method="inverted_cdf")
    assert_allclose(part.quantiles["rate"], truth, 6e-3)

    out = tmp_path / "rows.parquet"
    code = f"import jaxsum; print(jaxsum.sweep(drops=40000, out={str(out)!r}, **{settings}).device)"
    done = python(
        "-c", code, env={"JAX_NUM_CPU_DEVICES": "3", "JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}
    )
    assert done.stdout.startswith("3 "), done.stderr
    assert pq.read_table(out).equals(whole.rows)


@pytest.mark.exhaustive
@pytest.mark.heavy
def test_simulation_beside_and_beyond_the_exact_rates():
    settings = {"scheme": "mus,sus,exhaustive", "beamformer": "zf", "simulate": 4000, "seed": 2**40}
    result = jaxsum.sweep(GAINS, keep_rows=True, **settings)
    mus, sus, best = (x for _, x in result.rows.to_pandas().groupby("scheme", sort=False))
    assert (abs(mus.simulated_rate - mus.sum_rate) < 4 * mus.simulated_stderr).all()
    assert sus.sum_rate.isna().all()
    assert best.alpha.isna().all()
    assert (best.simulated_rate.values >= sus.simulated_rate.values).all()
    assert (sus.simulated_rate.values > 0.97 * mus.sum_rate.values).all()
    assert jaxsum.sweep(GAINS, keep_rows=True, chunk_size=2, **settings).rows.equals(result.rows)


def test_a_short_last_group_counts_no_absent_users():
    result = jaxsum.sweep(np.array([4, np.nan, 2, 5]), users=3, **ONE)
    assert (result.scenarios, result.absent_users) == (2, 1)
    assert_allclose(result.rows["sum_rate"][1].as_py(), oracle.sum_rate([5], 0.5, 10), 1e-5)


def test_random_groups_are_distinct_rows_drawn_evenly():
    with open_source(np.arange(1.0, 7), ReadOptions(), 4, 3000, 0) as source:
        (whole,), parts = source.chunks(3000), list(source.chunks(700))
    assert_array_equal(np.vstack([x.gains for x in parts]), whole.gains)
    assert (np.diff(np.sort(whole.gains)) > 0).all()
    counts = np.bincount(whole.gains.astype(int).ravel())[1:]
    assert (abs(counts - 2000) < 4 * np.sqrt(3000 * 2 / 9)).all()


def test_labels_stay_text(tmp_path):
    (tmp_path / "in.csv").write_text('site,a,b,c\n=1+1,4,1,2\n"a,b",2,,1\n-3,1,1,5\n@x,1,1,1\n')
    result = jaxsum.sweep(tmp_path / "in.csv", values="gain", out=tmp_path / "out.csv", **ONE)
    assert result.rows["label"].to_pylist() == ["=1+1", "a,b", "-3", "@x"]
    rows = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert [row["label"] for row in rows] == ["'=1+1", "a,b", "-3", "'@x"]


def test_a_failed_sweep_leaves_the_old_file(tmp_path):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        jaxsum.sweep(GAINS, out=tmp_path / "out.csv", chunk_size=1, progress=interrupt, **ONE)
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [("out.csv", "old")]


def test_mistaken_units_warn():
    with pytest.warns(UserWarning, match="Check the units"):
        jaxsum.sweep(UMA[:3], **ONE)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scheme": "sus"}, "--simulate"),
        ({"antennas": 4, "max_users": 3}, "--admit span"),
        ({"antennas": "2,3", "max_users": "4,5"}, "exceeds --antennas"),
        ({"antennas": "2.5"}, "whole number"),
        ({"scheme": "weighted"}, "--weight-exponent"),
        ({"weight_exponent": 30}, "nearer 0"),
        ({"alpha": "0:2:1"}, r"--alpha must lie in \[0, 1\]"),
        ({"snr_db": "0:30:-5"}, "cannot read"),
        ({"snr_db": "0:30:1e-9"}, "limit"),
        ({"snr_db": "0:1e999999:1"}, "limit"),
        ({"csi_error_db": 0.03}, "must be negative"),
        ({"link": "lte"}, "neither nr nor a file"),
        ({"snr_db": "0:30:0.01", "alpha": "0:1:0.01"}, "settings, past the limit"),
        ({"tx_dbm": 40}, "go together"),
        ({"tx_dbm": 40, "noise_dbm": -90, "snr_db": 5}, "not both"),
        ({"values": "gain"}, "--values does not apply to random drops"),
        ({"source": GAINS, "drops": 5}, "--column"),
        ({"users": 5000}, "4,096"),
        ({"out": "no/such/folder/rows.csv"}, "no folder"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxsum.sweep(**settings)
