"""Users with several antennas: layers in the exact model, on channels, and against interference."""

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsum
from jaxsum import slots
from jaxsum._simulation.layers import strongest_layers

import oracle
from cases import DATA, differences

KEY, GAINS, LAYERS = jax.random.key(0), np.array([4.0, 0.5, 1.0]), np.array([2.6, 1.0])
GROUP = {"antennas": 4, "max_users": 3, "admit": "span"}
HANDSETS = np.load(DATA / "uma_handsets.npy")


def written_out(scheme):
    """The gains and the keywords of the cell in which each layer is a user."""
    weights = {"cus": np.ones(3), "weighted": GAINS**0.3}.get(scheme)
    ranking = (
        {"scheme": scheme}
        if weights is None
        else {"scheme": "weighted", "weights": np.kron(weights, LAYERS)}
    )
    own = {"weights": weights} if scheme == "weighted" else {}
    return {"scheme": scheme, "layer_gains": tuple(LAYERS)} | own, ranking


@pytest.mark.parametrize("scheme", ["rus", "mus", "cus", "weighted"])
def test_each_layer_is_a_user(scheme):
    layered, plain = written_out(scheme)
    truth = oracle.evaluate(np.kron(GAINS, LAYERS), 0.6, 10, beamformer="zf", **plain)
    found = jaxsum.user_rates(GAINS, 0.6, 10, **layered)
    assert_allclose(found.rate, np.reshape(truth.user_rates, (3, 2)).sum(1), 2e-5)
    assert_allclose(found.share, np.reshape(truth.user_shares, (3, 2)).sum(1), 2e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("function", "model"),
    [
        (lambda g, **x: jaxsum.optimal_alpha(g, 10, **x).rate, GROUP),
        (
            lambda g, **x: jaxsum.sum_rate_grid(g, [0.3, 0.7], [5, 9], **x),
            GROUP | {"csi_error": 0.1},
        ),
        (lambda g, **x: jaxsum.sum_rate_grid(g, [0.3, 0.7], [5, 9], **x), {}),
        (lambda g, **x: jaxsum.coverage(g, 0.6, 10, [0, 8], **x).sum(0), {}),
        (lambda g, **x: np.array(jaxsum.rate_terms(g, 0.6, 10, **x)), {}),
    ],
)
def test_in_the_other_exact_functions(function, model):
    layered, plain = written_out("cus")
    assert_allclose(
        function(GAINS, **layered, **model),
        function(np.kron(GAINS, LAYERS), **plain, **model),
        1e-4,
    )


@pytest.mark.exhaustive
@pytest.mark.heavy
def test_the_simulator_agrees():
    model = GROUP | {"scheme": "cus", "layer_gains": LAYERS, "csi_error": [0.1, 0, 0.02]}
    found, exact = (
        jaxsum.simulate(KEY, GAINS, 0.7, 10, **model),
        jaxsum.user_rates(GAINS, 0.7, 10, **model),
    )
    assert abs(found.rate - exact.rate.sum()) < 4 * found.stderr
    assert_allclose(found.user_shares, exact.share, atol=4 * np.sqrt(0.5 / 100_000))


@pytest.mark.exhaustive
@pytest.mark.heavy
def test_slots_agree():
    def serve(state, _):
        return slots.step(state, np.ones(3), 0.6)[0], None

    start = slots.reset(KEY, np.tile(GAINS, (400, 1)), 10, layer_gains=LAYERS, csi_error=0.05)
    found = np.asarray(jax.lax.scan(serve, start, length=100)[0].throughput)
    truth = jaxsum.user_rates(GAINS, 0.6, 10, scheme="cus", layer_gains=LAYERS, csi_error=0.05).rate
    assert (abs(found.mean(0) - truth) < 4 * found.std(0) / 20).all()


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64")
def test_derivatives_in_the_gains_of_users_and_of_layers():
    def rate(x):
        return jaxsum.sum_rate(x[:3], 0.6, 10, scheme="cus", layer_gains=x[3:], csi_error=0.05)

    point = np.append(GAINS, LAYERS)
    assert_allclose(jax.grad(rate)(point), differences(rate, point), 1e-6)


@pytest.mark.exhaustive
def test_fair_weights_stay_one_a_user():
    policy = jaxsum.fair_weights(GAINS, 10, fairness=2, layer_gains=LAYERS)
    weights = np.kron(policy.weights, LAYERS)
    truth = oracle.evaluate(
        np.kron(GAINS, LAYERS), float(policy.alpha), 10, "weighted", "zf", weights=weights
    )
    assert_allclose(policy.rates, np.reshape(truth.user_rates, (3, 2)).sum(1), 1e-4)
    assert policy.weights.argmax() == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"layer_gains": (4.1, -3)}, "not dB"),
        ({"layer_gains": 2}, "1 to 4 gains"),
        ({"layer_gains": [1] * 5}, "1 to 4 gains"),
        (GROUP | {"layer_gains": (2, 1)}, "128 users of 2 layers"),
    ],
)
def test_mistakes(keywords, message):
    with pytest.raises(ValueError, match=message):
        jaxsum.sum_rate(np.ones(129), 0.5, 10, **keywords)


