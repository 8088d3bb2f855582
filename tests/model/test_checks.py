"""Bad input."""

import jax
import numpy as np
import pytest

import jaxsum

GOOD = {"gains": [1.0, 0.5], "alpha": 0.5, "snr_db": 10.0}
WEIGHTED = {"scheme": "weighted"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gains": [1.0, -80.0]}, r"gains\[1\] is -80.*are these dB"),
        ({"gains": [np.nan, 1.0]}, r"gains\[0\] is nan.*0 for an absent user"),
        ({"gains": [np.inf, 1.0]}, "infinite gains"),
        ({"gains": 1.0}, "got a scalar"),
        ({"gains": [[1.0, 2.0], [1.0]]}, "different lengths"),
        ({"gains": [1j, 1.0]}, "pass powers"),
        ({"alpha": 1.5}, r"alpha is 1.5.*\[0, 1\]"),
        ({"alpha": np.nan}, "alpha is nan"),
        ({"snr_db": np.inf}, "snr_db is inf"),
        ({"gains": np.ones((3, 2)), "alpha": [0.1, 0.2]}, r"do not broadcast.*\(3, 2\)"),
        ({"scheme": "MUS"}, "unknown scheme 'MUS'.*Did you mean 'mus'"),
        ({"scheme": "sus"}, "no exact rate: use simulate"),
        ({"beamformer": "rzf"}, "no exact rate"),
        ({"antennas": 1}, "antennas must be a whole number from 2 to 64"),
        ({"antennas": 65}, "got 65"),
        ({"antennas": 2.5}, "got 2.5"),
        (WEIGHTED, "needs weights"),
        ({"weights": [1.0, 1.0]}, "takes no weights"),
        (WEIGHTED | {"weights": [1.0, np.inf]}, r"weights\[1\] is inf.*finite"),
        (WEIGHTED | {"weights": [-1.0, 1.0]}, r"weights\[0\] is -1"),
        (WEIGHTED | {"weights": [np.nan, 1.0]}, r"weights\[0\] is nan"),
        (WEIGHTED | {"weights": [1.0, 1.0, 1.0]}, "one weight a user"),
    ],
)
def test_errors_name_the_argument_the_value_and_the_mend(change, message):
    with pytest.raises(ValueError, match=message):
        jaxsum.sum_rate(**GOOD | change)


def test_an_absent_users_weight_is_not_looked_at():
    rates = [jaxsum.sum_rate([1.0, 0], 0.5, 10, weights=[1.0, x], **WEIGHTED) for x in (np.nan, 1)]
    assert rates[0] == rates[1]


@pytest.mark.parametrize("snr_db", [-400.0, -61.0, 101.0, 900.0])
def test_a_mean_snr_out_of_range_warns_and_stays_finite(snr_db):
    with pytest.warns(UserWarning, match="Check the units"):
        assert np.isfinite(jaxsum.sum_rate([1.0, 0.5], 0.5, snr_db))


def test_concrete_values_are_checked_beside_traced_ones():
    with pytest.raises(ValueError, match="alpha is 2"):
        jax.eval_shape(lambda gains: jaxsum.sum_rate(gains, 2.0, 10.0), np.ones(2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxsum.sum_rate_grid([1.0], 0.5, [10]), "alpha must have one axis"),
        (lambda: jaxsum.optimal_alpha([1.0], 10, method="newton"), "unknown method"),
        (lambda: jaxsum.fair_weights([1.0], 10, fairness=9), r"fairness is 9.*\[0, 8\]"),
        (lambda: jaxsum.simulate(0, **GOOD), "jax.random.key"),
        (lambda: jaxsum.simulate(jax.random.key(0), **GOOD, draws=1), "draws must"),
        (lambda: jaxsum.simulate(jax.random.key(0), **GOOD, max_users=3), "exceeds antennas"),
        (lambda: jaxsum.schedule(np.eye(2), 0.5, 10, scheme="cus"), "mean gain"),
        (lambda: jaxsum.schedule(np.eye(2), 0.5, 10, scheme="rus"), "pass key"),
        (lambda: jaxsum.schedule(np.eye(2), 0.5, 10, antennas=4), "last axis"),
        (lambda: jaxsum.schedule([[np.nan, 1]], 0.5, 10), "row of zeros"),
        (lambda: jaxsum.gains_from_distances([0.0]), "must be positive"),
        (lambda: jaxsum.gains_from_db([np.nan]), "-inf for an absent user"),
        (lambda: jaxsum.jain_index([-1.0]), "at least 0"),
    ],
)
def test_the_other_functions_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("place", "value"), [(0, -1), (0, np.nan), (0, np.inf), (1, 1.5), (1, np.nan), (2, np.nan)]
)
def test_one_bad_value_in_a_long_call(place, value):
    arrays = [np.full(shape, 0.5, "float32") for shape in ((300, 2), 300, 300)]
    arrays[place][-1] = value
    with pytest.raises(ValueError, match=("gains", "alpha", "snr_db")[place]):
        jaxsum.sum_rate(*jax.device_put(arrays))


@pytest.mark.parametrize("gain", [1e-8, 1e11])
def test_one_mean_snr_out_of_range_in_a_long_call(gain):
    arrays = [np.full(shape, 0.5, "float32") for shape in ((300, 2), 300, 300)]
    arrays[0][-1] = gain
    with pytest.warns(UserWarning, match="Check the units"):
        jaxsum.sum_rate(*jax.device_put(arrays))
