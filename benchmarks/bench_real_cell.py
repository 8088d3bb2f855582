"""A group with fair weights, estimation error and the NR table, against a simulator in C."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsum

import compiled_c
from timing import Result, cost, race, shown, speedup

_CELLS = {"small": (20, 8, 6, 256, 1 << 16), "large": (64, 64, 16, 16, 1 << 11)}
"""Users, antennas and the most served, and the cells and draws that are timed."""
_ALPHA, _ERROR, _NR = 0.7, 0.03, jaxsum.nr_cqi_table()


def real_cell() -> Iterator[Result]:
    for name, sizes in _CELLS.items():
        yield from _real_cell(name, *sizes)


def _real_cell(
    name: str, users: int, antennas: int, served: int, cells: int, draws: int
) -> Iterator[Result]:
    mean_db = np.random.default_rng(0).normal(6, 9, (cells, users)).clip(-10, 25)
    gains = (10 ** (mean_db / 10) * 4 / antennas).astype("float32")
    weights, group = gains**0.2, {"antennas": antennas, "max_users": served, "admit": "span"}

    def rates(weights: jax.Array, link: Any = _NR) -> jax.Array:
        return jaxsum.user_rates(
            gains,
            _ALPHA,
            0.0,
            scheme="weighted",
            weights=weights,
            csi_error=_ERROR,
            link=link,
            **group,
        ).rate

    gradient = jax.jit(jax.grad(lambda weights: jnp.log(rates(weights) + 1e-3).sum()))
    exact, ideal, slope = race(
        lambda: rates(weights), lambda: rates(weights, None), lambda: gradient(weights), rounds=3
    )
    yield cost(f"`user_rates` of {cells} {name} real cells", "without the table", exact, ideal, 3)
    yield cost("its gradient in the weights", "its value", slope, exact, 3)
    if (peer := compiled_c.simulator()) is None:
        return

    snr, sizes = gains[0] * (1 - _ERROR) / (1 + _ERROR * gains[0]), (_ALPHA, antennas, served)
    ours, theirs, real = race(
        lambda: jaxsum.simulate(jax.random.key(0), gains[0], _ALPHA, 0.0, draws=draws, **group),
        lambda: peer(draws, gains[0], gains[0], *sizes),
        lambda: peer(draws, snr, weights[0], *sizes, _NR),
        rounds=3,
    )
    yield speedup(
        f"`simulate`, {draws:,} draws of a {name} cell, ideal links", "C", ours, theirs.best, 1
    )

    many, truth = 16 * draws, np.asarray(rates(weights))[0]
    mean, deviation = peer(many, snr, weights[0], *sizes, _NR)
    truth = np.append(truth, truth.sum())
    np.testing.assert_array_less(abs(mean - truth), 5 * deviation / many**0.5 + 1e-4)
    for what, spread in (
        ("sum rate", deviation[-1] / mean[-1]),
        ("median user's rate", np.median(deviation[:-1] / np.maximum(mean[:-1], 1e-9))),
    ):
        for error in (0.01, 0.001):
            time, own = real.best / draws * (spread / error) ** 2, exact.best / cells
            work, against = f"the exact {what} of a {name} real cell", f"C, to {error:.1%}"
            yield Result(
                work, against, time / own, None, True, f"{shown(own)} against {shown(time)}"
            )