@pytest.mark.parametrize("antennas", [2, 3, 4, 8])
def test_layers_are_the_rows_of_the_svd(dtype, antennas):
    parts = np.random.default_rng(0).normal(size=(200, antennas, 6, 2))
    channels = (1e-9 * parts.view(complex)[..., 0]).astype(np.result_type(dtype, "c8"))
    channels[0], channels[1, 1:] = 0, channels[1, 0]
    _, sizes, rows = np.linalg.svd(channels.astype(complex), full_matrices=False)
    truth, found = sizes[:, :2, None] * rows[:, :2], np.asarray(strongest_layers(channels, 2))
    outer = [x[..., None] * x[..., None, :].conj() * 1e18 for x in (found, truth)]
    assert_allclose(*outer, atol=1e-3 if dtype == "float32" else 1e-11)
    assert not found[0].any()
    assert not found[1, 1].any()


def test_schedule_ranks_and_tests_each_layer_like_a_user():
    _, sizes, rows = np.linalg.svd(HANDSETS, full_matrices=False)
    rows, gains = (
        (sizes[..., None] * rows)[:, :, :2].reshape(48, 20, 32),
        (abs(HANDSETS) ** 2).mean((0, 2, 3)),
    )
    model = {"scheme": "cus", "max_users": 6, "admit": "span"}
    truth = jaxsum.schedule(rows, 0.7, 125, gains=gains.repeat(2), **model)
    found = jaxsum.schedule(HANDSETS, 0.7, 125, gains=gains, layers=2, **model)
    assert (found.users == truth.users // 2).all()
    assert_allclose(found.rates, truth.rates.reshape(48, 10, 2).sum(2), 1e-3)


def test_the_fit_is_its_definition():
    _, sizes, rows = np.linalg.svd(HANDSETS.astype(complex), full_matrices=False)
    gains = (sizes[..., :2] ** 2).mean(0) / (
        32 * np.square(abs(HANDSETS), dtype=float).mean((0, 2, 3))
    )[:, None]
    rows, user = rows[:, :, :2].reshape(48, 20, 32), np.arange(20) // 2
    cosines = (abs(rows @ rows.conj().mT) ** 2)[:, user[:, None] != user]
    fit = jaxsum.fit_channels(np.pad(HANDSETS, [(0, 0), (0, 1), (0, 0), (0, 0)]))
    assert_allclose(fit.layer_gains, gains.mean(0), 1e-4)
    assert_allclose(fit.dimensions, 1 / cosines.mean(), 1e-4)


@pytest.mark.exhaustive
def test_compare_holds_the_layers_model_against_the_channels():
    axes = "draws,users,user-antennas,antennas"
    result = jaxsum.compare(HANDSETS, axes=axes, snr_db=125, methods="cus", max_users=12)
    (row,) = result.summary.to_pylist()
    assert_allclose(result.layer_gains, jaxsum.fit_channels(HANDSETS).layer_gains, 1e-4)
    assert abs(row["exact_error"]) < 0.1
    assert row["exact_loss"] < 0.03
    found = jaxsum.compare(HANDSETS[:8], axes=axes, snr_db=125, methods="wmmse,capacity").summary
    assert found["method"].to_pylist() == ["wmmse", "capacity"]
    assert 0.5 < found["share"][0].as_py() < 1


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("antennas", "load"), [(2, 1.0), (2, 0.25), (4, 0.5)])
def test_rejection_solves_its_equation(antennas, load):
    gains = 10 ** np.random.default_rng(0).uniform(-3, 7, (4, 30))
    gains[2:, :10] = 0

    def effective(gains):
        return jaxsum.cell_gains(gains.reshape(4, 30), 0, load=load, user_antennas=antennas).sum(0)

    def excess(x, p):
        return 1 + (load * p / (1 + (antennas - 1) * p / (4 * x))).sum() - x

    roots = [
        scipy.optimize.brentq(excess, 1, 1e9, args=(p,), xtol=1e-14)
        for p in np.sort(gains, 0)[:-1].T
    ]
    assert_allclose(effective(gains), gains.max(0) / roots, 1e-9)
    slope = jax.grad(lambda x: jax.numpy.log(effective(jax.numpy.exp(x) * gains.ravel())).sum())(
        np.zeros(120)
    )
    truth = differences(lambda x: np.log(effective(np.exp(x) * gains.ravel())).sum(), np.zeros(120))
    assert_allclose(slope, truth, atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "ports", "served", "alpha"), [("umi_32x4", 32, 12, 0.7), ("uma_4x2", 4, 4, 0.6)]
)
def test_against_networks_that_were_simulated_on_sionnas_channels(name, ports, served, alpha):
    stored = {
        x.removeprefix(f"{name}_"): y for x, y in np.load(DATA / "sionna_networks.npz").items()
    }
    own = jaxsum.cell_gains(
        10 ** (stored["snr_db"] / 10), 0, user_antennas=int(name[-1]), users_per_cell=24
    )
    fit = {
        "dimensions": round(float(stored["dimensions"])),
        "layer_gains": stored["layer_gains"][:2],
    }
    rates = jaxsum.user_rates(
        own, alpha, 0, scheme="cus", antennas=ports, max_users=served, admit="span", **fit
    ).rate
    assert_allclose(rates.sum(), stored["rates"].sum(), 0.1)
    assert_allclose(np.median(rates[own > 0]), np.median(stored["rates"]), 0.12)
