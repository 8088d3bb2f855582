"""A whole network on 3GPP's channels."""

import json
import shutil

import jax
import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import jaxsum
from jaxsum import tr38901
from jaxsum._backend.planar import Planar
from jaxsum._network.simulation.receiver import mmse_sinrs
from jaxsum._network.tuning import ascent
from jaxsum._workflows.deployment import Deployment

from cases import DATA

SMALL = {"array": "4x2x2", "ports": 4, "user_antennas": 2, "users": 12, "keep_rows": True}
NETWORK = SMALL | {"rings": 0, "alpha": 0.6}


@pytest.mark.parametrize("antennas", [1, 2, 4])
@pytest.mark.parametrize("own_db", [0, 80])
def test_the_receiver_is_mmse_even_at_a_high_snr(antennas, own_db):
    random = np.random.default_rng(0)
    others, beams = (random.normal(size=(n, antennas, 50, 2)).view(complex)[..., 0] for n in (7, 3))
    beams *= 10 ** (own_db / 20)
    covariance = np.einsum("kib,kjb->ijb", others, others.conj())
    is_own = np.broadcast_to(np.array([[0, 0], [1, 0], [0, 0]], "f4")[..., None], (3, 2, 50))
    found = jax.jit(mmse_sinrs)(*(Planar.constant(x, "f4") for x in (covariance, beams)), is_own)
    rest = (covariance + np.einsum("kib,kjb->ijb", beams[::2], beams[::2].conj())).transpose(
        2, 0, 1
    )
    solved = np.linalg.solve(rest + np.eye(antennas), beams[1].T[..., None])[..., 0]
    assert_allclose(found[0], (beams[1].T.conj() * solved).sum(1).real, 1e-4)
    assert not found[1].any()


def plain_simulation(layout, users, panel, load, draws):
    """Every link's channel from `tr38901.channels`, `rus` by NumPy, and the textbook's MMSE."""
    random, cells = np.random.default_rng(0), range(len(layout.site))
    serving = np.asarray(tr38901.gains(layout, users, panel=panel)).argmax(0)
    drawn = [
        tr38901.channels(
            jax.random.key(c), layout, users, panel, user_antennas=2, draws=draws, cell=c
        )
        for c in cells
    ]
    channels, rates = np.array(drawn, complex) * 10 ** (125 / 20), np.zeros((draws, len(serving)))
    for draw in range(draws):
        heard, owners = [], []
        for c in cells:
            own = np.flatnonzero(serving == c)
            _, _, rows = np.linalg.svd(channels[c, draw, own], full_matrices=False)
            rows, chosen = rows.reshape(-1, 4), []
            for layer in random.permutation(len(rows)):
                span = np.linalg.qr(rows[chosen].conj().T)[0]
                if len(chosen) < 4 and (abs(rows[layer] @ span) ** 2).sum() <= 0.36:
                    chosen.append(layer)
            beams = np.linalg.pinv(rows[chosen])
            heard.append(
                channels[c, draw] @ beams / np.linalg.norm(beams, axis=0) / np.sqrt(len(chosen))
            )
            owners.append(own[np.array(chosen) // 2])
        is_active = random.uniform(size=len(cells)) < load
        for c in cells:
            for beam, user in enumerate(owners[c]):
                every = np.hstack([heard[j][user] for j in cells if j == c or is_active[j]])
                wanted = heard[c][user, :, beam]
                rest = np.eye(2) + every @ every.conj().T - np.outer(wanted, wanted.conj())
                rates[draw, user] += np.log2(
                    1 + (wanted.conj() @ np.linalg.solve(rest, wanted)).real
                )
    return serving, rates


@pytest.mark.exhaustive
@pytest.mark.heavy
def test_against_a_plain_simulation():
    result = jaxsum.network(scheme="rus", snr_db=125, load=0.6, drops=1, simulate=4096, **NETWORK)
    serving, rates = plain_simulation(*result.drop(), tr38901.Panel(4, 2, 2, 4), 0.6, 1500)
    assert result.rows["cell"].to_pylist() == serving.tolist()
    assert not any("idle neighbours" in note for note in result.notes)
    stderr = rates.std(0) * np.sqrt(1 / 1500 + 1 / 4096)
    assert (abs(result.rows["simulated_rate"].to_numpy() - rates.mean(0)) < 4.5 * stderr).all()


@pytest.mark.exhaustive
def test_a_folder_keeps_its_fit_and_resumes(tmp_path, monkeypatch):
    flags = NETWORK | {
        "drops": 3,
        "simulate": 40,
        "link": "nr",
        "csi_error_db": -30,
        "overhead": 0.25,
    }
    first = jaxsum.network(out=tmp_path, **flags)
    fit = json.loads((tmp_path / "_manifest.json").read_text())["fit"]
    assert f"{fit['dimensions']} dimensions" in first.notes[1]
    (tmp_path / "part-00000001.parquet").unlink()
    monkeypatch.delattr(Deployment, "fit")
    assert jaxsum.network(out=tmp_path, **flags).rows.equals(first.rows)

    rows, (cell, _, median, _) = first.rows.to_pandas(), first.overview.to_pylist()
    assert_allclose(rows.simulated_rate_mbps, 15 * rows.simulated_rate, 1e-6)
    by_cell = rows.groupby(["scenario", "cell"])
    assert_allclose(by_cell.simulated_rate.sum(), by_cell.simulated_cell_rate.first(), 1e-5)
    assert_allclose(by_cell.rate.sum(), by_cell.cell_rate.first(), 1e-3)
    by_drop = rows.groupby("scenario").simulated_rate.sum() / 3
    assert_allclose(
        [cell["simulated_rate"], cell["simulated_stderr"]], [by_drop.mean(), by_drop.sem()], 1e-4
    )
    assert_allclose(
        median["difference"], rows.rate.median() / rows.simulated_rate.median() - 1, atol=1e-5
    )
    assert abs(cell["difference"]) < 0.15


@pytest.mark.exhaustive
def test_one_cell_is_swept_and_compared_on_the_same_channels():
    (swept,) = jaxsum.sweep(
        scheme="mus", alpha=0.6, drops=4, simulate=128, **SMALL
    ).summary.to_pylist()
    assert_allclose(swept["sum_rate"], swept["simulated_rate"], 0.15)
    (row,) = jaxsum.compare(scenario="uma", methods="mus", alpha=0.6, **SMALL).summary.to_pylist()
    # `compare` receives a layer by its singular vector, and MMSE is a little better.
    assert 0.95 < row["sum_rate"] / swept["simulated_rate"] < 1.02


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"array": "8x8"}, "such as 8x8x2"),
        ({"array": "8x8x2", "ports": 24}, "do not divide"),
        ({"array": "8x8x2", "antennas": 2}, "--antennas contradicts --array"),
        ({"array": "8x8x2", "rows": 8}, "--rows contradicts --array"),
        ({"array": "8x8x2", "layers": 2}, "--user-antennas"),
        ({"array": "8x8x2", "user_antennas": 3}, "1, 2 or 4"),
        ({"ports": 32}, "without --array"),
        ({"user_antennas": 4}, "needs --array"),
        ({"overhead": 30}, "not a percentage"),
        ({"overhead": 0.3, "snr_db": 130}, "--bandwidth-mhz"),
    ],
)
def test_mistakes(flags, message):
    with pytest.raises(ValueError, match=message):
        jaxsum.network(scenario="uma", **flags)


