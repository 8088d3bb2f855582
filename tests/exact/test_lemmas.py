"""`rate_terms` against the paper's lemmas, written out literally."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsum

import lemmas
import oracle
from cases import PAPER_MODELS

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.exhaustive]
CELL = np.linspace(0.5, 1.5, 5) ** -4


@pytest.mark.parametrize(("scheme", "beamformer"), PAPER_MODELS)
@pytest.mark.parametrize(("alpha", "snr_db"), [(0.5, 10.0), (0.9, -3.0), (0.2, 25.0)])
def test_lemmas_1_to_9(scheme, beamformer, alpha, snr_db):
    found = jaxsum.rate_terms(CELL, alpha, snr_db, scheme=scheme, beamformer=beamformer)
    assert_allclose(found, lemmas.terms(CELL.tolist(), alpha, snr_db, scheme, beamformer), 1e-9)


@pytest.mark.parametrize("beamformer", ["mrt", "zf"])
def test_corollary_1(beamformer):
    found = jaxsum.rate_terms(np.full(5, 0.7), 0.4, 10.0, beamformer=beamformer)
    nats = lemmas.corollary_1(0.7, 5, 0.4**2, 0.2, beamformer)
    assert_allclose(found[:3], np.divide(nats, np.log(2)), 1e-9)


@pytest.mark.parametrize(("scheme", "beamformer"), PAPER_MODELS)
@pytest.mark.parametrize("alpha", [0.0, 1.0])
def test_terms_have_their_limits_where_the_lemmas_divide_by_zero(scheme, beamformer, alpha):
    found = jaxsum.rate_terms(CELL, alpha, 10.0, scheme=scheme, beamformer=beamformer)
    assert_allclose(found, oracle.evaluate(CELL, alpha, 10.0, scheme, beamformer).terms, 1e-9)


def test_a_lone_user_has_no_partner():
    found = jaxsum.rate_terms([0, 0, 2.0, 0, 0], 0.5, 10.0)
    assert (found.second, found.p_single) == (0, 1)
    assert_allclose(found.single, lemmas.lemma_1([2.0], 0.2) / np.log(2), 1e-9)
