"""The numeric arguments of a call."""

from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct

T = TypeVar("T")


class Scenarios(NamedTuple):
    """Callers see `gains` and `weights` as `[..., K]` and the others as `[...]`.

    Kernels see them as `[K, B]` and `[B]`.
    """

    gains: Array
    alpha: Array
    snr_db: Array
    weights: Array | None = None

    @property
    def users(self) -> int:
        """K, as callers see the arguments."""
        return self.gains.shape[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The broadcast batch shape, as callers see the arguments."""
        per_user = [x.shape[:-1] for x in (self.gains, self.weights) if x is not None]
        return np.broadcast_shapes(*per_user, self.alpha.shape, self.snr_db.shape)

    def each(self, *shape: int) -> ShapeDtypeStruct:
        """The type of a result that has this shape for each scenario."""
        return ShapeDtypeStruct(shape, self.gains.dtype)


CORE_RANKS = (1, 0, 0, 1)
"""The axes of each argument that belong to one scenario."""


def for_each_user(shared: T) -> T:
    """Give every array a leading axis, to broadcast against arrays that have one for users."""
    result: T = jax.tree.map(lambda x: x[None], shared)
    return result
