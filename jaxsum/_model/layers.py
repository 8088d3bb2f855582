"""Users with several layers. Each layer counts as a user of its own.

With the layers' gains G_l, a user of gain g and weight w is L users with the gains g·G_l and the
weights w·G_l. A priority is the same for all of them. Layer l of user k stands at place k·L + l.

Equation (17) of docs/handsets.md defines the G_l.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._model.arguments import ARGUMENTS, Scenarios, weight_span
from jaxsum._model.checks import concrete, reject
from jaxsum._model.choices import MOST_LAYERS, PRIORITISED, Model
from jaxsum._model.conversion import as_numbers


def as_layer_gains(layer_gains: Any) -> Any:
    """A caller's `layer_gains`, checked, as `[L]`."""
    if layer_gains is None:
        return None
    values = as_numbers("layer_gains", layer_gains)
    if np.ndim(values) != 1 or not 1 <= len(values) <= MOST_LAYERS:
        raise ValueError(
            f"layer_gains must hold 1 to {MOST_LAYERS} gains, such as (2.6, 1.0), got shape "
            f"{np.shape(values)}"
        )
    if (known := concrete(values)) is not None:
        holds, advice, _ = ARGUMENTS["layer_gains"]
        reject("layer_gains", known, ~holds(known), str(advice))
    return values


def model_of_layers(model: Model, layers: int) -> Model:
    """`cus` gives all users one weight, so it gives their layers several."""
    return model._replace(scheme="weighted") if model.scheme == "cus" and layers > 1 else model


def as_layers(scenarios: Scenarios, scheme: str) -> Scenarios:
    """Batch-last scenarios, `[K, ...]`, with each layer as a user, `[K·L, ...]`."""
    factors, gains, error = scenarios.layer_gains, scenarios.gains, scenarios.csi_error
    assert factors is not None

    def spread(by_user: Array, by_layer: Array) -> Array:
        both = by_user[:, None] * by_layer[None]
        return both.reshape(len(by_user) * len(by_layer), *both.shape[2:])

    is_ranked_by_layer = scheme == "cus" and len(factors) > 1
    weights = jnp.ones_like(gains) if is_ranked_by_layer else scenarios.weights
    if weights is not None:
        is_waiting = jnp.repeat(weights == 0, len(factors), 0)
        relative = factors / lax.stop_gradient(factors).max(0, keepdims=True)
        weights = spread(weights, jnp.ones_like(factors) if scheme in PRIORITISED else relative)
        is_there = jnp.repeat(gains > 0, len(factors), 0)
        top = jnp.where(is_there, lax.stop_gradient(weights), 0).max(0, keepdims=True)
        least = jnp.maximum(top * (2 / weight_span(gains.dtype)), jnp.finfo(gains.dtype).tiny)
        weights = jnp.where(is_waiting, 0, jnp.maximum(weights, least))
    if error is not None and len(error) > 1:
        error = jnp.repeat(error, len(factors), 0)
    layered, least = spread(gains, factors), 4 * jnp.finfo(gains.dtype).tiny
    is_lost = jnp.repeat(gains > 0, len(factors), 0) & (layered < least)
    layered = jnp.where(is_lost, least, layered)
    return scenarios._replace(gains=layered, weights=weights, csi_error=error, layer_gains=None)


def over_layers(values: Array, layers: int, axis: int = 0) -> Array:
    """Each user's sum over its layers, which lie along `axis`."""
    axis %= values.ndim
    by_user = values.shape[axis] // layers, layers
    return values.reshape(*values.shape[:axis], *by_user, *values.shape[axis + 1 :]).sum(axis + 1)
