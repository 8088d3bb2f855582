"""The numeric arguments of a call."""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct

T = TypeVar("T")


class Scenarios(NamedTuple):
    """Callers see `gains`, `weights` and `csi_error` as `[..., K]`, α and the SNR as `[...]`.

    Kernels see them as `[K, B]` and `[B]`. What a model does without is None.
    """

    gains: Array
    alpha: Array
    snr_db: Array
    weights: Array | None = None
    csi_error: Array | None = None
    sinr_db: Array | None = None
    """`[T]` or `[T, B]`: the thresholds of a link table, or the levels of coverage."""
    link_rates: Array | None = None
    """The link table's rate at each."""

    @property
    def users(self) -> int:
        """K, as callers see the arguments."""
        return self.gains.shape[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The broadcast batch shape, as callers see the arguments."""
        given = [(x, rank) for x, rank in zip(self, CORE_RANKS, strict=True) if x is not None]
        return np.broadcast_shapes(*(x.shape[: x.ndim - rank] for x, rank in given))

    @property
    def of_cells(self) -> tuple[Any, ...]:
        """All but the table, which is small, and is checked as it comes in."""
        return self[:5]

    def each(self, *shape: int) -> ShapeDtypeStruct:
        """The type of a result that has this shape for each scenario."""
        return ShapeDtypeStruct(shape, self.gains.dtype)


CORE_RANKS = (1, 0, 0, 1, 1, 1, 1)
"""The axes of each argument that belong to one scenario."""
PER_USER = ("gains", "weights", "csi_error")


def for_each_user(shared: T) -> T:
    """Give every array a leading axis, to broadcast against arrays that have one for users."""
    result: T = jax.tree.map(lambda x: x[None], shared)
    return result
