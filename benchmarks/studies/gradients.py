"""How well the gradient of a network's mean rate counts the users who change cell."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsum import cellular, tr38901

_CELLS, _USERS, _DROPS = 21, 210, 300
_GROUPS = {"antennas": 4, "max_users": 4, "admit": "span"}


def handovers() -> Iterator[dict[str, str]]:
    """The gradient of `mean_rate`, against central differences of ±1 dB over 300 drops."""
    layout, random = tr38901.hex_layout(rings=1), np.random.default_rng(0)
    keys = jax.random.split(jax.random.key(0), _DROPS)
    drops = jax.vmap(lambda key: tr38901.drop(key, layout, _USERS))(keys)
    links = jax.vmap(lambda users: cellular.links(layout, users, rows=8))(drops)
    powers, biases = 141 - random.uniform(0, 10, _CELLS), random.uniform(-3, 3, _CELLS)
    cases = {
        "Pairs, geometric mean": (0 * biases, {}),
        "With biases and loads": (biases, {"load": random.uniform(0.3, 1, _CELLS)}),
        "Groups of 4, `fairness` 0.5": (biases, _GROUPS | {"fairness": 0.5}),
        "Groups of 4, `fairness` 2": (biases, _GROUPS | {"fairness": 2}),
    }
    for name, (bias_db, keywords) in cases.items():
        mean, point = functools.partial(_mean, **keywords), np.stack([powers, bias_db])
        value, steps = jax.jit(mean), np.eye(point.size).reshape(-1, *point.shape)
        changes = [(value(point + x, links) - value(point - x, links)) / 2 for x in steps]
        truth = np.reshape(changes, point.shape)
        counted, plain = (
            jax.jit(jax.grad(functools.partial(mean, border_db=x)))(point, links) for x in (1, 0)
        )
        yield {
            "case": name,
            "in the powers": _error(counted[0], truth[0]),
            "in the biases": _error(counted[1], truth[1]),
            "in the powers, with `border_db=0`": _error(plain[0], truth[0]),
        }


def _mean(point: jax.Array, links: cellular.Links, **keywords: Any) -> jax.Array:
    snr_db, bias_db = point
    return cellular.mean_rate(links, 0.6, snr_db, bias_db=bias_db, **keywords).mean()


def _error(found: jax.Array, truth: np.ndarray) -> str:
    return f"{np.linalg.norm(found - truth) / np.linalg.norm(truth):.0%}"
