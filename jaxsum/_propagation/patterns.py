"""Passive antennas other than 3GPP's sector: omnidirectional columns, and makers' patterns."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._model.units import amplitude
from jaxsum._propagation.antennas import PEAK_DB, element_gain_db

_DIPOLE_DBI = 2.15
_DEGREES = np.arange(360)
_SEAM_DEG = 10
"""Where a file's two cuts cross and disagree, the horizontal one gives way within this angle."""


class Cuts(Protocol):
    """A pattern as makers list it: the loss at each degree of a horizontal and a vertical cut."""

    @property
    def gain_dbi(self) -> float: ...
    @property
    def horizontal_db(self) -> np.ndarray: ...
    @property
    def vertical_db(self) -> np.ndarray: ...
    @property
    def tilt_deg(self) -> float: ...


def _cut_at(cut: np.ndarray, angle_deg: Any) -> Any:
    """The loss at any angles, between a cut's whole degrees."""
    return np.interp(angle_deg, _DEGREES, cut, period=360)


class Antennas(NamedTuple):
    """Each cell's kind of antenna, and the tables of P patterns."""

    is_omni: Any
    """Whether each cell is omnidirectional."""
    pattern: Any
    """Each cell's place in the tables of patterns, or −1 for a column of 3GPP's elements."""
    gain_dbi: Any
    """`[P]`, each pattern's peak gain."""
    horizontal_db: Any
    """`[P, 360]`, what each degree clockwise from the boresight adds to the vertical cut's loss."""
    vertical_db: Any
    """`[P, 360]`, the loss at each degree below the beam's peak."""
    behind_db: Any
    """`[P, 360]`, what takes its place behind the antenna."""
    deepest_db: Any
    """`[P]`, the deepest loss that a pattern lists."""

    @classmethod
    def of(cls, is_omni: np.ndarray, pattern: np.ndarray, patterns: Sequence[Cuts]) -> "Antennas":
        """The tables under which both cuts of each pattern come back as it lists them."""
        gains = np.array([own.gain_dbi for own in patterns])
        if not patterns:
            empty = np.zeros((0, 360))
            return cls(is_omni, pattern, gains, empty, empty, empty, gains)
        tables = (np.array(table) for table in zip(*map(_tables, patterns), strict=True))
        return cls(is_omni, pattern, gains, *tables)

    def of_cells(self, cells: Any) -> "Antennas":
        """The antennas of the cells at this index."""
        is_omni, pattern = (jnp.asarray(x)[cells] for x in self[:2])
        return self._replace(is_omni=is_omni, pattern=pattern)

    def gain(self, below_deg: Array, aside_deg: Array, tilt_deg: Array, column: Array) -> Array:
        """The linear gain, where a column of elements would add the factor `column`."""
        element = element_gain_db(below_deg, jnp.where(self.is_omni, 0, aside_deg))
        plain = amplitude(element + jnp.where(self.is_omni, _DIPOLE_DBI - PEAK_DB, 0)) ** 2 * column
        if not len(self.gain_dbi):
            return plain
        pattern = jnp.maximum(self.pattern, 0)
        vertical = _at(self.vertical_db, pattern, below_deg - tilt_deg)
        backwards = jnp.maximum(abs(aside_deg - 360 * jnp.round(aside_deg / 360)) / 90 - 1, 0)
        vertical += backwards * (_at(self.behind_db, pattern, below_deg - tilt_deg) - vertical)
        # Two planes' losses add up to far more than any antenna isolates.
        loss = _at(self.horizontal_db, pattern, -aside_deg) + vertical
        loss = jnp.clip(loss, -0.5, jnp.asarray(self.deepest_db)[pattern])
        listed = amplitude(jnp.asarray(self.gain_dbi)[pattern] - loss) ** 2
        return jnp.where(self.pattern < 0, plain, listed)


def _tables(pattern: Cuts) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """One pattern's entries of `Antennas`, from `horizontal_db` on."""
    horizontal, vertical, tilt = pattern.horizontal_db, pattern.vertical_db, pattern.tilt_deg
    # Makers take the horizontal cut through the beam's peak, or along the horizon.
    level = min((tilt, 0.0), key=lambda angle: abs(_cut_at(vertical, angle) - horizontal[0]))
    ahead, behind = _cut_at(vertical, level), _cut_at(vertical, 180 - level)
    aside = abs((_DEGREES + 180) % 360 - 180)
    seams = (ahead - horizontal[0]) * np.maximum(1 - aside / _SEAM_DEG, 0)
    seams += (behind - horizontal[180]) * np.maximum(1 - (180 - aside) / _SEAM_DEG, 0)
    return (
        horizontal + seams - ahead,
        _cut_at(vertical, _DEGREES + tilt),
        _cut_at(vertical, 180 - _DEGREES - tilt) - behind + ahead,
        max(horizontal.max(), vertical.max()),
    )


def _at(table: Any, pattern: Array, angle_deg: Array) -> Array:
    whole = jnp.floor(angle_deg)
    lower, upper = (
        jnp.asarray(table)[pattern, (whole.astype(jnp.int32) + k) % 360] for k in (0, 1)
    )
    return lower + (angle_deg - whole) * (upper - lower)
