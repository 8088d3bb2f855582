import re

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose

from jaxsum._workflows.compare.channels import read_channels

import baseline_oracle as plain
from cases import DATA

H = plain.channels(6, 4, 2)


@pytest.mark.exhaustive
def test_a_file_in_matlabs_order(jaxsum, tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"H": 1e-7 * H.transpose(2, 1, 0)})
    flags = "--axes antennas,users,draws --snr-db 140,150 --out rows.csv --plot plot.png"
    done = jaxsum("compare", "h.mat", *flags.split())
    assert done.exit_code == 0, done.output
    rows = pd.read_csv(tmp_path / "rows.csv").query("snr_db == 150")
    rates = rows.pivot(index="draw", columns="method", values="sum_rate")
    greedy = plain.rates(H, plain.greedy_zero_forcing(H, 10)).sum(1)
    assert_allclose(rates.capacity, [plain.capacity(h, 10) for h in H], 1e-4)
    assert_allclose(rates["greedy-waterfilling"], greedy, 1e-4)
    assert (rates[["greedy", "sus", "mus", "rus"]].max(axis=1) <= rates.exhaustive + 1e-4).all()
    assert f"{greedy.mean() / rates.capacity.mean():.1%}" in done.stdout
    assert f"{rates.wmmse.sem():.2g}" in done.stdout
    assert "left out cus" in done.stdout
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("h.npy", "shape (6, 4, 2). Name each axis"),
        ("h.npy --axes draws,users,parts", "Name users and antennas once"),
        ("h.npy --axes users,antennas", "shape (6, 4, 2)"),
        ("h.npy --axes draws,users,antennas --users 3", "--users does not apply"),
        ("h.npy --axes draws,users,antennas --methods cus", "mean gains"),
        ("real.npy --axes draws,users,antennas", "not complex"),
        ("--max-users 5", "from 1 to 4"),
    ],
)
def test_mistakes(jaxsum, tmp_path, arguments, message):
    np.save(tmp_path / "h.npy", H)
    np.save(tmp_path / "real.npy", H.real)
    done = jaxsum("compare", *arguments.split())
    assert done.exit_code == 2
    assert message in done.stderr


@pytest.mark.exhaustive
def test_drawn_channels_agree_with_the_exact_model(jaxsum, tmp_path):
    done = jaxsum("compare", "--draws", 400, "--users", 4, "--antennas", 2, "--out", "rows.csv")
    assert done.exit_code == 0, done.output
    means = pd.read_csv(tmp_path / "rows.csv").groupby("method").sum_rate.mean()
    assert means.capacity > means.wmmse > means.mus > means.cus > means.rus
    assert "--antennas 2 --dimensions 2" in done.stdout
    errors = [float(x) for x in re.findall(r"([+-]\d+\.\d)%", done.stdout.rpartition("off by")[2])]
    assert len(errors) >= 3
    assert max(map(abs, errors)) < 7


def test_new_users_in_each_draw_have_no_mean_gains():
    same = np.load(DATA / "uma_panel.npy")
    shuffled = np.random.default_rng(0).permuted(np.tile(np.arange(20), (len(same), 1)), axis=1)
    new = np.take_along_axis(same, shuffled[..., None], 1)
    assert_allclose(read_channels(same, None, None).gains[0], (abs(same) ** 2).mean((0, 2)), 1e-5)
    assert "new users" in read_channels(new, None, None).why_no_gains
    assert read_channels(same, "drops,users,antennas", None).gains is None
