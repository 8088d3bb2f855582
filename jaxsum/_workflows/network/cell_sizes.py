"""Cells sorted by their number of users, so that few are padded to the size of the largest."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsum._network.attachment import padded_size

_USUAL_SHARE = 0.9


class SizeClass(NamedTuple):
    """The cells that are padded to one number of users."""

    users: int
    share: float
    """About what share of all cells they are."""
    cells: np.ndarray
    """The indices of the cells in this class."""


class CellSizes(NamedTuple):
    """The numbers of users that cells are padded to. A cell's follows from its own size alone."""

    limits: tuple[int, ...]
    shares: tuple[float, ...]
    ceiling: int
    """The most users that the model takes. Padding never passes it."""

    @classmethod
    def of(
        cls, histogram: np.ndarray, most: int, is_padding_cheap: bool, ceiling: int
    ) -> "CellSizes":
        """The sizes for cells of which so many have 0, 1, 2, ... users. Each is compiled anew."""
        below = np.cumsum(histogram[1:]) / histogram[1:].sum()
        limit = padded_size(1 + int(np.searchsorted(below, _USUAL_SHARE)))
        top = min(padded_size(most), ceiling)
        limits = [min(limit * (2 if is_padding_cheap else 1), top)]
        while limits[-1] < min(most, top):
            limits.append(min(2 * limits[-1], top))
        shares = np.diff(below.take(np.array(limits) - 1, mode="clip"), prepend=0)
        return cls(tuple(limits), tuple(shares.tolist()), ceiling)

    def classes(self, users: np.ndarray) -> Iterator[SizeClass]:
        """The classes of cells with so many `users`. Empty cells are in none."""
        limits, shares = np.array(self.limits), dict(zip(self.limits, self.shares, strict=True))
        fitting = limits.take(np.searchsorted(limits, users), mode="clip")
        sizes = np.where(users > fitting, np.minimum(-(-users // 8) * 8, self.ceiling), fitting)
        sizes *= users > 0
        for size in np.unique(sizes[sizes > 0]).tolist():
            yield SizeClass(size, shares.get(size, 0), np.flatnonzero(sizes == size))
