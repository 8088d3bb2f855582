"""Each fast path is really chosen, and each model keyword shows where users look for it."""

import inspect
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsum
from jaxsum._backend import tiling
from jaxsum._exact import dispatch

GROUP = {"antennas": 8, "max_users": 4, "admit": "span"}
NR, WEIGHTED = {"link": jaxsum.nr_cqi_table()}, {"scheme": "weighted", "weights": 1.0}
AXES = np.linspace(0, 1, 9), np.linspace(0, 20, 9)
CALLS = {
    "lookup": lambda g: jaxsum.sum_rate(g, 0.5, 0, scheme="cus", **GROUP),
    "group coverage": lambda g: jaxsum.sum_rate(g, 0.5, 0, **GROUP, **NR),
    "pooled coverage": lambda g: jaxsum.sum_rate(g, 0.5, 0, **NR),
    "pair coverage": lambda g: jaxsum.sum_rate(g, 0.5, 0, **NR, **WEIGHTED),
    "pooled gradient": lambda g: jaxsum.sum_rate(g, 0.5, 0, **GROUP),
    "groups": lambda g: jaxsum.sum_rate(g, 0.5, 0, scheme="cus", **GROUP),
    "pairs": lambda g: jaxsum.user_rates(g, 0.5, 0),
    "averaged": lambda g: jaxsum.sum_rate(jnp.tile(g, 8), 0.5, 0, scheme="cus"),
    "ladders": lambda g: jaxsum.sum_rate(g, 0.5, 0),
    "plain": lambda g: jaxsum.sum_rate(g, 0.5, 0, **WEIGHTED),
    "pooled grid": lambda g: jaxsum.sum_rate_grid(g, *AXES),
    "weighted grid": lambda g: jaxsum.sum_rate_grid(g, *AXES, **WEIGHTED),
    "broadcast": lambda g: jaxsum.sum_rate_grid(g, [0.5], [0], **WEIGHTED),
}
PATHS = [path for paths in dispatch.PATHS.values() for path in paths]


def chosen(call, monkeypatch):
    """The paths that a call takes. Its shape is its own, so no cache holds it."""
    seen, usual = [], dispatch.choose
    monkeypatch.setattr(dispatch, "choose", lambda *x: seen.append(usual(*x)) or seen[-1])
    jax.jit(call).lower(jax.ShapeDtypeStruct((next(SIZES), 6), "float32"))
    return {path.name for path in PATHS if path.implementation in seen}


SIZES = itertools.count(1013)


@pytest.mark.parametrize("name", [path.name for path in PATHS])
def test_each_path_is_chosen(name, monkeypatch):
    assert name in chosen(CALLS[name], monkeypatch)


def test_a_gpu_takes_ladders_for_one_threshold_only(monkeypatch):
    with tiling.tiled_for(tiling.gpu_tiling()):
        assert chosen(CALLS["ladders"], monkeypatch) == {"pairs", "ladders"}
        assert chosen(lambda g: jaxsum.optimal_alpha(g, 0), monkeypatch) == {"pairs", "plain"}


def test_keywords_are_listed_and_misspelt_ones_refused():
    for function in (jaxsum.sum_rate, jaxsum.optimal_alpha, jaxsum.simulate, jaxsum.coverage):
        listed = inspect.signature(function).parameters
        assert (listed["scheme"].default, listed["antennas"].default) == ("mus", 2)
    with pytest.raises(TypeError, match=r"fair_weights.*unexpected keyword argument 'scheme'"):
        jaxsum.fair_weights([1.0], 0, scheme="cus")