@pytest.mark.exhaustive
def test_a_tuning_is_confirmed_on_the_channels(monkeypatch):
    monkeypatch.setattr(ascent, "STEPS", 30)
    flags = SMALL | {
        "rings": 0,
        "spacing_m": 1500,
        "drops": 6,
        "simulate": 40,
        "max_users": 2,
        "layers": 1,
    }
    result = jaxsum.network(tune="tilt", **flags)
    assert result.tuning.gain > 3 * result.tuning.gain_stderr
    gain, stderr = result.simulated_gain
    assert gain > 0
    assert abs(gain - result.tuning.gain) < 4 * stderr


@pytest.mark.exhaustive
def test_a_stored_array_resumes_with_its_rows_and_its_channels(tmp_path):
    shutil.copytree(DATA / "format_1" / "array", tmp_path, dirs_exist_ok=True)
    stored = pq.read_table(tmp_path)
    (tmp_path / "part-00000001.parquet").unlink()
    flags = {"drops": 3, "simulate": 40, "link": "nr", "csi_error_db": -30, "overhead": 0.25}
    rows = jaxsum.network(out=tmp_path, load=0.6, **NETWORK, **flags).rows
    assert rows.schema == stored.schema
    assert_allclose(rows["rate"], stored["rate"], 1e-3, 1e-5)
    assert_allclose(rows["simulated_rate"], stored["simulated_rate"], 0.02)  # A draw may flip.


@pytest.mark.exhaustive
def test_a_scheme_with_no_exact_rate_has_no_error():
    flags = {"scheme": "greedy,cus", "max_users": 2, "drops": 2, "simulate": 40}
    with pytest.warns(UserWarning, match="no effect on greedy"):
        overview = jaxsum.network(**NETWORK, **flags).overview.to_pandas()
    assert overview.difference.isna().tolist() == (overview.scheme == "greedy").tolist()
