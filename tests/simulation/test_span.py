"""Rates without beams, against the beams themselves."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsum
from jaxsum._model.choices import Model
from jaxsum._simulation.channels import as_links
from jaxsum._simulation.precoding import rate_of
from jaxsum._simulation.span import beamless_rates

from cases import DATA


@pytest.mark.parametrize(
    ("scheme", "admit"), [("mus", "span"), ("mus", "pairwise"), ("sus", "pairwise")]
)
def test_the_same_users_get_the_same_rates(scheme, admit):
    channels = np.load(DATA / "uma_panel.npy")[:24, :7, ::16].copy()
    channels[::3, 2:] = 0
    alpha = np.linspace(0, 1, 24, dtype="float32")
    sent = jaxsum.schedule(channels, alpha, 135, scheme=scheme, admit=admit, max_users=4)
    links, norm = as_links(jnp.moveaxis(channels, 0, -1), jnp.full(24, 135.0))
    model = Model(scheme, "zf", 4, 4, admit)
    users, rates = beamless_rates(
        links, jnp.where(norm > 0, norm, -1), alpha, model, rate_of(None, None)
    )
    assert users.T.tolist() == sent.users.tolist()
    assert_allclose(
        rates.T, np.take_along_axis(sent.rates, sent.users, 1) * (sent.users >= 0), 1e-4, 1e-5
    )
