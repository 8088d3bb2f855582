"""The exact model's fair policies against proportional fairness, slot by slot."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.stats import gmean, sem

import jaxsum
from jaxsum import policies, slots, tr38901

Rows = Iterator[list[str]]
_USERS, _CELLS, _SLOTS, _SNR_DB = 12, 24, 1200, 135.0
_PANEL, _SITE = tr38901.Panel(8, 4, 2, 8), tr38901.hex_layout(rings=0)
_SERVICE: dict[str, Any] = {"max_users": 8, "admit": "span"}


class _SetNetwork(eqx.Module):
    """The learned scheduler of the tutorial: from a cell's gains to its weights and its α."""

    layers: list[eqx.nn.Linear]

    def __init__(self, key: jax.Array, width: int = 32) -> None:
        sizes = (6, width), (3 * width, width), (3 * width, width), (width, 2)
        keys = jax.random.split(key, len(sizes))
        self.layers = [eqx.nn.Linear(*x, key=own) for x, own in zip(sizes, keys, strict=True)]

    def __call__(self, gains: jax.Array) -> tuple[jax.Array, jax.Array]:
        snr = gains * 10 ** (_SNR_DB / 10)
        x = jnp.stack([jnp.log10(snr) / 2, jnp.log(jnp.log1p(snr)) / 2], -1)
        for layer in self.layers[:-1]:
            pooled = (jnp.broadcast_to(own, x.shape) for own in (x.mean(0), x.max(0)))
            x = jax.nn.silu(jax.vmap(layer)(jnp.hstack([x, *pooled])))
        logs, angles = jax.vmap(self.layers[-1])(x).T
        return jnp.exp(jnp.maximum(logs - logs.max(), -40)), abs(jnp.sin(0.7 + angles.mean()))


def _trained(gains: jax.Array, model: dict[str, Any], steps: int = 300) -> _SetNetwork:
    """For the geometric mean rate, on the exact gradients of other cells."""
    adam = optax.adam(optax.cosine_decay_schedule(3e-3, steps))

    def loss(network: _SetNetwork, gains: jax.Array) -> jax.Array:
        weights, alpha = jax.vmap(network)(gains)
        found = jaxsum.user_rates(
            gains, alpha, _SNR_DB, scheme="weighted", weights=weights, **model
        )
        return -jnp.log(found.rate + 1e-6).mean()

    def update(state: Any, batch: jax.Array) -> tuple[Any, None]:
        change, moments = adam.update(jax.grad(loss)(state[0], gains[batch]), state[1])
        return (optax.apply_updates(state[0], change), moments), None

    network = _SetNetwork(jax.random.key(0))
    batches = jax.random.randint(jax.random.key(1), (steps, 16), 0, len(gains))
    trained: _SetNetwork = jax.lax.scan(update, (network, adam.init(network)), batches)[0][0]
    return trained


def _long_run(start: slots.State, step: Callable[[slots.State], Any]) -> np.ndarray:
    """Each cell's geometric mean rate, after 200 slots to settle."""
    rates = jax.lax.scan(lambda state, _: step(state), start, length=200 + _SLOTS)[1].rates
    return np.asarray(gmean(np.asarray(rates[200:], float).mean(0), 1))


def _contest(start: slots.State, others: jax.Array, dimensions: int) -> dict[str, np.ndarray]:
    gains, model = start.gains, {"antennas": _PANEL.ports, "dimensions": dimensions, **_SERVICE}
    fair = jaxsum.fair_weights(gains, _SNR_DB, **model)
    learned = jax.vmap(_trained(others, model))(gains)
    by_weights = functools.partial(slots.step, **_SERVICE)

    def under(policy: Any) -> np.ndarray:
        return _long_run(start, lambda x: slots.step(x, slots.fair_priorities(x), policy=policy))

    return {
        "`fair_weights`": _long_run(start, lambda x: by_weights(x, fair.weights, fair.alpha)),
        "The learned scheduler": _long_run(start, lambda x: by_weights(x, *learned)),
        "Proportional fairness with the span test": _long_run(
            start, lambda x: by_weights(x, slots.proportional_fair(x), fair.alpha)
        ),
        "Proportional fairness with greedy ZF": under(policies.greedy()),
        "Proportional fairness with `wmmse`": under(policies.wmmse()),
    }


def over_time() -> Rows:
    """Geometric mean rates of 24 UMa cells with 8 ports and 12 users, and the lead in per cent.

    A lead is over `fair_weights` in the same cells, with its standard error over them.
    """
    keys = jax.random.split(jax.random.key(0), _CELLS + 256)
    users = jax.vmap(lambda key: tr38901.drop(key, _SITE, _USERS))(keys)
    others = jax.lax.map(lambda x: tr38901.gains(_SITE, x, panel=_PANEL).max(0), users)[_CELLS:]
    users = jax.tree.map(lambda x: x[:_CELLS], users)
    moving = functools.partial(
        tr38901.moving_channels, _SITE, panel=_PANEL, speed_kmh=30, slot_s=5e-3
    )
    gains, fading = jax.vmap(moving)(users)
    real = slots.reset(keys[0], gains, _SNR_DB, fading=fading)
    dimensions = round(float(jaxsum.effective_dimensions(real.fading[:, :, 0])))
    rayleigh = slots.reset(keys[0], gains, _SNR_DB, antennas=_PANEL.ports)
    found = _contest(rayleigh, others, _PANEL.ports), _contest(real, others, dimensions)
    yield ["policy", "Rayleigh fading", "lead", f"3GPP's channels, D = {dimensions}", "lead"]
    for name in found[0]:
        row = [name]
        for rates in found:
            lead = np.log(rates[name] / rates["`fair_weights`"])
            row += [f"{gmean(rates[name]):.2f}", f"{np.expm1(lead.mean()):+.1%} ± {sem(lead):.1%}"]
        yield row
