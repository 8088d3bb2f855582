"""Passive antennas other than 3GPP's sector: omnidirectional columns, and makers' patterns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsum._model.units import amplitude
from jaxsum._propagation.antennas import PEAK_DB, element_gain_db

_DIPOLE_DBI = 2.15


class Antennas(NamedTuple):
    """Each cell's kind of antenna, and the tables of P patterns."""

    is_omni: Any
    """Whether each cell is omnidirectional."""
    pattern: Any
    """Each cell's place in the tables of patterns, or −1 for a column of 3GPP's elements."""
    gain_dbi: Any
    """`[P]`, each pattern's peak gain."""
    horizontal_db: Any
    """`[P, 360]`, the loss at each degree clockwise from the boresight."""
    vertical_db: Any
    """`[P, 360]`, the loss at each degree below the beam's peak."""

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
        loss = _at(self.horizontal_db, pattern, -aside_deg)
        loss += _at(self.vertical_db, pattern, below_deg - tilt_deg)
        # Two planes' losses add up to far more than any antenna isolates.
        deepest = jnp.maximum(self.horizontal_db.max(1), self.vertical_db.max(1))[pattern]
        listed = amplitude(jnp.asarray(self.gain_dbi)[pattern] - jnp.minimum(loss, deepest)) ** 2
        return jnp.where(self.pattern < 0, plain, listed)


def _at(table: Any, pattern: Array, angle_deg: Array) -> Array:
    whole = jnp.floor(angle_deg)
    lower, upper = (
        jnp.asarray(table)[pattern, (whole.astype(jnp.int32) + k) % 360] for k in (0, 1)
    )
    return lower + (angle_deg - whole) * (upper - lower)
