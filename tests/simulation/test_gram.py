"""Selection and ZF gains from the Gram matrix, against NumPy's projections and against beams."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsum
from jaxsum._backend.tiling import cpu_tiling, gpu_tiling, tiled_for
from jaxsum._model.choices import Model
from jaxsum._simulation.gram import zf_gains
from jaxsum._workflows.compare.channels import Channels
from jaxsum._workflows.compare.methods import Bench, model_of

from cases import DATA


def _by_projection(channels, score, alpha, model):
    """One draw of unit rows, by the definitions."""
    served, left = [], [k for k in np.argsort(-score, kind="stable") if score[k] >= 0]

    def outside(others):
        return channels - channels @ np.linalg.pinv(channels[others]) @ channels[others]

    while left and len(served) < model.max_users:
        rest = outside(served)
        if model.scheme == "sus":
            left.sort(key=lambda k: -score[k] * np.linalg.norm(rest[k]) ** 2)
        served.append(new := left.pop(0))
        axis = rest[new] / np.linalg.norm(rest[new]) if model.scheme == "sus" else channels[new]
        alignment = abs(channels @ axis.conj()) ** 2
        if model.admit == "span":
            alignment = 1 - np.linalg.norm(outside(served), axis=1) ** 2
        left = [k for k in left if alignment[k] <= alpha**2]
    gains = np.zeros(len(channels))
    for k in served:
        gains[k] = np.linalg.norm(outside([j for j in served if j != k])[k]) ** 2
    return gains


@pytest.mark.parametrize(
    ("users", "thresholds", "model", "layout"),
    [
        (7, 3, Model("mus", "zf", 4, 4, "span"), cpu_tiling),
        (7, 3, Model("mus", "zf", 4, 3, "pairwise"), gpu_tiling),
        (7, 3, Model("sus", "zf", 4, 4), cpu_tiling),
        (7, 3, Model("mus", "zf", 4, 1), cpu_tiling),
        (16, 1, Model("mus", "zf", 12, 3, "span"), cpu_tiling),  # Rows on demand.
        (40, 1, Model("mus", "zf", 32, 3, "span"), cpu_tiling),  # The best few, in rounds.
        (20, 2, Model("mus", "zf", 20, 18, "span"), cpu_tiling),  # Slots in a loop.
    ],
)
def test_the_users_and_gains_of_the_definitions(users, thresholds, model, layout):
    random = np.random.default_rng(users)
    channels = random.normal(size=(24, users, model.antennas, 2)) @ [1, 1j]
    strength = np.linalg.norm(channels, axis=2) ** 2
    score = np.where(random.random(strength.shape) < 0.1, -1, random.integers(1, 30, (24, users)))
    if model.scheme == "sus":  # Its ties would be broken by rounding.
        score = score * strength
    score[0], score[1, 1:] = -1, -1
    alpha = random.random((24, thresholds)) ** (1 + (model.antennas > 20))
    alpha[2], alpha[3] = 0, 1
    with jax.enable_x64(), tiled_for(layout()):
        program = jax.jit(lambda *arrays: zf_gains(*arrays, model))
        found = program(channels.swapaxes(1, 2), strength, score.astype(float), alpha)
    draws = zip(channels / np.sqrt(strength)[..., None], score, alpha, strict=True)
    expected = [[_by_projection(h, x, a, model) for a in own] for h, x, own in draws]
    assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("method", ["mus-span", "sus"])
def test_a_scan_of_dependent_channels_has_the_rates_of_the_beams(method):
    channels = np.load(DATA / "uma_panel.npy")[:24, :7, ::16].astype(complex)
    channels[::3, 2:] = 0
    channels[1], channels[2, 1] = channels[1, :1], 1.0001 * channels[2, 0] + 1e-4 * channels[2, 1]
    bench = Bench(Channels("panel", channels[None, :, :, None], None), 1, 0, "float32", {})
    model, alphas = model_of(method, 4, 4, "span"), [0.0, 0.3, 0.6, 0.9, 1.0]
    one_by_one = [bench.rates(method, model, 165.0, [x])[:, 0] for x in alphas]
    assert_allclose(bench.rates(method, model, 165.0, alphas).T, one_by_one, 1e-4, 1e-4)


@pytest.mark.parametrize("max_users", [2, 3])
def test_thresholds_that_share_work_get_what_each_gets_alone(max_users):
    gains = np.array([[[[3.0, 1, 0, 0.2, 0.5]]], [[[1.0, 1, 2, 0.1, 4]]]], "float32")
    alpha = np.linspace(0, 1, 46, dtype="float32").reshape(2, 1, 23)
    alpha[1, 0, 4] = 1.5
    snr_db = np.array([[0.0], [15.0]], "float32")
    model = {"antennas": 3, "max_users": max_users, "admit": "span", "csi_error": 0.02}

    def simulate(alpha, snr_db):
        return jaxsum.simulate(jax.random.key(1), gains, alpha, snr_db, draws=200, **model)

    together = jax.jit(simulate)(alpha, snr_db)
    alone = jax.jit(simulate)(alpha, np.broadcast_to(snr_db, (2, 23)))
    assert together.user_rates.shape == (2, 2, 23, 5)
    assert np.argwhere(np.isnan(together.rate)).tolist() == [[1, 0, 4], [1, 1, 4]]
    for found, expected in zip(together, alone, strict=True):
        assert_allclose(found, expected, 1e-4, 1e-6)
