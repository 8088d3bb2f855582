"""How fading moves on from one slot to the next."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._backend.folds import scaled
from jaxsum._simulation.fading import rayleigh_fading


def correlated(key: Array, fading: Array, correlation: Array, size: Array | None = None) -> Array:
    """Rayleigh fading of the amplitude `size`, with this correlation, `[...]`, to the last."""
    kept = jnp.expand_dims(correlation, range(correlation.ndim, fading.ndim))
    fresh = jnp.sqrt(1 - kept**2) if size is None else jnp.sqrt(1 - kept**2) * size
    return scaled(fading, kept) + scaled(
        rayleigh_fading(key, fading.shape, fading.real.dtype), fresh
    )


class LayeredFading(abc.ABC):
    """The fading `[..., K, L, M]` of users with layers, over each user's mean gain. A pytree."""

    @property
    def antennas(self) -> int | None:
        """M, if it has its own."""
        return None

    @property
    @abc.abstractmethod
    def mean_gains(self) -> Array:
        """`[L]`, by which each layer's estimation error exceeds that of one antenna."""

    @abc.abstractmethod
    def start(
        self, key: Array, shape: tuple[int, ...], dtype: Any
    ) -> tuple["LayeredFading", Array]:
        """What a state must keep, and the first slot's fading, for cells `[..., K, M]`."""

    @abc.abstractmethod
    def advance(self, key: Array, fading: Array, slot: Array) -> Array:
        """The fading of this slot, which follows the given one."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class IndependentLayers(LayeredFading):
    """The exact model's layers, which fade like users of their own."""

    layer_gains: Any
    correlation: Any

    @property
    def mean_gains(self) -> Array:
        return jnp.asarray(self.layer_gains)

    def _size(self, rank: int) -> Array:
        return jnp.expand_dims(jnp.sqrt(self.mean_gains), (*range(rank - 2), -1))

    def start(self, key: Array, shape: tuple[int, ...], dtype: Any) -> tuple[LayeredFading, Array]:
        correlation = jnp.broadcast_to(self.correlation, shape[:-2]).astype(dtype)
        started = IndependentLayers(self.mean_gains.astype(dtype), correlation)
        fading = rayleigh_fading(key, (*shape[:-1], len(self.mean_gains), shape[-1]), dtype)
        return started, scaled(fading, started._size(fading.ndim))

    def advance(self, key: Array, fading: Array, slot: Array) -> Array:
        return correlated(key, fading, self.correlation, self._size(fading.ndim))
