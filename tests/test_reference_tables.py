"""Every line of the tables in `tests/data`, against the oracles. Neither side uses the package."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import coverage_oracle
import group_oracle
import oracle
from cases import reference

pytestmark = pytest.mark.exhaustive


def arguments(line, *names):
    return {name: line[name] for name in names if name in line}


def of_pairs(line, **changes):
    names = "gains", "alpha", "snr_db", "scheme", "beamformer", "antennas", "weights"
    return oracle.evaluate(**arguments(line, *names) | changes)


def assert_users_match(line, rates, shares, tolerance):
    assert_allclose(rates, line["user_rates"], atol=tolerance * line["sum_rate"], rtol=0)
    assert_allclose(shares, line["user_shares"], atol=tolerance, rtol=0)
    assert_allclose(rates.sum(), line["sum_rate"], tolerance)


@pytest.mark.parametrize("table", ["rates", "general"])
def test_pairs(table):
    for line in reference(table):
        assert_users_match(line, *of_pairs(line)[1:3], 1e-10)


def test_optima():
    for line in reference("optima"):
        assert_allclose(of_pairs(line).sum_rate, line["sum_rate"], 1e-9)
        rivals = np.clip([0, 1, 0.98 * line["alpha"], 1.02 * line["alpha"]], 0, 1)
        assert max(of_pairs(line, alpha=x).sum_rate for x in rivals) < line["sum_rate"] * (1 + 1e-9)


def test_groups():
    names = "gains", "alpha", "snr_db", "scheme", "antennas", "max_users", "weights"
    for line in reference("groups"):
        found = np.zeros((2, len(line["gains"])))
        found[:, np.array(line["gains"]) > 0] = group_oracle.user_rates(**arguments(line, *names))
        assert_users_match(line, *found, 1e-8)


def test_links():
    for line in reference("links"):
        gains, error = np.array(line["gains"]), np.array(line["csi_error"])
        estimated = gains * (1 - error)
        effective = estimated / (1 + error * gains * 10 ** (line["snr_db"] / 10))
        weights = np.array(line.get("weights", estimated if line["scheme"] == "mus" else gains**0))
        scheme = "rus" if line["scheme"] == "rus" else "weighted"
        found = of_pairs(line, gains=effective, weights=weights, scheme=scheme)
        assert_users_match(line, *found[1:3], 1e-9)
        if scheme != "rus":  # The oracle of coverage ranks by fading.
            cell, there = arguments(line, "alpha", "snr_db", "beamformer", "antennas"), gains > 0
            covered = [
                coverage_oracle.of_pairs(effective[there], level=x, weights=weights[there], **cell)
                for x in 10 ** (np.array(line["sinr_db"]) / 10)
            ]
            assert_allclose(np.transpose(covered), np.array(line["coverage"])[there], atol=1e-8)
