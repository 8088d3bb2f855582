"""The test that a user must pass to join those who are served."""

import jax.numpy as jnp
from jax import Array

from jaxsum._simulation.channels import Links, inner, power


def passes(links: Links, served: Array, axis: Array, alpha: Array) -> Array:
    """Who else has a normalised inner product of at most α with the unit vector `axis`."""
    alignment = power(inner(links.direction, axis))
    others = jnp.arange(len(alignment), dtype=served.dtype)[:, None] != served[None]
    return others & (jnp.minimum(alignment, 1) <= (alpha * alpha)[None])


def outside_of(vectors: Array, axis: Array) -> Array:
    """Each of the vectors, less its part along the unit vector `axis`."""
    return vectors - inner(vectors, axis)[:, None] * axis
