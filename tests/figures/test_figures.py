import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxsum
from jaxsum._cli import startup
from jaxsum._cli.app import app

import oracle
from cases import PAPER_CELL


@pytest.mark.parametrize(
    ("snr_db", "alpha", "panels", "across"),
    [("10,0", 0.5, 1, [0, 10]), ("0:40:10", "0.7,0.2", 5, [0.2, 0.7])],
)
def test_the_sweep_plot_shows_the_means(snr_db, alpha, panels, across):
    result = jaxsum.sweep([[4, 1, 2]], snr_db=snr_db, alpha=alpha, scheme="mus", beamformer="zf")
    figure = jaxsum.plot_sweep(result)
    x, y = figure.axes[0].lines[0].get_data()
    assert (len(figure.axes), x.tolist()) == (panels, across)
    assert_allclose(y[0], oracle.sum_rate([4, 1, 2], 0.5 if panels == 1 else 0.2, 0), 1e-5)


@pytest.mark.exhaustive
@pytest.mark.heavy
def test_the_papers_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(startup, "use_compilation_cache", lambda: None)
    assert CliRunner().invoke(app, ["figures", "--out", str(tmp_path)]).exit_code == 0
    pictures = sorted(tmp_path.glob("*.png"))
    assert [x.read_bytes()[:4] for x in pictures] == [b"\x89PNG"] * 7
    parts, curves, by_snr, by_users, best, users, equal = (
        pd.read_csv(x.with_suffix(".csv")) for x in pictures
    )
    half = parts.query("alpha == 0.5 and beamformer == 'zf'")[["single", "first", "second"]]
    assert_allclose(half.values.sum(), oracle.sum_rate(PAPER_CELL, 0.5, 20), 1e-5)
    points = curves.dropna()
    assert len(points) == 66
    assert (abs(points.simulated_rate - points.sum_rate) < 4 * points.simulated_stderr).all()
    mus = "scheme == 'mus' and beamformer == 'zf'"
    decades = f"{mus} and snr_db in (0, 10, 20, 30)"
    assert_allclose(by_snr.query(decades).alpha, [0.705, 0.751, 0.760, 0.762], 0, 4e-3)
    assert_allclose(by_users.query(f"{mus} and users == 10").alpha, 0.751, 0, 4e-3)
    exhaustive = best.query(decades.replace("mus", "exhaustive")).sum_rate.values
    assert_allclose(best.query(decades).sum_rate / exhaustive, 0.975, 0, 0.02)
    nats = users.query(f"{mus} and snr_db == 20")[["strongest", "weakest"]].values * np.log(2)
    assert_allclose(nats, [[5.94, 0.008]], 0.1)
    lost = equal.query(decades).eval("sum_rate - equal_gain_sum_rate") * np.log(2)
    assert_allclose(lost, [0.136, 0.131, 0.113, 0.096], 0, 3e-3)
