"""Gather the thresholds that meet the same channels and ranking, so that they can share work."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._model.arguments import CORE_RANKS, Scenarios

_MOST_AT_ONCE = 20


class ThresholdScan:
    """Scenarios whose α is `[..., parts, A]`: its own axes, as some parts of A thresholds each."""

    def __init__(self, scenarios: Scenarios, can_share: bool) -> None:
        self._shape = shape = scenarios.shape
        others = scenarios._replace(alpha=jnp.zeros(())).shape
        others = (1,) * (len(shape) - len(others)) + others
        # Thresholds that lie on several devices stay there.
        can_share &= jax.typeof(scenarios.alpha).sharding.mesh.empty
        self._own = [i for i, size in enumerate(shape) if can_share and size > others[i]]
        self._count = math.prod(shape[i] for i in self._own)
        parts = -(-self._count // _MOST_AT_ONCE)
        self.width = -(-self._count // parts)
        """A."""

        alpha = jnp.expand_dims(scenarios.alpha, range(len(shape) - scenarios.alpha.ndim))
        kept = [1 if i in self._own else size for i, size in enumerate(alpha.shape)]
        if self._own:
            alpha = jnp.moveaxis(alpha, self._own, range(-len(self._own), 0)).reshape(
                *kept, self._count
            )
            alpha = jnp.pad(
                alpha, [(0, 0)] * len(kept) + [(0, parts * self.width - self._count)], "edge"
            )
        pairs = zip(scenarios, CORE_RANKS, strict=True)
        wider = Scenarios._make(x if x is None else jnp.expand_dims(x, -1 - r) for x, r in pairs)
        self.scenarios = wider._replace(alpha=alpha.reshape(*kept, parts, self.width))

    def spread(self, result: Array) -> Array:
        """`[..., parts, A, *core]`, back in the batch shape of the scenarios as they were given."""
        rank, shape = len(self._shape), self._shape
        if not self._own:
            return result.squeeze((rank, rank + 1))
        rest, core = (
            [size for i, size in enumerate(shape) if i not in self._own],
            result.shape[rank + 2 :],
        )
        flat = result.reshape(*rest, math.prod(result.shape[rank : rank + 2]), *core)
        flat = jax.lax.slice_in_dim(flat, 0, self._count, axis=len(rest))
        own = flat.reshape(*rest, *(shape[i] for i in self._own), *core)
        return jnp.moveaxis(own, range(len(rest), rank), self._own)
